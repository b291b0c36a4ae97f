"""Findings and alarms as bars above the CTG paper, where they hide no trace."""

from __future__ import annotations

import numpy as np

from streamfecg.events import Notice
from streamfecg.report import paper
from streamfecg.report.axes import Strip, draw_badge
from streamfecg.report.contents import Contents, ReportedEpisode
from streamfecg.report.paper import LEFT, Page

EXCURSIONS = {
    "acceleration": ("Acc", paper.GOOD),
    "deceleration": ("Dec", paper.BAD),
    "early_deceleration": ("Early", paper.BAD),
    "late_deceleration": ("Late", paper.BAD),
    "variable_deceleration": ("Var", paper.BAD),
    "prolonged_deceleration": ("Prolonged deceleration", paper.BAD),
}
COLORS = {"ctg": paper.CAUTION, "patient": paper.BAD, "technical": paper.GREY}
ROW, SMALL_ROW = 0.36, 0.13
LABEL_SIZE = 5.5


def draw_marks(
    page: Page, rates: Strip, uterus: Strip, contents: Contents, fetuses: tuple[str, ...], room: float, labelled: bool
) -> None:
    """Each fetus has a row for its excursions. The rest fill the rows above, as far as `room` allows."""
    height = ROW if labelled else SMALL_ROW
    bottoms = [rates.top + 0.06 + k * height for k in range(int(room / height))]
    own = dict(zip(reversed(fetuses), bottoms, strict=False))
    taken_until = dict.fromkeys(bottoms[len(own) :], 0.0)
    for episode in _in_view(contents, rates, fetuses):
        notice = episode.start
        left, right = rates.x(np.array([notice.time_s, contents.end_s(episode)]))
        width = max(right - left, 0.03)
        if (notice.category, notice.name) == ("ctg", "contraction"):
            page.box(left, uterus.bottom, width, uterus.height, paper.INK, alpha=0.06)
            page.box(left, uterus.top - height / 3, width, height / 3, paper.GREY)
            continue
        if notice.category == "ctg" and notice.name in EXCURSIONS:
            (label, color), y = EXCURSIONS[notice.name], own.get(notice.heart or "fetal", bottoms[0])
            if labelled and len(fetuses) == 1:  # shading could not say which twin it is about
                page.box(left, rates.bottom, width, rates.height, color, alpha=0.07)
        else:
            label, color = _label(contents, notice), COLORS.get(notice.category, paper.INK)
            y = next((y for y, x in taken_until.items() if x <= left), bottoms[-1])
            needed = paper.width(label, LABEL_SIZE) + 0.1 if labelled else 0.0
            taken_until[y] = left + width + (needed if needed > width else 0.0)
        page.box(left, y, width, 0.85 * height, color)
        if labelled and width > paper.width(label, LABEL_SIZE):
            page.text(left + 0.04, y + 0.08, label, LABEL_SIZE, "white", weight="bold")
        elif labelled:  # too short to hold its label, which goes beside it
            x = min(left + width + 0.05, paper.WIDTH - 0.5 - paper.width(label, LABEL_SIZE))
            page.text(x, y + 0.08, label, LABEL_SIZE, color, weight="bold", bbox=paper.BACKED)
    for heart, y in own.items() if len(fetuses) > 1 else ():
        draw_badge(page, LEFT - 0.85, y + 0.15, heart)


def _in_view(contents: Contents, strip: Strip, fetuses: tuple[str, ...]) -> list[ReportedEpisode]:
    return [
        episode
        for episode in contents.shown_episodes()
        if contents.end_s(episode) >= strip.start_s and episode.start.time_s <= strip.end_s
        if episode.start.heart in (None, "maternal", *fetuses)
    ]


def _label(contents: Contents, notice: Notice) -> str:
    words = notice.name.replace("_", " ").capitalize().replace("fhr", "FHR")
    words = f"{words}: {notice.lead}" if notice.lead else words
    return ("! " if notice.category == "patient" else "") + contents.about(notice, words)
