"""Findings that are a figure staying beyond a limit for many minutes."""

from __future__ import annotations

from dataclasses import dataclass

from streamfecg.clinical.ctg.sinusoidal import REGULAR
from streamfecg.clinical.ctg.trace import NORMAL_BPM
from streamfecg.clinical.spell import Spell, spoken
from streamfecg.events import Notice

BREAK_S, BLANK_S = 180.0, 300.0  # a pattern is over once it has failed, or been unknown, for so long


@dataclass(frozen=True)
class Pattern:
    name: str
    figure: str
    sign: int  # 1 for over the limit, -1 for under it
    limit: float
    minutes: int
    text: str

    def holds(self, value: float | None) -> bool | None:
        return None if value is None else self.sign * (value - self.limit) > 0


SINUSOIDAL = Pattern("sinusoidal", "regularity", 1, REGULAR, 30, "Sinusoidal pattern: a regular wave")
PATTERNS = (
    Pattern("bradycardia", "baseline", -1, NORMAL_BPM[0], 10, "Bradycardia: baseline under 110 bpm"),
    Pattern("tachycardia", "baseline", 1, NORMAL_BPM[1], 10, "Tachycardia: baseline over 160 bpm"),
    Pattern("reduced_variability", "variability", -1, 5, 50, "Reduced variability: under 5 bpm"),
    Pattern("increased_variability", "variability", 1, 25, 30, "Increased variability: over 25 bpm"),
    SINUSOIDAL,
)


class Patterns:
    def __init__(self) -> None:
        self._spells = {pattern: Spell(60.0 * pattern.minutes, BREAK_S, BLANK_S) for pattern in PATTERNS}

    def follow(
        self, figure: str, latest: float | None, settled: float | None, time_s: float, step_s: float, now_s: float
    ) -> list[Notice]:
        """A pattern is timed on the last minute, because the ten-minute figure lags; that figure must confirm it."""
        found = []
        for pattern, spell in self._spells.items():
            if pattern.figure == figure:
                holds, confirmed = pattern.holds(latest), pattern.holds(settled)
                if spell.started and confirmed is False:
                    holds = False
                if state := spell.step(time_s, step_s, holds, bool(confirmed)):
                    found += self._notices(pattern, state, now_s)
        return found

    def close(self, now_s: float, patterns: tuple[Pattern, ...] = PATTERNS) -> list[Notice]:
        return [notice for each in patterns for notice in self._notices(each, self._spells[each].close(), now_s)]

    def _notices(self, pattern: Pattern, state: str | None, now_s: float) -> list[Notice]:
        spell = self._spells[pattern]
        if state == "start":
            return [Notice(spell.first_s, now_s, "ctg", pattern.name, state, text=pattern.text)]
        if state == "end":
            duration_s = spell.last_s - spell.first_s
            text = f"{pattern.text} for {spoken(duration_s)}"
            return [Notice(spell.last_s, now_s, "ctg", pattern.name, state, None, duration_s, text=text)]
        return []
