"""Keeps what is derived from a wrong sampling rate from being published or recorded."""

from __future__ import annotations

from dataclasses import replace

from streamfecg.events import Notice, Rate
from streamfecg.graph import Event

_WITHDRAWN = "withdrawn, not over, because the sampling rate is wrong"


class ClockGuard:
    """Stands between the graph and its readers. While `wrong`, only rates pass, for the bed to blank, and states.

    The graph is then given no samples, but it may still finish what it had begun, and it keeps its alarms raised.
    Those are withdrawn meanwhile, and any that still stand afterwards are raised again.
    """

    def __init__(self) -> None:
        self.wrong = False
        self._standing: dict[tuple[str, str, str | None, str | None], Notice] = {}  # begun in the graph, not ended

    def change(self, wrong: bool, now_s: float) -> list[Event]:
        """The notices that tell of the change."""
        self.wrong = wrong
        if not wrong:
            self._standing = {key: replace(n, time_s=now_s, emitted_s=now_s) for key, n in self._standing.items()}
            return list(self._standing.values())
        return [
            Notice(now_s, now_s, n.category, n.name, "end", n.lead, now_s - n.time_s, None, _text(n), n.heart)
            for n in self._standing.values()
        ]

    def passed(self, events: list[Event]) -> list[Event]:
        for event in events:
            if isinstance(event, Notice) and event.category != "state":
                key = event.category, event.name, event.lead, event.heart
                if event.state == "start":
                    self._standing[key] = event
                else:
                    self._standing.pop(key, None)
        if not self.wrong:
            return events
        return [e for e in events if isinstance(e, Rate) or (isinstance(e, Notice) and e.category == "state")]


def unchecked(rate: Rate) -> Rate:
    """What is shown of `rate` while the sampling rate has yet to be checked."""
    return Rate(rate.time_s, rate.emitted_s, None, None, 0.0, "acquiring", state2=rate.state2 and "acquiring")


def _text(notice: Notice) -> str:
    return f"{notice.text.rstrip('.') or notice.name} ({_WITHDRAWN})"
