"""The report's list: findings, alarms and, of a stay, what people entered and what is missing."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from streamfecg.clinical.spell import spoken
from streamfecg.report import lettering, paper
from streamfecg.report.contents import ENTRY_KINDS, Contents, ReportedEpisode
from streamfecg.report.paper import LEFT, RIGHT, SPAN, Document
from streamfecg.report.titles import title_of

LINES_A_PAGE, LINE, SIZE = 30, 0.55, 8.5
LISTED_GAP_S = 10.0  # shorter ones are only on the paper, and in the total
KINDS = {"ctg": ("Finding", paper.INK), "patient": ("Patient alarm", paper.BAD), "technical": ("Technical", paper.GREY)}
SPELLED_NOTE = (
    "<U+…> is the Unicode number of a character that is invisible, or that no font on the printing machine has."
)


class _Item(NamedTuple):
    time_s: float
    duration: str
    kind: str
    text: str
    color: str


def draw_events(document: Document, contents: Contents) -> None:
    """No text is shortened here: it runs on over lines and pages."""
    items = sorted(_items(contents), key=lambda item: item.time_s)
    times = [contents.clock.time(item.time_s) for item in items]
    second = LEFT + max([2.2, *(paper.width(time, SIZE, bold=True) + 0.4 for time in times)])
    columns = (LEFT + 0.1, second, second + 2.7, second + 6.2)
    lines = [
        (number, row, line)
        for number, item in enumerate(items)
        for row, line in enumerate(lettering.wrapped(item.text, SIZE, RIGHT - columns[-1], item.color == paper.BAD))
    ]
    for first in range(0, max(1, len(lines)), LINES_A_PAGE):
        with document.page("Events", contents.clock.remark) as page:
            if not lines:
                page.text(LEFT, 18.6, "There were no findings and no alarms.", 10)
                continue
            for x, heading in zip(columns, ("Start", "Duration", "Kind", "Event"), strict=True):
                page.text(x, 18.8, heading, 8, paper.GREY, weight="bold")
            shown = lines[first : first + LINES_A_PAGE]
            for place, (number, row, line) in enumerate(shown):
                y, item = 18.15 - LINE * place, items[number]
                if number % 2 == 0:
                    page.box(LEFT, y - 0.17, SPAN, LINE, paper.PALE)
                cells = (
                    (times[number], item.duration, item.kind) if row == 0 else ("", "", "" if place else "continued")
                )
                weight = "bold" if item.color == paper.BAD else "normal"
                for x, cell in zip(columns, (*cells, line), strict=True):
                    page.text(x, y, cell, SIZE, item.color, weight=weight)
            if any(lettering.SPELLED.search(line) for _, _, line in shown):
                page.text(LEFT, 1.65, SPELLED_NOTE, 7, paper.GREY)


def _items(contents: Contents) -> Iterator[_Item]:
    if contents.heading:
        yield _Item(contents.from_s, "", "Stay", contents.heading, paper.INK)
    for episode in contents.shown_episodes():
        notice = episode.start
        kind, color = KINDS.get(notice.category, (notice.category, paper.INK))
        duration = spoken(contents.end_s(episode) - notice.time_s)
        yield _Item(notice.time_s, duration, kind, contents.about(notice, _sentence(episode)), color)
    for from_s, until_s in contents.missing:
        if until_s - from_s >= LISTED_GAP_S:
            yield _Item(from_s, spoken(until_s - from_s), "Missing", "Nothing is recorded for this time", paper.GREY)
    for number, entry in enumerate(contents.entries, 1):
        yield _Item(entry.time_s, "", f"{number} {ENTRY_KINDS[entry.kind]}", entry.text, paper.ENTRY)


def _sentence(episode: ReportedEpisode) -> str:
    notice = episode.end if episode.end and episode.start.category == "ctg" else episode.start
    text = notice.text.rstrip(".") or title_of(notice.name)
    if episode.presumed:
        return f"{text} (cut off: its end was not seen)"
    return text if episode.end else f"{text} (still active at the end)"
