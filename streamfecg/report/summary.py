"""The report's first page. Twins have one each."""

from __future__ import annotations

from collections import Counter

import numpy as np

from streamfecg.clinical.spell import TICK_S, spoken
from streamfecg.graph import Array
from streamfecg.report import paper
from streamfecg.report.axes import BPM_RANGE
from streamfecg.report.contents import Contents, ReportedEpisode
from streamfecg.report.paper import LEFT, RIGHT, SPAN, Document, Page
from streamfecg.report.strips import draw_overview
from streamfecg.report.titles import title_of

# Each table's rows: a label, and the minutes of each trace without which finding none says nothing.
Rows = dict[str, tuple[str, dict[str, float]]]
FINDINGS: Rows = {
    "acceleration": ("Accelerations", {"rate": 2, "baseline": 0}),
    "deceleration": ("Decelerations", {"rate": 2, "baseline": 0}),
    "early_deceleration": ("   of them early", {"rate": 2, "baseline": 0, "uterus": 2}),
    "late_deceleration": ("   of them late", {"rate": 2, "baseline": 0, "uterus": 2}),
    "variable_deceleration": ("   of them variable", {"rate": 2, "baseline": 0}),
    "prolonged_deceleration": ("   of them prolonged", {"rate": 3, "baseline": 0}),
    "contraction": ("Contractions", {"uterus": 2}),
}
PATTERNS: Rows = {
    "bradycardia": ("Bradycardia", {"rate": 10, "baseline": 0}),
    "tachycardia": ("Tachycardia", {"rate": 10, "baseline": 0}),
    "reduced_variability": ("Reduced variability", {"rate": 50, "baseline": 0}),
    "increased_variability": ("Increased variability", {"rate": 30, "baseline": 0}),
    "sinusoidal": ("Sinusoidal", {"rate": 30, "baseline": 0}),
    "irregular_beats": ("Irregular beats", {"beats": 0}),
    "tachysystole": ("Tachysystole", {"uterus": 20}),
}
PATIENT_ALARMS: Rows = {
    "low_fhr": (title_of("low_fhr"), {"rate": 1}),
    "high_fhr": (title_of("high_fhr"), {"rate": 1}),
    "prolonged_deceleration": ("Prolonged decel.", {"rate": 3, "baseline": 0}),
    "fetal_heart_lost": (title_of("fetal_heart_lost"), {"rate": 0}),
    "rate_out_of_range": (title_of("rate_out_of_range"), {"rate": 0}),
}
TECHNICAL_ALARMS: Rows = {
    "signal_lost": (title_of("signal_lost"), {}),
    "coincidence": (title_of("coincidence"), {"rate": 0, "mother": 0}),
    "lead_off": (title_of("lead_off"), {}),
    "interference": (title_of("interference"), {}),
    "second_fetus": (title_of("second_fetus"), {"rate": 0}),
}
TABLES = (
    ("Findings", "ctg", FINDINGS),
    ("Patterns", "ctg", PATTERNS),
    ("Patient alarms", "patient", PATIENT_ALARMS),
    ("Technical alarms", "technical", TECHNICAL_ALARMS),
)
NEED_ECG = ("irregular_beats", "fetal_heart_lost", "rate_out_of_range", "lead_off", "interference", "second_fetus")
MOST_ROWS = 8
TABLE_WIDTH = 5.65
LASTING_S = 30.0  # what goes on for longer heads the summary
Row = tuple[str, str, str]  # label, value, colour of the value


def draw_summary(document: Document, contents: Contents, kind: str, title: str, about: str) -> None:
    for heart in contents.fetuses:
        heading = f"{kind}: {contents.name(heart).lower()}" if contents.twins else kind
        episodes = [each for each in contents.episodes if each.start.heart in (None, "maternal", heart)]
        with document.page(heading, "Research software, not a certified medical device") as page:
            page.text(LEFT, 18.6, title, 16, room=SPAN - 3, weight="bold")
            page.text(LEFT, 18.0, about, 9, paper.GREY)
            for row, warning in enumerate(_warnings(contents, heart, episodes)[:2]):
                page.text(LEFT, 17.4 - 0.48 * row, warning, 10, paper.BAD, weight="bold")
            _tiles(page, contents, heart)
            _counts(page, contents, heart, episodes)
            draw_overview(page, contents, heart)


def _warnings(contents: Contents, heart: str, episodes: list[ReportedEpisode]) -> list[str]:
    """The gravest first."""
    bpm = contents.trace(heart)
    known_s = contents.trace("time")[np.isfinite(bpm)]

    def lasted_s(name: str) -> float:
        spans_s = [(each.start.time_s, contents.end_s(each)) for each in episodes if each.start.name == name]
        return float(np.diff(np.clip(spans_s, contents.from_s, contents.until_s)).sum())

    warnings = []
    if not len(known_s):
        warnings.append("No fetal heart rate was found. Confirm the fetal heartbeat by other means.")
    elif contents.until_s - known_s[-1] > 10:
        last = contents.clock.time(known_s[-1])
        warnings.append(f"There is no fetal heart rate after {last}. Confirm the heartbeat by other means.")
    if (shared_s := lasted_s("coincidence")) > LASTING_S:
        shared = spoken(shared_s)
        warnings.append(f"The two rates coincide for {shared}: what is shown as fetal there may be the mother's.")
    if lasted_s("second_fetus") > LASTING_S:
        warnings.append("There seems to be a second fetal heart. This report shows only one.")
    low, high = BPM_RANGE
    if (off_s := TICK_S * np.count_nonzero((bpm < low) | (bpm > high))) > LASTING_S:
        span = f"{np.nanmin(bpm):.0f} to {np.nanmax(bpm):.0f} bpm"
        warnings.append(f"The fetal rate is off the paper's scale for {spoken(off_s)}. It ranges from {span}.")
    return warnings


