"""What a bed's strip is drawn from. Times are on the strip's clock, which runs on through restarts."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from streamfecg.dashboard.state import fields

SLOTS_A_SECOND = 4
HISTORY_S = 12 * 3600
MAX_EPISODES = 2000


class RateHistory:
    """A ring of the fetal rate, the maternal rate and the baseline, in tenths of a bpm. Zero is blank."""

    def __init__(self, capacity: int = HISTORY_S * SLOTS_A_SECOND) -> None:
        self._tenths = np.zeros((capacity, 3), "<u2")
        self.first = 0  # the slots that are held are range(first, end)
        self.end = 0

    def append(self, time_s: float, bpm: tuple[float | None, float | None, float | None]) -> None:
        slot, capacity = round(time_s * SLOTS_A_SECOND), len(self._tenths)
        if slot < self.end:
            return
        if self.end == 0:
            self.first = slot
        elif slot > self.end:
            self._tenths[np.arange(max(self.end, slot - capacity), slot) % capacity] = 0
        self._tenths[slot % capacity] = [round(10 * (fields.bpm(value) or 0)) for value in bpm]
        self.end = slot + 1
        self.first = max(self.first, self.end - capacity)

    def read(self, first: int, end: int) -> bytes:
        return self._tenths[np.arange(first, end) % len(self._tenths)].tobytes()


@dataclass(slots=True)
class LoggedEpisode:
    """A finding or an alarm, from its start to its end."""

    category: str
    name: str
    lead: str
    text: str
    start_s: float
    end_s: float | None = None
    id: int = 0
    revision: int = 0  # of the log, when this last changed


class EpisodeLog:
    def __init__(self) -> None:
        self.open: dict[tuple[str, str, str], LoggedEpisode] = {}  # by category, name and lead
        self.revision = 0
        self._episodes: deque[LoggedEpisode] = deque()

    def start(self, episode: LoggedEpisode) -> LoggedEpisode:
        """Logs the episode, unless its like is under way: that one then takes its text. Returns the logged one."""
        key = (episode.category, episode.name, episode.lead)
        if key not in self.open:
            self.revision += 1
            episode.id = episode.revision = self.revision
            self.open[key] = episode
            self._episodes.append(episode)
            if len(self._episodes) > MAX_EPISODES:
                self._drop_oldest()
        elif self.open[key].text != episode.text:
            self.revision += 1
            self.open[key].text, self.open[key].revision = episode.text, self.revision
        return self.open[key]

    def end(self, episode: LoggedEpisode, end_s: float) -> None:
        del self.open[episode.category, episode.name, episode.lead]
        self.revision += 1
        episode.end_s, episode.revision = max(end_s, episode.start_s), self.revision

    def changed_since(self, revision: int) -> list[LoggedEpisode]:
        return [] if revision == self.revision else [each for each in self._episodes if each.revision > revision]

    def _drop_oldest(self) -> None:
        oldest = next((each for each in self._episodes if each.end_s is not None), self._episodes[0])
        self._episodes.remove(oldest)
        if oldest.end_s is None:
            del self.open[oldest.category, oldest.name, oldest.lead]
