"""Marks, notes and acknowledgements as numbered flags above the CTG paper. The list has their whole text."""

from __future__ import annotations

from dataclasses import dataclass

from streamfecg.report import lettering, paper
from streamfecg.report.axes import Strip
from streamfecg.report.contents import ENTRY_KINDS, Contents
from streamfecg.report.paper import Page

ROWS, ROW = 4, 0.33
ROOM = ROWS * ROW
SIZE = 6.5
NARROWEST, WIDEST, GAP = 1.6, 8.0, 0.2  # of a flag, in centimetres
EDGE = paper.WIDTH - 0.5


@dataclass
class _Flag:
    x: float
    row: int
    number: int  # of its first entry
    text: str
    limit: float

    @property
    def end(self) -> float:
        return min(self.limit, self.x + lettering.width(self.text, SIZE) + GAP)


def draw_flags(page: Page, rates: Strip, uterus: Strip, contents: Contents, top: float, last: bool) -> None:
    """A flag is cut short for the next in its row. Where there is no room even so, neighbours share one."""
    flags: list[_Flag] = []
    latest: dict[int, _Flag] = {}  # by row
    for number, entry in enumerate(contents.entries, 1):
        if entry.time_s < rates.start_s or (entry.time_s >= rates.end_s and not last):
            continue
        x = float(rates.x(entry.time_s))
        free = [row for row in range(ROWS) if row not in latest or latest[row].end <= x]
        row = free[0] if free else min(latest, key=lambda row: latest[row].x)
        if free or x - latest[row].x >= NARROWEST:
            if not free:
                latest[row].limit = x
            words = " ".join(entry.text.split())
            text = f"{number} {ENTRY_KINDS[entry.kind]}" + (f": {words}" if words else "")
            latest[row] = _Flag(x, row, number, lettering.plain(text), min(x + WIDEST, EDGE))
            flags.append(latest[row])
        else:
            flags[-1].text = f"{flags[-1].number}–{number}: see the list"
        page.line([x, x], [rates.bottom, top - ROW * flags[-1].row], paper.ENTRY, 0.4, alpha=0.4)
        page.line([x, x], [uterus.bottom, uterus.top], paper.ENTRY, 0.4, alpha=0.4)
    for flag in flags:
        text = lettering.shortened(flag.text, SIZE, flag.limit - flag.x - GAP, keep_end=False)
        page.text(flag.x + 0.08, top - ROW * flag.row - 0.22, text, SIZE, paper.ENTRY, bbox=paper.BACKED)
