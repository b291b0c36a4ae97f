"""Findings and alarms as bars above the CTG paper, where they hide no trace."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfecg.events import Notice
from streamfecg.report import paper
from streamfecg.report.axes import Strip, draw_badge
from streamfecg.report.contents import Contents, ReportedEpisode
from streamfecg.report.paper import LEFT, Page
from streamfecg.report.titles import title_of

EXCURSIONS = {
    "acceleration": ("Acc", paper.GOOD),
    "deceleration": ("Dec", paper.BAD),
    "early_deceleration": ("Early", paper.BAD),
    "late_deceleration": ("Late", paper.BAD),
    "variable_deceleration": ("Var", paper.BAD),
    "prolonged_deceleration": ("Prolonged", paper.BAD),
}
COLORS = {"ctg": paper.CAUTION, "patient": paper.BAD, "technical": paper.GREY}
ROW, SMALL_ROW = 0.36, 0.13
LABEL_SIZE = 5.5


@dataclass(frozen=True)
class _Bar:
    left: float
    width: float
    label: str
    color: str


def draw_marks(
    page: Page, rates: Strip, uterus: Strip, contents: Contents, fetuses: tuple[str, ...], room: float, labelled: bool
) -> None:
    """Each fetus has a row for its excursions. Above, each other name has one; unlabelled, each category."""
    height = ROW if labelled else SMALL_ROW
    excursions: dict[str, list[_Bar]] = {heart: [] for heart in reversed(fetuses)}
    others: dict[tuple[str, str], list[_Bar]] = {}
    for episode in _in_view(contents, rates, fetuses):
        notice = episode.start
        left, right = rates.x(np.array([notice.time_s, contents.end_s(episode)]))
        width = max(right - left, 0.03)
        if (notice.category, notice.name) == ("ctg", "contraction"):
            page.box(left, uterus.bottom, width, uterus.height, paper.INK, alpha=0.06)
            page.box(left, uterus.top - height / 3, width, height / 3, paper.GREY)
        elif notice.category == "ctg" and notice.name in EXCURSIONS:
            bar = _Bar(left, width, *EXCURSIONS[notice.name])
            excursions.get(notice.heart or "", excursions[fetuses[0]]).append(bar)
            if labelled and len(fetuses) == 1:  # shading could not say which twin it is about
                page.box(left, rates.bottom, width, rates.height, bar.color, alpha=0.07)
        else:
            bar = _Bar(left, width, _label(contents, notice), COLORS.get(notice.category, paper.INK))
            others.setdefault((notice.category, bar.label if labelled else ""), []).append(bar)
    rows = [*excursions.values(), *(others[key] for key in sorted(others))]
    height = min(height, room / len(rows))
    for number, bars in enumerate(rows):
        y = rates.top + 0.06 + number * height
        for bar in bars:
            page.box(bar.left, y, bar.width, 0.85 * height, bar.color)
        if labelled:
            _write_labels(page, bars, y + 0.22 * height, LABEL_SIZE * height / ROW, each=number < len(fetuses))
        if len(fetuses) > 1 and number < len(fetuses):
            draw_badge(page, LEFT - 0.85, y + 0.15, list(excursions)[number])


def _write_labels(page: Page, bars: list[_Bar], y: float, size: float, each: bool) -> None:
    """A label goes in its bar, or else beside it. Unless `each` needs one, a row is named once."""
    holding = [bar for bar in bars if bar.width > paper.width(bar.label, size, bold=True)]
    for bar in bars if each else holding[:1] or bars[-1:]:
        if bar in holding:
            page.text(bar.left + 0.04, y, bar.label, size, "white", weight="bold")
        else:
            x = min(bar.left + bar.width + 0.05, paper.WIDTH - 0.5 - paper.width(bar.label, size, bold=True))
            page.text(x, y, bar.label, size, bar.color, weight="bold", bbox=paper.BACKED)


def _in_view(contents: Contents, strip: Strip, fetuses: tuple[str, ...]) -> list[ReportedEpisode]:
    return [
        episode
        for episode in contents.shown_episodes()
        if contents.end_s(episode) >= strip.start_s and episode.start.time_s <= strip.end_s
        if episode.start.heart in (None, "maternal", *fetuses)
    ]


def _label(contents: Contents, notice: Notice) -> str:
    return ("! " if notice.category == "patient" else "") + contents.about(notice, title_of(notice.name))
