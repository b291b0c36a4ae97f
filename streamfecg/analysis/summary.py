"""The totals of a run, as summary.json holds them and as a person is told them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from streamfecg import __version__
from streamfecg.analysis.own_events import known, plain
from streamfecg.events import Beat, Measure, Notice, Rate, Template
from streamfecg.graph import Event

FORMAT = 1
_WARNINGS = {
    "technical.coincidence": "the fetal and maternal rates coincided",
    "technical.second_fetus": "there seemed to be a second fetal heart, which --fetuses 2 would follow",
    "technical.interference": "something that is no heartbeat repeated on the leads, such as her movement or a machine",
    "technical.source_repeating": "the device repeated old samples, which were left out",
}


class _Mean:
    def __init__(self) -> None:
        self.total, self.count = 0.0, 0

    def add(self, value: float | None) -> None:
        if value is not None:
            self.total += value
            self.count += 1


class Summary:
    """Adds up events, in bounded memory."""

    def __init__(self, twins: bool) -> None:
        self.templates: dict[str, Template] = {}  # each heart's latest
        self._twins = twins
        self._beats: Counter[str] = Counter()
        self._means: defaultdict[str, _Mean] = defaultdict(_Mean)
        self._ticks = 0
        # By the twin that they are about, or None.
        self._episodes: defaultdict[str | None, Counter[str]] = defaultdict(Counter)
        self._measures: defaultdict[str | None, dict[str, Any]] = defaultdict(dict)
        self._uterus: Notice | None = None
        self._unknown: dict[str, dict[str, Any]] = {}  # each reason for an unknown uterine trace

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            self._add(known(event))

    def _add(self, event: Event) -> None:
        if isinstance(event, Rate):
            self._ticks += 1
            self._means["fetal"].add(event.fhr_bpm)
            self._means["fetal2"].add(event.fhr2_bpm)
            self._means["maternal"].add(event.mhr_bpm)
            self._means["uterus"].add(event.activity)
        elif isinstance(event, Beat):
            self._beats[event.heart] += 1
        elif isinstance(event, Notice) and event.state == "start":
            self._episodes[event.heart][f"{event.category}.{event.name}"] += 1
        elif isinstance(event, Notice) and (event.category, event.name) == ("state", "uterus"):
            self._end_uterus_state(event.time_s)
            self._uterus = event
        elif isinstance(event, Measure):
            self._measures[event.heart][event.name] = {"time_s": event.time_s, **event.values}
        elif isinstance(event, Template):
            self.templates[event.heart] = event

    def document(self, info: Mapping[str, Any], duration_s: float) -> dict[str, Any]:
        """Ends the run. `info` says what was analysed, and how."""
        self._end_uterus_state(duration_s)
        hearts = ("fetal", "fetal2", "maternal") if self._twins else ("fetal", "maternal")
        return dict(
            plain(
                {
                    **info,
                    "format": FORMAT,
                    "streamfecg": __version__,
                    "duration_s": round(duration_s, 6),
                    **{heart: self._heart(heart) for heart in hearts},
                    "uterus": {"coverage_percent": self._coverage_percent("uterus"), "unknown": self._unknown},
                    "episodes": sum(self._episodes.values(), Counter()),
                    "measures": self._measures[None] | self._measures["fetal"],
                }
            )
        )

    def _end_uterus_state(self, time_s: float) -> None:
        if (notice := self._uterus) and notice.state != "known":
            reason = self._unknown.setdefault(notice.state, {"duration_s": 0.0, "text": notice.text})
            reason["duration_s"] = round(reason["duration_s"] + time_s - notice.time_s, 3)
        self._uterus = None

    def _coverage_percent(self, trace: str) -> float:
        return round(100 * self._means[trace].count / max(self._ticks, 1), 2)

    def _heart(self, heart: str) -> dict[str, Any]:
        rate = self._means[heart]
        summary: dict[str, Any] = {
            "beats": self._beats[heart],
            "mean_bpm": round(rate.total / rate.count, 2) if rate.count else None,
            "coverage_percent": self._coverage_percent(heart),
            "complex": None,
        }
        if template := self.templates.get(heart):
            summary["complex"] = {
                key: getattr(template, key) for key in ("time_s", "beats", "leads", "qrs_ms", "t_qrs")
            }
        if self._twins and heart != "maternal":
            summary |= {"episodes": self._episodes[heart], "measures": self._measures[heart]}
        return summary


def describe(summary: Mapping[str, Any]) -> Iterator[str]:
    """A few lines on a summary."""
    for note in summary["notes"]:
        yield f"note: {note}"
    for heart in ("fetal", "fetal2", "maternal"):
        if heart in summary:
            beats, bpm, coverage = (summary[heart][key] for key in ("beats", "mean_bpm", "coverage_percent"))
            rate = f"mean {bpm:.0f} bpm, a rate {coverage:.0f} % of the time" if bpm else "no rate"
            yield f"{heart}: {rate}" if summary["ctg"] else f"{heart}: {beats} beats, {rate}"
    yield from describe_uterus(summary)
    for episode, text in _WARNINGS.items():
        if times := summary["episodes"].get(episode):
            yield f"warning: {text} ({times} times); see events.csv"


def describe_uterus(summary: Mapping[str, Any]) -> Iterator[str]:
    """The reason is given when the trace is mostly unknown. A lasting cause matters more than the wait at the start."""
    coverage, reasons = summary["uterus"]["coverage_percent"], summary["uterus"]["unknown"]
    if coverage:
        contractions = summary["episodes"].get("ctg.contraction", 0)
        yield f"uterus: {contractions} contractions, a trace {coverage:.0f} % of the time"
    if reasons and coverage < 50:
        state = max(reasons, key=lambda state: (state != "learning", reasons[state]["duration_s"]))
        yield reasons[state]["text"]
    elif not coverage:
        yield "uterus: not measured"
