"""Times a condition that must last before it counts."""

from __future__ import annotations

from dataclasses import dataclass

TICK_S = 0.25  # from one Rate to the next


@dataclass(slots=True)
class Spell:
    """A stretch in which a condition holds, apart from short breaks. Unknown time neither lengthens nor breaks it."""

    delay_s: float  # it starts once it has lasted longer than this
    break_s: float  # it is over once the condition has failed for this long
    blank_s: float  # it is over once the condition has been unknown for this long
    started: bool = False
    first_s: float = 0.0  # when the condition began to hold
    last_s: float = 0.0  # when it last held
    _lasted_s: float = 0.0
    _broken_s: float = 0.0
    _unknown_s: float = 0.0

    def step(self, now_s: float, step_s: float, holds: bool | None, confirmed: bool = True) -> str | None:
        """Takes the `step_s` up to `now_s`, and returns "start", "end" or None. Only a `confirmed` spell starts."""
        if holds:
            if not self._lasted_s:
                self.first_s = max(0.0, now_s - step_s)
            self._lasted_s += step_s
            self._broken_s = self._unknown_s = 0.0
            self.last_s = now_s
            if confirmed and not self.started and self._lasted_s > self.delay_s:
                self.started = True
                return "start"
        elif self._lasted_s and holds is None:
            self._unknown_s += step_s
            if self._unknown_s >= self.blank_s:
                return self.close()
        elif self._lasted_s:
            self._lasted_s += step_s
            self._broken_s += step_s
            self._unknown_s = 0.0
            if self._broken_s >= self.break_s:
                return self.close()
        return None

    def close(self) -> str | None:
        started, self.started, self._lasted_s = self.started, False, 0.0
        return "end" if started else None


def spoken(duration_s: float) -> str:
    """A duration as people say it."""
    minutes, seconds = divmod(round(duration_s), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    if minutes and seconds:
        return f"{minutes} min {seconds} s"
    return f"{minutes} min" if minutes else f"{seconds} s"
