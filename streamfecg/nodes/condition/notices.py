"""Turns changes of the leads' status into notices, and raises the alarm for a source that repeats itself."""

from __future__ import annotations

from collections.abc import Mapping

from streamfecg.events import Notice

_REPEATING_TEXTS = {
    "start": "The device is repeating old signal: restart it, and check the fetus by other means",
    "end": "The device is sending fresh signal again",
}


class StatusNotices:
    def __init__(self) -> None:
        self._statuses: dict[str, str] = {}
        self._repeating = False

    def of(self, time_s: float, emitted_s: float, changes: Mapping[str, str]) -> list[Notice]:
        """Takes the new status of each lead that changed at one sample."""
        self._statuses |= changes
        found = []
        for lead, status in changes.items():
            state = "missing" if status == "repeating" else status  # to subscribers, a lead with no new samples
            found.append(Notice(time_s, emitted_s, "state", "lead", state, lead, text=f"Lead {lead} is {status}."))
        statuses = set(self._statuses.values())
        # A device that falls silent has not recovered.
        repeating = "repeating" in statuses or (self._repeating and statuses == {"missing"})
        if repeating != self._repeating:
            self._repeating, state = repeating, "start" if repeating else "end"
            found.append(
                Notice(time_s, emitted_s, "technical", "source_repeating", state, text=_REPEATING_TEXTS[state])
            )
        return found