def _tiles(page: Page, contents: Contents, heart: str) -> None:
    def figure(key: str) -> Array:
        return contents.figure(key, heart)[1]

    def rate(of: str, unknown: str) -> tuple[str, str]:
        value, remark = _spread(contents.trace(of), "bpm", 0, unknown)
        return value, f"{remark}; {contents.beats[of]} beats" if contents.beats[of] else remark

    lost = np.isnan(contents.trace(heart))
    loss = f"{100 * lost.mean():.0f}" if len(lost) else "?"
    figures = (
        ("Variability", *_spread(figure("variability_bpm"), "bpm", 0, "needs a baseline")),
        ("Short-term variation", *_spread(figure("stv_ms"), "ms", 1, "needs 2 valid minutes")),
        ("Contractions/10 min", *_spread(contents.figure("per_10_min")[1], "", 0, "needs 10 min of trace")),
    )
    tiles = (
        ("Fetal rate", *rate(heart, "not found")),
        ("Baseline", *_spread(contents.baseline(heart), "bpm", 0, "needs 2 min of rate")),
        *(figures if contents.has_figures else ()),
        ("Maternal rate", *rate("maternal", "not found" if contents.has_ecg else "not recorded")),
        ("Signal loss", f"{loss} %", f"{spoken(TICK_S * lost.sum())} with no rate"),
    )
    pitch = (SPAN + 0.15) / len(tiles)
    for column, (label, value, remark) in enumerate(tiles):
        x = LEFT + column * pitch
        page.box(x, 14.4, pitch - 0.15, 2.2, paper.PALE)
        page.text(x + 0.15, 16.05, label, 7.5, paper.GREY, weight="bold")
        page.text(x + 0.15, 15.2, value, 16, weight="bold")
        page.text(x + 0.15, 14.65, remark, 6.5, paper.GREY)
    page.text(RIGHT, 14.0, "Medians, with the 5th to 95th centile", 6.5, paper.GREY, ha="right")
    if len(unknown := np.isnan(contents.trace("activity"))) and unknown.any():
        share = f"Uterine activity is unknown for {max(1, 100 * unknown.mean()):.0f} % of the time."
        page.text(LEFT, 14.0, share, 6.5, paper.GREY)
    if contents.missing:
        missing = f"{spoken(np.diff(contents.missing).sum())} are missing, and in none of these figures."
        page.text(LEFT + SPAN / 2, 14.0, missing, 7.5, ha="center", weight="bold")


def _spread(values: Array, unit: str, decimals: int, unknown: str) -> tuple[str, str]:
    values = values[np.isfinite(values)]
    if not len(values):
        return "?", unknown
    low, middle, high = (f"{value:.{decimals}f}" for value in np.percentile(values, [5, 50, 95]))
    return f"{middle} {unit}", f"{low} to {high}"


def _counts(page: Page, contents: Contents, heart: str, episodes: list[ReportedEpisode]) -> None:
    counts: Counter[tuple[str, str]] = Counter((each.start.category, each.start.name) for each in episodes)
    traces = {
        "rate": contents.trace(heart),
        "baseline": contents.baseline(heart),
        "uterus": contents.trace("activity"),
        "mother": contents.trace("maternal"),
        "beats": contents.figure("irregular_percent", heart)[1],
    }
    known_min = {name: np.isfinite(values).sum() * TICK_S / 60 for name, values in traces.items()}
    impossible = set() if contents.has_ecg else set(NEED_ECG)
    if contents.twins:
        impossible.add("second_fetus")
    listed = {(category, name) for _, category, rows in TABLES for name in rows}
    for column, (heading, category, known) in enumerate(TABLES):
        # What a pipeline of the user's own has found, or a fault of the source, is counted under its name.
        others = [name for of, name in counts if of == category and (of, name) not in listed and known is not FINDINGS]
        rows: list[Row] = []
        for name, (label, needs) in (known | {name: (title_of(name), {}) for name in others}).items():
            if found := counts[category, name]:
                rows.append((label, str(found), paper.BAD if category == "patient" else paper.INK))
            elif name not in impossible:
                assessed = all(known_min[trace] > least for trace, least in needs.items())
                rows.append((label, "none" if assessed else "not assessed", paper.GREY))
        if len(rows) > MOST_ROWS:
            rows[MOST_ROWS - 1 :] = [("Others", str(sum(int(row[1]) for row in rows[MOST_ROWS - 1 :])), paper.INK)]
        _table(page, LEFT + column * (SPAN - TABLE_WIDTH) / (len(TABLES) - 1), 13.3, heading, rows)


def _table(page: Page, left: float, top: float, heading: str, rows: list[Row]) -> None:
    right = left + TABLE_WIDTH
    page.text(left, top, heading, 9, weight="bold")
    page.line([left, right], [top - 0.17, top - 0.17], paper.RULE)
    for number, (label, value, color) in enumerate(rows):
        y = top - 0.62 - 0.5 * number
        page.text(left, y, label, 8.5, room=TABLE_WIDTH - 0.7)
        page.text(right, y, value, 8.5, color, ha="right", weight="normal" if color == paper.GREY else "bold")
