"""What a bed's strip is drawn from. Times are on the strip's clock, which runs on through restarts."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamfecg.dashboard.state import fields

SLOTS_A_SECOND = 4
HISTORY_S = 12 * 3600
MAX_EPISODES = 2000
COLUMNS = ("fetal", "fetal2", "maternal", "activity", "fetal baseline", "fetal2 baseline")
SETTLED_EVERY_S = 30  # twice what an engine promises; a longer step has lost messages in it
DECELERATION_KINDS = tuple(f"{kind}_deceleration" for kind in ("early", "late", "variable", "prolonged"))
SAME_ONSET_S = 7.5  # half of the shortest deceleration


class RateHistory:
    """A ring of COLUMNS. Zero is blank; a value is kept as its tenths plus one, since a resting uterus reads 0."""

    def __init__(self, capacity: int = HISTORY_S * SLOTS_A_SECOND) -> None:
        self._codes = np.zeros((capacity, len(COLUMNS)), "<u2")
        self.first = 0  # the slots that are held are range(first, end)
        self.end = 0
        self.settled = dict.fromkeys(fields.FETUSES, 0)  # the slot before which each baseline no longer changes
        self._settled_bpm: dict[str, float | None] = {}

    def append(self, time_s: float, values: Mapping[str, float | None]) -> None:
        slot, capacity = round(time_s * SLOTS_A_SECOND), len(self._codes)
        if slot < self.end:
            return
        if self.end == 0:
            self.first = slot
        elif slot > self.end:
            self._codes[np.arange(max(self.end, slot - capacity), slot) % capacity] = 0
        codes = {name: _code(values.get(name)) for name in COLUMNS}
        for heart in fields.FETUSES:
            if not codes[heart]:
                codes[f"{heart} baseline"] = 0
        self._codes[slot % capacity] = list(codes.values())
        self.end = slot + 1
        self.first = max(self.first, self.end - capacity)

    def settle(self, heart: str, time_s: float, bpm: float | None) -> None:
        """Replaces the prompt baseline from the last settled value up to this one, wherever the heart had a rate."""
        first, end = self.settled[heart], min(round(time_s * SLOTS_A_SECOND) + 1, self.end)
        if end <= first:
            return
        before, now = _code(self._settled_bpm.get(heart)), _code(bpm)
        self.settled[heart], self._settled_bpm[heart] = end, bpm
        if end - first > SETTLED_EVERY_S * SLOTS_A_SECOND:
            return
        share = np.arange(1, end - first + 1) / (end - first)
        codes = np.round(before + share * (now - before)) if before and now else np.where(share > 0.5, now, before)
        slots = np.arange(first, end)
        rows, codes = slots[slots >= self.first] % len(self._codes), codes[slots >= self.first]
        has_rate = self._codes[rows, COLUMNS.index(heart)] > 0
        self._codes[rows, COLUMNS.index(f"{heart} baseline")] = codes * has_rate

    def read(self, first: int, end: int) -> bytes:
        return self._codes[np.arange(first, end) % len(self._codes)].tobytes()


def _code(value: float | None) -> int:
    return 0 if value is None else round(10 * value) + 1


@dataclass(slots=True)
class LoggedEpisode:
    """A finding, an alarm or a spell of unknown uterine activity, from its start to its end."""

    category: str
    name: str
    lead: str
    heart: str
    text: str
    start_s: float
    end_s: float | None = None
    superseded: bool = False  # a deceleration for which the finding that names its kind now stands
    id: int = 0
    revision: int = 0  # of the log, when this last changed

    @property
    def key(self) -> tuple[str, str, str, str]:
        return self.category, self.name, self.lead, self.heart


class EpisodeLog:
    def __init__(self) -> None:
        self.open: dict[tuple[str, str, str, str], LoggedEpisode] = {}  # by key
        self.revision = 0
        self._episodes: deque[LoggedEpisode] = deque()

    def start(self, episode: LoggedEpisode) -> LoggedEpisode:
        """Logs the episode, unless its like is under way: that one then takes its text. Returns the logged one."""
        key = episode.key
        if key not in self.open:
            self.revision += 1
            episode.id = episode.revision = self.revision
            self.open[key] = episode
            self._episodes.append(episode)
            self._supersede(episode)
            if len(self._episodes) > MAX_EPISODES:
                self._drop_oldest()
        elif self.open[key].text != episode.text:
            self.revision += 1
            self.open[key].text, self.open[key].revision = episode.text, self.revision
        return self.open[key]

    def end(self, episode: LoggedEpisode, end_s: float) -> None:
        del self.open[episode.key]
        self.revision += 1
        episode.end_s, episode.revision = max(end_s, episode.start_s), self.revision

    def changed_since(self, revision: int) -> list[LoggedEpisode]:
        return [] if revision == self.revision else [each for each in self._episodes if each.revision > revision]

    def _supersede(self, newest: LoggedEpisode) -> None:
        """A deceleration and its kind have one onset, and may come in either order."""
        if newest.category != "ctg" or newest.name not in ("deceleration", *DECELERATION_KINDS):
            return
        together = [
            each
            for each in self._episodes
            if abs(each.start_s - newest.start_s) < SAME_ONSET_S
            and (each.category, each.heart) == ("ctg", newest.heart)
        ]
        if any(each.name in DECELERATION_KINDS for each in together):
            for each in together:
                if each.name == "deceleration":
                    each.superseded, each.revision = True, self.revision

    def _drop_oldest(self) -> None:
        oldest = next((each for each in self._episodes if each.end_s is not None), self._episodes[0])
        self._episodes.remove(oldest)
        if oldest.end_s is None:
            del self.open[oldest.key]
