"""The findings, alarms, marks and notes of one stay. Starts and ends may come in any order, and twice."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter

ALARMS = ("patient", "technical")
LINK_ALARM = ("technical", "no_live_data", "", "")  # the key of the dashboard's own
STAFF = "staff"  # the category of what people add: a mark, a note or an acknowledgement
ACKNOWLEDGED = "Acknowledged"  # begins the text of a plain acknowledgement
MAX_EPISODES = 3000  # in memory and on the screen; the store has all
DECELERATION_KINDS = tuple(f"{kind}_deceleration" for kind in ("early", "late", "variable", "prolonged"))
SAME_ONSET_S = 7.5  # of a deceleration and its kind: half of the shortest deceleration
_REPEAT_S = 0.5  # two starts of one name that are closer than this are one
_ONSET_ERROR_S = 30.0  # between a start, and the onset that the duration in its end implies
_DROPPED_FIRST = {"technical": 0, "state": 0, "ctg": 1}

Key = tuple[str, str, str, str]
_onset_s = attrgetter("onset_s")


@dataclass(slots=True, eq=False)
class LoggedEpisode:
    """Times are on the strip's clock."""

    category: str
    name: str
    lead: str
    heart: str
    text: str
    onset_s: float  # as the engine gave it, which may be before the stay
    start_s: float
    end_s: float | None = None
    presumed: bool = False  # its end was not heard, and `end_s` is a guess
    superseded: bool = False  # a deceleration for which the finding that names its kind now stands
    acknowledged: float | None = None  # the Unix time; None again once it needs a new acknowledgement
    id: int = 0
    revision: int = 0  # of the log, when this last changed

    @property
    def key(self) -> Key:
        return self.category, self.name, self.lead, self.heart


class EpisodeLog:
    def __init__(self, restored: Iterable[LoggedEpisode] = ()) -> None:
        self.open: dict[Key, LoggedEpisode] = {}
        self.unseen: dict[int, LoggedEpisode] = {}  # by id: the patient alarms that wait for an acknowledgement
        self.unsaved: set[LoggedEpisode] = set()
        self.revision = 0
        self._episodes: dict[int, LoggedEpisode] = {}  # by id, in the order of their revisions
        self._alike: dict[Key, list[LoggedEpisode]] = {}  # in the order of their onsets
        for episode in sorted(restored, key=attrgetter("revision")):
            self._alike.setdefault(episode.key, []).append(episode)
            self._index(episode)
            self.revision = episode.revision
        for alike in self._alike.values():
            alike.sort(key=_onset_s)

    def __iter__(self) -> Iterator[LoggedEpisode]:
        return iter(self._episodes.values())

    def alarms(self) -> list[LoggedEpisode]:
        """Those that are active, and the patient alarms that ended unseen."""
        active = {episode.id: episode for episode in self.open.values() if episode.category in ALARMS}
        return [alarm for _, alarm in sorted((active | self.unseen).items())]

    def note(self, name: str, text: str, time_s: float) -> None:
        self._log(LoggedEpisode(STAFF, name, "", "", text, time_s, time_s, time_s))

    def start(self, new: LoggedEpisode) -> LoggedEpisode:
        """Returns the logged episode: the new one, or the one that it repeats."""
        alike = self._alike.setdefault(new.key, [])
        k = bisect_left(alike, new.onset_s - _REPEAT_S, key=_onset_s)
        if k < len(alike) and (known := alike[k]).onset_s <= new.onset_s + _REPEAT_S:
            text = known.text if known.category == "ctg" else new.text  # a finding's end says more than its start
            self.change(known, text=text, start_s=min(known.start_s, new.start_s))
            return known
        if k and ((before := alike[k - 1]).end_s is None or (before.presumed and before.end_s > new.start_s)):
            self.end(before, new.start_s, presumed=True)
        if k < len(alike):
            new.end_s, new.presumed = max(new.start_s, alike[k].start_s), True
        alike.insert(k, new)
        self._log(new)
        self._supersede(new)
        return new

    def activate(self, new: LoggedEpisode) -> LoggedEpisode:
        """As `start`, for what is known to be under way now."""
        episode = self.start(new)
        if episode.end_s is not None:
            if other := self.open.get(episode.key):
                self.end(other, episode.start_s, presumed=True)
            acknowledged = episode.acknowledged if episode.presumed else None
            self.change(episode, end_s=None, presumed=False, acknowledged=acknowledged)
        return episode

    def ended_by(self, key: Key, end_s: float, duration_s: float | None) -> LoggedEpisode | None:
        """The episode to which an end belongs, if its start has been logged."""
        alike = self._alike.get(key, [])
        if not (k := bisect_right(alike, end_s, key=_onset_s)):
            return None
        last = alike[k - 1]
        if last.end_s is not None and not last.presumed:
            return last if abs(last.end_s - end_s) < _REPEAT_S else None
        return last if duration_s is None or last.onset_s > end_s - duration_s - _ONSET_ERROR_S else None

    def end(self, episode: LoggedEpisode, end_s: float, presumed: bool = False) -> None:
        self.change(episode, end_s=max(end_s, episode.start_s), presumed=presumed)

    def change(self, episode: LoggedEpisode, **values: object) -> None:
        if any(getattr(episode, name) != value for name, value in values.items()):
            for name, value in values.items():
                setattr(episode, name, value)
            self._log(episode)

    def changed_since(self, revision: int) -> list[LoggedEpisode]:
        changed = []
        for episode in reversed(self._episodes.values()):
            if episode.revision <= revision:
                break
            changed.append(episode)
        return changed[::-1]

    def trim(self) -> bool:
        """Forgets a tenth at a time: technical events first, and last whatever is still on show."""
        if len(self._episodes) <= MAX_EPISODES:
            return False

        def worth(episode: LoggedEpisode) -> tuple[bool, bool, int, float]:
            rank = _DROPPED_FIRST.get(episode.category, len(_DROPPED_FIRST))
            return episode.id in self.unseen, episode.end_s is None, rank, episode.start_s

        for episode in sorted(self, key=worth)[: len(self._episodes) - MAX_EPISODES * 9 // 10]:
            self._unindex(episode)
        kept = ([each for each in alike if each.id in self._episodes] for alike in self._alike.values())
        self._alike = {alike[0].key: alike for alike in kept if alike}
        return True

    def _log(self, episode: LoggedEpisode) -> None:
        self.revision += 1
        episode.id, episode.revision = episode.id or self.revision, self.revision
        self.unsaved.add(episode)
        self._unindex(episode)
        self._index(episode)

    def _index(self, episode: LoggedEpisode) -> None:
        self._episodes[episode.id] = episode
        if episode.end_s is None:
            self.open[episode.key] = episode
        if episode.category == "patient" and episode.acknowledged is None:
            self.unseen[episode.id] = episode

    def _unindex(self, episode: LoggedEpisode) -> None:
        self._episodes.pop(episode.id, None)
        self.unseen.pop(episode.id, None)
        if self.open.get(episode.key) is episode:
            del self.open[episode.key]

    def _supersede(self, newest: LoggedEpisode) -> None:
        """A deceleration and its kind have one onset, and may come in either order."""

        def together(name: str) -> list[LoggedEpisode]:
            alike = self._alike.get(("ctg", name, "", newest.heart), [])
            first, end = (bisect_left(alike, newest.onset_s + sign * SAME_ONSET_S, key=_onset_s) for sign in (-1, 1))
            return alike[first:end]

        if newest.category == "ctg" and any(map(together, DECELERATION_KINDS)):
            for deceleration in together("deceleration"):
                self.change(deceleration, superseded=True)
