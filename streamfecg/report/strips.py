"""The report's CTG: true-scale paper, and the whole recording at a glance."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streamfecg.report import flags, paper
from streamfecg.report.axes import ACTIVITY_RANGE, BPM_RANGE, Strip, TraceLines, draw_fetal_line
from streamfecg.report.clock import Elapsed
from streamfecg.report.contents import Contents
from streamfecg.report.marks import draw_marks
from streamfecg.report.paper import LEFT, RIGHT, SPAN, Document, Page, steps

NORMAL_BPM = (110, 160)
BPM_A_CM, ACTIVITY_A_CM = 20, 25
RATES_HEIGHT = (BPM_RANGE[1] - BPM_RANGE[0]) / BPM_A_CM
FAST_PAGES = 2  # a recording that fills no more pages than this at 3 cm/min is printed so
UTERUS_BOTTOM, RATES_BOTTOM, MARKS_ROOM, FLAGS_TOP = 2.6, 7.4, 3.3, 19.35
RULINGS_S = {1: (30, 300), 2: (15, 120), 3: (10, 60)}  # by cm/min: from one fine line, and one label, to the next
UTERUS_NOTE = (
    "Uterine activity is on a relative scale and is not a pressure. Grey bars mark contractions; "
    "the trace is smoothed, and may lag them by 20 s. Hatched paper is unknown."
)


def draw_ctg(document: Document, contents: Contents, cm_a_minute: int | None = None) -> None:
    cm_a_minute = cm_a_minute or (3 if contents.duration_s <= FAST_PAGES * SPAN / 3 * 60 else 1)
    length_s, (fine_s, label_s) = 60 * SPAN / cm_a_minute, RULINGS_S[cm_a_minute]
    traces, clock = TraceLines(contents), contents.clock
    first_s = contents.from_s - round(contents.from_s - clock.origin_s) % 60  # on a whole minute
    room = FLAGS_TOP - flags.ROOM - RATES_BOTTOM - RATES_HEIGHT - 0.1 if contents.entries else MARKS_ROOM
    count = max(1, math.ceil((contents.until_s - first_s) / length_s - 1e-3))
    for number in range(count):
        rates = Strip(first_s + number * length_s, length_s, RATES_BOTTOM, RATES_HEIGHT, BPM_RANGE)
        uterus = _under(rates, UTERUS_BOTTOM, np.ptp(ACTIVITY_RANGE) / ACTIVITY_A_CM)
        span_s = max(rates.start_s, contents.from_s), min(rates.end_s, contents.until_s)
        with document.page("CTG", f"{cm_a_minute} cm/min  ·  {BPM_A_CM} bpm/cm  ·  print at 100 %", span_s) as page:
            _legend(page, contents, contents.fetuses, 4.6, 19.7)
            _normal_band(page, rates)
            for strip, step in ((rates, BPM_A_CM), (uterus, ACTIVITY_A_CM)):
                _grid(page, strip, clock, fine_s, step / 2, paper.GRID_FINE)
                _grid(page, strip, clock, 60, step, paper.GRID_BOLD)
                _levels(page, strip, step, "bpm" if strip is rates else "uterine activity")
                traces.draw_missing(page, strip, captioned=strip is rates)
            _times(page, rates, clock, label_s, rates.bottom - 0.38)
            flags.draw_flags(page, rates, uterus, contents, FLAGS_TOP, last=number == count - 1)
            draw_marks(page, rates, uterus, contents, contents.fetuses, room, labelled=True)
            traces.draw_rates(page, rates, contents.fetuses, 0.7)
            traces.draw_activity(page, uterus, 0.7)
            page.text(
                LEFT,
                uterus.bottom - 0.6,
                UTERUS_NOTE + " Grey paper is missing." * bool(contents.missing),
                7,
                paper.GREY,
            )


def draw_overview(page: Page, contents: Contents, heart: str) -> None:
    """Fills the lower part of a summary page."""
    rates = Strip(contents.from_s, max(contents.duration_s, 10), 3.7, 3.9, BPM_RANGE)
    uterus, heading = _under(rates, 2.1, 1.3), rates.top + 0.85
    traces, clock = TraceLines(contents), contents.clock
    page.text(LEFT, heading, "Overview, not to scale", 9, weight="bold")
    page.text(RIGHT, heading, "bars: findings and alarms", 8, paper.GREY, ha="right")
    _legend(page, contents, (heart,), 7.6, heading)
    _normal_band(page, rates)
    units_s = (2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600)
    every_s = next((s for s in units_s if 12 * s >= rates.length_s), 3600 * math.ceil(rates.length_s / 43_200))
    for strip, step, name in ((rates, 40, "bpm"), (uterus, 100, "uterus")):
        _grid(page, strip, clock, every_s, step, paper.RULE)
        _levels(page, strip, step, name)
        traces.draw_missing(page, strip, captioned=strip is rates)
    _times(page, uterus, clock, every_s, uterus.bottom - 0.35)
    draw_marks(page, rates, uterus, contents, (heart,), 0.6, labelled=False)
    width = 0.7 if rates.length_s < 3600 else 0.3
    traces.draw_rates(page, rates, (heart,), width)
    traces.draw_activity(page, uterus, width)


def _under(rates: Strip, bottom: float, height: float) -> Strip:
    return replace(rates, bottom=bottom, height=height, range=ACTIVITY_RANGE)


def _times_s(strip: Strip, clock: Elapsed, every_s: int) -> list[float]:
    first_s = clock.origin_s + math.ceil((strip.start_s - clock.origin_s) / every_s - 1e-6) * every_s
    return steps(first_s, strip.end_s, every_s)


def _grid(page: Page, strip: Strip, clock: Elapsed, every_s: int, step: float, color: str) -> None:
    levels = np.array(steps(*strip.range, step))
    page.grid([LEFT, *strip.x(np.array(_times_s(strip, clock, every_s))), RIGHT], list(strip.y(levels)), color, 0.4)


def _normal_band(page: Page, strip: Strip) -> None:
    low, high = strip.y(np.array(NORMAL_BPM))
    page.box(LEFT, low, SPAN, high - low, paper.PALE)


def _times(page: Page, strip: Strip, clock: Elapsed, every_s: int, y: float) -> None:
    times_s = _times_s(strip, clock, every_s)
    for x, (time, day) in zip(strip.x(np.array(times_s)), clock.axis(times_s), strict=False):
        page.text(x, y, time, 7, paper.GREY, ha="center")
        page.text(x, y - 0.28, day, 6, paper.GREY, ha="center")


def _levels(page: Page, strip: Strip, step: int, name: str) -> None:
    for level in steps(*strip.range, step):
        page.text(LEFT - 0.15, float(strip.y(level)) - 0.08, f"{level:.0f}", 7, paper.GREY, ha="right")
    page.text(LEFT - 0.95, strip.bottom + strip.height / 2, name, 7, paper.GREY, rotation=90, ha="center", va="center")


def _legend(page: Page, contents: Contents, fetuses: tuple[str, ...], x: float, y: float) -> None:
    def entry(label: str) -> tuple[list[float], list[float]]:
        """Writes the label, and returns where its sample of line goes."""
        nonlocal x
        page.text(x + 0.75, y, label, 8, paper.GREY)
        left, x = x, x + 1.3 + 0.15 * len(label)
        return [left, left + 0.6], [y + 0.1, y + 0.1]

    for heart in fetuses:
        draw_fetal_line(page, *entry(contents.name(heart).lower() if contents.twins else "fetal (FHR)"), heart, 1.0)
    if np.isfinite(contents.trace("maternal")).any():
        page.line(*entry("maternal (MHR)"), paper.MATERNAL, 0.6)
    page.line(*entry("baseline"), paper.GREY if contents.twins else paper.BASELINE, 0.9, linestyle="--")
    page.line(*entry("110–160 bpm"), paper.PALE, 7, solid_capstyle="butt")
