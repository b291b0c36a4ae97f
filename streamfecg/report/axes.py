"""The two halves of CTG paper, and the traces on them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.clinical.spell import spoken
from streamfecg.graph import Array
from streamfecg.report import paper
from streamfecg.report.contents import Contents
from streamfecg.report.paper import LEFT, RIGHT, SPAN, Page

BPM_RANGE, ACTIVITY_RANGE = (50, 210), (0, 100)
BADGE_EVERY_CM = 6.0
ARROW_EVERY_CM = 0.2
NARROWEST_GAP_CM = 0.04
OFF_SCALE_LABEL_CM = 3.0  # stretches off the scale that lie closer than this share a label


@dataclass(frozen=True)
class Strip:
    """Maps time and value to the page."""

    start_s: float
    length_s: float
    bottom: float
    height: float
    range: tuple[int, int]

    @property
    def top(self) -> float:
        return self.bottom + self.height

    @property
    def end_s(self) -> float:
        return self.start_s + self.length_s

    def x(self, time_s: Array | float) -> Array:
        return LEFT + SPAN * np.clip((np.asarray(time_s) - self.start_s) / self.length_s, 0, 1)

    def y(self, value: Array | float) -> Array:
        low, high = self.range
        return self.bottom + self.height * np.clip((np.asarray(value) - low) / (high - low), 0, 1)


class TraceLines:
    """A recording's traces, to be drawn on any strip."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        time_s = contents.trace("time")
        # An unknown value where a missing span begins lifts the pen.
        lifts_s = [from_s for from_s, _ in contents.missing]
        at = np.searchsorted(time_s, lifts_s)
        self._time_s = np.insert(time_s, at, lifts_s)
        names = (*contents.fetuses, "maternal", "activity")
        self._values = {name: np.insert(contents.trace(name), at, np.nan) for name in names}
        self._baselines = {heart: np.insert(contents.baseline(heart), at, np.nan) for heart in contents.fetuses}
        self._recorded = np.insert(np.ones(len(time_s), bool), at, False)

    def draw_missing(self, page: Page, strip: Strip, captioned: bool) -> None:
        """Grey paper, since bare paper would say that the monitor listened and heard nothing."""
        for from_s, until_s in self._contents.missing:
            if from_s < strip.end_s and until_s > strip.start_s:
                left, right = strip.x(np.array([from_s, until_s]))
                page.box(left, strip.bottom, max(right - left, NARROWEST_GAP_CM), strip.height, paper.GREY, alpha=0.25)
                if captioned:
                    _caption_missing(page, strip, left, right, until_s - from_s)

    def draw_rates(self, page: Page, strip: Strip, fetuses: tuple[str, ...], width: float) -> None:
        part, twins = self._part(strip), self._contents.twins
        x = strip.x(self._time_s[part])
        bpm = {heart: self._values[heart][part] for heart in (*fetuses, "maternal")}
        page.line(x, _on_paper(strip, bpm["maternal"]), paper.MATERNAL, 0.55 * width)
        for heart in fetuses:
            color = paper.HEARTS[heart] if twins else paper.BASELINE
            page.line(x, _on_paper(strip, self._baselines[heart][part]), color, 0.6 if twins else 0.9, dashes=(4, 2))
        for heart in reversed(fetuses):
            draw_fetal_line(page, x, _on_paper(strip, bpm[heart]), heart, width)
        for side in (-1, 1):
            row = 0
            for heart, values in bpm.items():
                name = f"{self._contents.name(heart)}: " if twins or heart == "maternal" else ""
                row += _off_scale(page, strip, x, values, paper.HEARTS[heart], name, side, row)
        for heart, values in bpm.items():
            if len(fetuses) > 1 and heart != "maternal":
                _badges(page, strip, x, values, heart)
            elif len(known := np.flatnonzero(np.isfinite(values))):
                label, rise = ("MHR", -0.22) if heart == "maternal" else ("FHR", 0.03)
                y = float(strip.y(values[known[-1]])) + rise
                page.text(x[known[-1]] + 0.12, y, label, 7, paper.HEARTS[heart], weight="bold")

    def draw_activity(self, page: Page, strip: Strip, width: float) -> None:
        """Where the trace is unknown the paper is hatched, since a bare lane could pass for a quiet uterus."""
        part = self._part(strip)
        time_s, activity = self._time_s[part], self._values["activity"][part]
        for first, last in _stretches(np.isnan(activity) & self._recorded[part]):
            from_s, until_s = time_s[first], time_s[min(last + 1, len(time_s) - 1)]
            left, right = strip.x(np.array([from_s, until_s]))
            page.hatch(left, strip.bottom, right - left, strip.height)
            caption = _caption(self._contents.why_unknown(from_s, until_s), right - left)
            y = strip.bottom + strip.height / 2
            page.text((left + right) / 2, y, caption, 7, paper.GREY, ha="center", va="center", bbox=paper.BACKED)
        page.line(strip.x(time_s), strip.y(activity), paper.INK, width)

    def _part(self, strip: Strip) -> Array:
        return np.flatnonzero((self._time_s >= strip.start_s) & (self._time_s <= strip.end_s))


