"""The report's list of findings and alarms."""

from __future__ import annotations

from streamfecg.clinical.spell import spoken
from streamfecg.report import paper
from streamfecg.report.contents import Contents, ReportedEpisode
from streamfecg.report.paper import LEFT, RIGHT, SPAN, Document
from streamfecg.report.titles import title_of

ROWS_A_PAGE = 31
KINDS = {"ctg": ("Finding", paper.INK), "patient": ("Patient alarm", paper.BAD), "technical": ("Technical", paper.GREY)}


def draw_events(document: Document, contents: Contents) -> None:
    episodes = contents.shown_episodes()
    columns = (LEFT + 0.1, LEFT + 2.2, LEFT + 4.9, LEFT + 7.9)
    for first in range(0, max(1, len(episodes)), ROWS_A_PAGE):
        with document.page("Events", "times are from the start of the recording") as page:
            if not episodes:
                page.text(LEFT, 18.6, "There were no findings and no alarms.", 10)
                continue
            for x, heading in zip(columns, ("Start", "Duration", "Kind", "Event"), strict=True):
                page.text(x, 18.8, heading, 8, paper.GREY, weight="bold")
            for row, episode in enumerate(episodes[first : first + ROWS_A_PAGE]):
                y, notice = 18.15 - 0.55 * row, episode.start
                if row % 2 == 0:
                    page.box(LEFT, y - 0.17, SPAN, 0.55, paper.PALE)
                kind, color = KINDS.get(notice.category, (notice.category, paper.INK))
                duration = spoken(contents.end_s(episode) - notice.time_s)
                cells = (paper.clock(notice.time_s), duration, kind, contents.about(notice, _sentence(episode)))
                weight = "bold" if notice.category == "patient" else "normal"
                for x, cell in zip(columns, cells, strict=True):
                    page.text(x, y, cell, 8.5, color, room=RIGHT - x, weight=weight)


def _sentence(episode: ReportedEpisode) -> str:
    notice = episode.end if episode.end and episode.start.category == "ctg" else episode.start
    text = notice.text.rstrip(".") or title_of(notice.name)
    return text if episode.end else f"{text} (still active at the end)"
