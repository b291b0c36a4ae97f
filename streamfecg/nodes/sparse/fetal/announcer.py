"""Tells of changes in the tracker: the state of each heart, and the technical alarms."""

from __future__ import annotations

from streamfecg.events import Heart, Notice
from streamfecg.graph import Event
from streamfecg.nodes.sparse.fetal.tracker import Tracker
from streamfecg.nodes.sparse.judge.cues import RHYTHM, WAVEFORM

HEART_NAMES: tuple[Heart, ...] = ("fetal", "fetal2")
PORT_SUFFIXES = ("", "2")
RAISE_AFTER_S, CLEAR_AFTER_S = 8.0, 20.0

_HEARTS = ("fetal heart", "second fetal heart")
_STATES = {"acquiring": "Searching for the {}.", "tracking": "Tracking the {}.", "lost": "The {} is lost."}
_ALARMS = {
    "interference": (
        "Something that is no heartbeat repeats on the leads{}: look for her walking, shivering or other movement, "
        "a loose electrode, or a machine",
        "The interference has stopped",
    ),
    "second_fetus": (
        "There seems to be a second fetal heart, and only one is shown: monitor twins with --fetuses 2",
        "The second fetal heart is no longer seen",
    ),
}
_REASONS = {" (its rhythm is not a heart's)": RHYTHM, " (its shape is not a heart's)": WAVEFORM}


class Announcer:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._states = [""] * tracker.fetuses
        self._raised_s: dict[str, float] = {}
        self._agreed_s = dict.fromkeys(_ALARMS, 0.0)  # when each alarm last agreed with the tracker

    def changes(self, time_s: float, emitted_s: float) -> list[tuple[str, Event]]:
        """The new notices, each with its port."""
        tracker = self._tracker
        found: list[tuple[str, Event]] = []
        for k, heart in enumerate(tracker.hearts[: tracker.fetuses]):
            if heart.state != self._states[k]:
                self._states[k], name = heart.state, f"tracking{PORT_SUFFIXES[k]}"
                text = _STATES[heart.state].format(_HEARTS[k])
                found.append((name, Notice(time_s, emitted_s, "state", name, heart.state, text=text)))
        if not (tracker.interference or tracker.hearts[1].confirmed or self._raised_s):
            self._agreed_s = dict.fromkeys(_ALARMS, time_s)
            return found
        causes = {
            "interference": any(train.verdict.interference > train.verdict.fetus for train in tracker.interference),
            "second_fetus": tracker.fetuses == 1 and tracker.hearts[1].confirmed,
        }
        for name, holds in causes.items():
            if holds == (name in self._raised_s):
                self._agreed_s[name] = time_s
            elif time_s - self._agreed_s[name] >= (RAISE_AFTER_S if holds else CLEAR_AFTER_S):
                self._agreed_s[name] = time_s
                duration_s = None if holds else time_s - self._raised_s.pop(name)
                if holds:
                    self._raised_s[name] = time_s
                state, text = ("start", _ALARMS[name][0].format(self._reason())) if holds else ("end", _ALARMS[name][1])
                notice = Notice(time_s, emitted_s, "technical", name, state, duration_s=duration_s, text=text)
                found.append(("alarms", notice))
        return found

    def _reason(self) -> str:
        """The kind of cue that spoke most against the clearest interference."""
        if not (trains := self._tracker.interference):
            return ""
        costs = self._tracker.context.is_fetus.against(max(trains, key=lambda each: each.verdict.interference).cues)
        return max(_REASONS, key=lambda reason: sum(costs[cue] for cue in _REASONS[reason]))