def draw_fetal_line(page: Page, x: Array | list[float], y: Array | list[float], heart: str, width: float) -> None:
    """The second twin's line is hollow, so that it needs no colour."""
    hollow = heart == "fetal2"
    page.line(x, y, paper.HEARTS[heart], 2.1 * width if hollow else width)
    if hollow:
        page.line(x, y, "white", 0.8 * width)


def draw_badge(page: Page, x: float, y: float, heart: str) -> None:
    """A twin's number in a disc, which is filled or hollow as its line is."""
    ink = paper.HEARTS[heart]
    number, fill, text = ("2", "white", ink) if heart == "fetal2" else ("1", ink, "white")
    page.line([x], [y], ink, 0, marker="o", markersize=8, markerfacecolor=fill, markeredgewidth=0.7)
    page.text(x, y - 0.075, number, 6, text, ha="center", weight="bold")


def _on_paper(strip: Strip, values: Array) -> Array:
    """The line runs out to the edge and stops: along the edge it would pass for a flat trace."""
    within = np.pad((values >= strip.range[0]) & (values <= strip.range[1]), 1)
    return np.where(within[:-2] | within[1:-1] | within[2:], strip.y(values), np.nan)


def _off_scale(page: Page, strip: Strip, x: Array, bpm: Array, color: str, name: str, side: int, row: int) -> bool:
    """Arrowheads along the top (`side` 1) or the bottom edge, with the furthest rate. Returns whether it drew any."""
    edge = strip.range[side > 0]
    off = np.flatnonzero(side * (bpm - edge) > 0)
    if not len(off):
        return False
    y = float(strip.y(edge)) - side * (0.1 + 0.5 * row)
    xs = np.unique(np.round(x[off] / ARROW_EVERY_CM)) * ARROW_EVERY_CM
    page.line(xs, np.full(len(xs), y), color, 0, marker="^" if side > 0 else "v", markersize=3)
    for group in np.split(off, np.flatnonzero(np.diff(x[off]) > OFF_SCALE_LABEL_CM) + 1):
        text = f"up to {np.ceil(bpm[group].max()):.0f}" if side > 0 else f"down to {np.floor(bpm[group].min()):.0f}"
        half = paper.width(name + text, 6.5, bold=True) / 2
        middle = np.clip((x[group[0]] + x[group[-1]]) / 2, LEFT + half, RIGHT - half)
        style: dict[str, Any] = {"ha": "center", "va": "center", "weight": "bold", "bbox": paper.BACKED}
        page.text(middle, y - side * 0.27, name + text, 6.5, color, **style)
    return True


def _badges(page: Page, strip: Strip, x: Array, bpm: Array, heart: str) -> None:
    """On the line, now and then. The twins take turns."""
    on = np.flatnonzero((bpm >= strip.range[0]) & (bpm <= strip.range[1]))
    turns = np.floor((x[on] - LEFT - 0.5) / BADGE_EVERY_CM + (0.5 if heart == "fetal2" else 0))
    for index in on[np.diff(turns, prepend=turns[:1] - (x[on[:1]] > LEFT + 0.5)) > 0]:
        draw_badge(page, x[index], float(strip.y(bpm[index])), heart)


def _caption_missing(page: Page, strip: Strip, left: float, right: float, duration_s: float) -> None:
    text = f"Missing: {spoken(duration_s)}"
    if right - left > 0.3:
        rotation = 0 if paper.width(text, 7, bold=True) < right - left else 90
        style: dict[str, Any] = {"ha": "center", "va": "top", "weight": "bold", "rotation": rotation}
        page.text((left + right) / 2, strip.top - 0.15, text, 7, **style)


def _stretches(holds: Array) -> list[tuple[int, int]]:
    """The first and the last index of each run."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def _caption(reason: str, room: float) -> str:
    """The reason, or as much of it as fits."""
    cause = re.sub(r"^.*?: |\.( .*)?$", "", reason)
    choices = (reason, cause and f"Unknown: {cause}", "Unknown", "?")
    return next((text for text in choices if text and paper.width(text, 7) < room - 0.1), "")
