"""The report's CTG: true-scale paper, and the whole recording at a glance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamfecg.graph import Array
from streamfecg.report import paper
from streamfecg.report.contents import Contents
from streamfecg.report.paper import LEFT, RIGHT, SPAN, Document, Page, steps

LOW_BPM, HIGH_BPM = 50, 210
NORMAL_BPM = (110, 160)
BPM_A_CM = 20
STRIP_BOTTOMS = (10.8, 1.75)
BAR = 0.3  # the height of an event's bar
# For each kind of event: its lane, counted down from the top of the strip or, if negative, up from its bottom.
MARKS = {
    "acceleration": (0, paper.GOOD, "Acc"),
    "deceleration": (0, paper.BAD, "Dec"),
    "prolonged_deceleration": (0, paper.BAD, "Prolonged deceleration"),
    "bradycardia": (1, paper.CAUTION, "Bradycardia"),
    "tachycardia": (1, paper.CAUTION, "Tachycardia"),
    "reduced_variability": (2, paper.CAUTION, "Reduced variability"),
    "increased_variability": (2, paper.CAUTION, "Increased variability"),
    "irregular_beats": (3, paper.CAUTION, "Irregular"),
}
ALARM_MARKS = {"patient": (-3, paper.BAD), "technical": (-1, paper.GREY)}


@dataclass(frozen=True)
class Strip:
    """Maps time and rate to the page."""

    start_s: float
    length_s: float
    bottom: float
    height: float = (HIGH_BPM - LOW_BPM) / BPM_A_CM

    def x(self, time_s: Array | float) -> Array:
        return LEFT + SPAN * np.clip((np.asarray(time_s) - self.start_s) / self.length_s, 0, 1)

    def y(self, bpm: Array | float) -> Array:
        return self.bottom + self.height * np.clip((np.asarray(bpm) - LOW_BPM) / (HIGH_BPM - LOW_BPM), 0, 1)


def draw_ctg(document: Document, contents: Contents) -> None:
    """At 1 cm/min, or at 3 cm/min when the whole recording then fits on one page."""
    cm_a_minute = 3 if contents.duration_s <= len(STRIP_BOTTOMS) * SPAN / 3 * 60 else 1
    length_s = 60 * SPAN / cm_a_minute
    rates, baseline = contents.rates(), contents.figure("baseline_bpm")
    starts_s = [k * length_s for k in range(max(1, math.ceil(contents.duration_s / length_s - 1e-3)))]
    for first in range(0, len(starts_s), len(STRIP_BOTTOMS)):
        with document.page("CTG", f"{cm_a_minute} cm/min  ·  {BPM_A_CM} bpm/cm  ·  print at 100 %") as page:
            _legend(page, 6.0, 19.7)
            for start_s, bottom in zip(starts_s[first:], STRIP_BOTTOMS, strict=False):
                strip = Strip(start_s, length_s, bottom)
                _paper(page, strip, 10 if cm_a_minute == 3 else 30, 60 if cm_a_minute == 3 else 300)
                _marks(page, strip, contents, labelled=True)
                _traces(page, strip, rates, baseline, 0.7)


def draw_overview(page: Page, contents: Contents, bottom: float, height: float) -> None:
    strip = Strip(0, max(contents.duration_s, 10), bottom, height)
    page.text(LEFT, bottom + height + 0.25, "Overview, not to scale", 9, weight="bold")
    page.text(RIGHT, bottom + height + 0.25, "bars: findings above, alarms below", 8, paper.GREY, ha="right")
    _legend(page, 7.6, bottom + height + 0.25)
    _normal_band(page, strip)
    units_s = (2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600)
    every_s = next((s for s in units_s if 12 * s >= strip.length_s), 3600 * math.ceil(strip.length_s / 43_200))
    times_s, levels = steps(0, strip.length_s, every_s), steps(LOW_BPM, HIGH_BPM, 40)
    page.grid([*strip.x(np.array(times_s)), RIGHT], list(strip.y(np.array(levels))), paper.RULE, 0.4)
    _labels(page, strip, times_s, levels)
    _marks(page, strip, contents, labelled=False)
    _traces(page, strip, contents.rates(), contents.figure("baseline_bpm"), 0.7 if strip.length_s < 3600 else 0.3)


def _paper(page: Page, strip: Strip, fine_s: int, label_s: int) -> None:
    def times_s(every_s: int) -> list[float]:
        return steps(math.ceil(strip.start_s / every_s) * every_s, strip.start_s + strip.length_s, every_s)

    _normal_band(page, strip)
    for every_s, every_bpm, color, width in ((fine_s, 10, paper.GRID_FINE, 0.4), (60, 20, paper.GRID_BOLD, 0.4)):
        levels = np.array(steps(LOW_BPM, HIGH_BPM, every_bpm))
        page.grid([LEFT, *strip.x(np.array(times_s(every_s))), RIGHT], list(strip.y(levels)), color, width)
    _labels(page, strip, times_s(label_s), steps(LOW_BPM, HIGH_BPM, 20))


def _normal_band(page: Page, strip: Strip) -> None:
    low, high = strip.y(np.array(NORMAL_BPM))
    page.box(LEFT, low, SPAN, high - low, paper.PALE)


def _labels(page: Page, strip: Strip, times_s: list[float], levels: list[float]) -> None:
    for time_s in times_s:
        page.text(float(strip.x(time_s)), strip.bottom - 0.4, paper.clock(time_s), 7, paper.GREY, ha="center")
    for bpm in levels:
        page.text(LEFT - 0.15, float(strip.y(bpm)) - 0.08, f"{bpm:.0f}", 7, paper.GREY, ha="right")
    page.text(LEFT - 0.95, strip.bottom + strip.height / 2, "bpm", 7, paper.GREY, rotation=90, ha="center", va="center")


def _marks(page: Page, strip: Strip, contents: Contents, labelled: bool) -> None:
    for episode in contents.episodes:
        notice, end_s = episode.start, contents.end_s(episode)
        if end_s < strip.start_s or notice.time_s > strip.start_s + strip.length_s:
            continue
        if notice.category in ALARM_MARKS:
            lane, color = ALARM_MARKS[notice.category]
            lane -= notice.name in ("prolonged_deceleration", "lead_off")  # these often overlap another alarm
            label = ("! " if notice.category == "patient" else "") + notice.name.replace("_", " ").replace("fhr", "FHR")
        else:
            lane, color, label = MARKS.get(notice.name, (3, paper.CAUTION, notice.name))
        left, right = strip.x(np.array([notice.time_s, end_s]))
        width, bar = max(right - left, 0.03), BAR if labelled else BAR / 2
        y = strip.bottom + strip.height - (lane + 1) * bar if lane >= 0 else strip.bottom - (lane + 1) * bar
        if labelled and notice.name in ("acceleration", "deceleration"):
            page.box(left, strip.bottom, width, strip.height, color, alpha=0.07)
        page.box(left, y, width, bar, color)
        if labelled and width > 0.125 * len(label):
            page.text(left + 0.04, y + 0.08, label, 5.5, "white", weight="bold")
        elif labelled:  # too short to hold its label, which goes beside it
            page.text(min(left + width + 0.05, RIGHT), y + 0.08, label, 5.5, color, weight="bold")


def _traces(page: Page, strip: Strip, rates: Array, baseline: Array, width: float) -> None:
    def within(rows: Array) -> Array:
        return rows[:, (rows[0] >= strip.start_s) & (rows[0] <= strip.start_s + strip.length_s)]

    time_s, fetal_bpm, maternal_bpm = within(rates)
    baseline_s, baseline_bpm = within(baseline)
    page.line(strip.x(time_s), strip.y(maternal_bpm), paper.MATERNAL, 0.55 * width)
    page.line(strip.x(baseline_s), strip.y(baseline_bpm), paper.BASELINE, 0.9, dashes=(4, 2))
    page.line(strip.x(time_s), strip.y(fetal_bpm), paper.FETAL, width)
    for bpm, color, label in ((fetal_bpm, paper.FETAL, "FHR"), (maternal_bpm, paper.MATERNAL, "MHR")):
        if len(known := np.flatnonzero(np.isfinite(bpm))):
            x, y = float(strip.x(time_s[known[-1]])), float(strip.y(bpm[known[-1]]))
            page.text(x + 0.12, y + (0.03 if label == "FHR" else -0.22), label, 7, color, weight="bold")
        # A rate beyond the paper is drawn along its edge, and must not pass for a flat trace.
        for beyond, marker in ((bpm > HIGH_BPM, "^"), (bpm < LOW_BPM, "v")):
            xs = np.unique(np.round(strip.x(time_s[beyond]) * 4) / 4)
            ys = np.full(len(xs), strip.y(HIGH_BPM if marker == "^" else LOW_BPM))
            page.line(xs, ys, color, 0, marker=marker, markersize=3)


def _legend(page: Page, x: float, y: float) -> None:
    entries = (
        ("fetal (FHR)", paper.FETAL, 1.2, "-"),
        ("maternal (MHR)", paper.MATERNAL, 0.6, "-"),
        ("baseline", paper.BASELINE, 0.9, "--"),
        ("110–160 bpm", paper.PALE, 7, "-"),
    )
    for label, color, width, style in entries:
        page.line([x, x + 0.6], [y + 0.1, y + 0.1], color, width, linestyle=style, solid_capstyle="butt")
        page.text(x + 0.75, y, label, 8, paper.GREY)
        x += 1.4 + 0.16 * len(label)
