"""The report's summary and its list of events."""

from __future__ import annotations

from collections import Counter

import numpy as np

from streamfecg.clinical.spell import spoken
from streamfecg.graph import Array
from streamfecg.report import paper
from streamfecg.report.contents import Contents, ReportedEpisode
from streamfecg.report.paper import LEFT, RIGHT, SPAN, Document, Page
from streamfecg.report.strips import draw_overview

ROWS_A_PAGE = 31
KINDS = {"ctg": ("Finding", paper.INK), "patient": ("Patient alarm", paper.BAD), "technical": ("Technical", paper.GREY)}
# Each finding, and the minutes of fetal rate without which its absence says nothing.
FINDINGS = {
    "acceleration": ("Accelerations", 2),
    "deceleration": ("Decelerations", 2),
    "prolonged_deceleration": ("   of them prolonged", 3),
    "bradycardia": ("Bradycardia", 10),
    "tachycardia": ("Tachycardia", 10),
    "reduced_variability": ("Reduced variability", 50),
    "increased_variability": ("Increased variability", 30),
}
ALARMS = {
    "patient": {
        "low_fhr": "Low fetal rate",
        "high_fhr": "High fetal rate",
        "prolonged_deceleration": "Prolonged deceleration",
    },
    "technical": {"signal_lost": "Signal lost", "lead_off": "Lead off", "coincidence": "Rates coincide"},
}
Row = tuple[str, str, str]  # label, value, colour of the value


def draw_summary(document: Document, contents: Contents, title: str, fs: float, channels: tuple[str, ...]) -> None:
    _, fetal_bpm, maternal_bpm = contents.rates()
    known = np.isfinite(fetal_bpm)
    with document.page("Fetal ECG report", "Research software, not a certified medical device") as page:
        page.text(LEFT, 18.4, title, 16, room=SPAN - 3, weight="bold")
        leads = f"{len(channels)} lead{'s' * (len(channels) != 1)}"
        facts = f"{spoken(contents.duration_s)}  ·  {fs:g} Hz  ·  {leads}: {', '.join(channels)}"
        page.text(LEFT, 17.75, facts, 9, paper.GREY)
        if warning := _warning(contents):
            page.text(LEFT, 17.05, warning, 10, paper.BAD, weight="bold")
        loss = f"{100 * (1 - known.mean()):.0f}" if len(known) else "?"
        tiles = (
            ("Fetal rate", *_spread(fetal_bpm, "bpm", 0, "not found")),
            ("Baseline", *_spread(contents.figure("baseline_bpm")[1], "bpm", 0, "needs 2 min of rate")),
            ("Variability", *_spread(contents.figure("variability_bpm")[1], "bpm", 0, "needs a baseline")),
            ("Short-term variation", *_spread(contents.figure("stv_ms")[1], "ms", 1, "needs 2 valid minutes")),
            ("Maternal rate", *_spread(maternal_bpm, "bpm", 0, "not found")),
            ("Signal loss", f"{loss} %", f"{spoken(np.count_nonzero(~known) / 4)} with no fetal rate"),
        )
        for column, (label, value, remark) in enumerate(tiles):
            x = LEFT + column * (SPAN + 0.2) / len(tiles)
            page.box(x, 14.3, (SPAN + 0.2) / len(tiles) - 0.2, 2.4, paper.PALE)
            page.text(x + 0.2, 16.1, label, 8, paper.GREY, weight="bold")
            page.text(x + 0.2, 15.2, value, 17, weight="bold")
            page.text(x + 0.2, 14.6, remark, 6.5, paper.GREY)
        page.text(RIGHT, 13.9, "Medians, with the 5th to 95th centile", 6.5, paper.GREY, ha="right")
        _counts(page, contents, known.sum() / 4 / 60)
        draw_overview(page, contents, bottom=2.0, height=5.6)


def draw_events(document: Document, contents: Contents) -> None:
    episodes = sorted(contents.episodes, key=lambda episode: episode.start.time_s)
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
                cells = (paper.clock(notice.time_s), duration, kind, _sentence(episode))
                weight = "bold" if notice.category == "patient" else "normal"
                for x, cell in zip(columns, cells, strict=True):
                    page.text(x, y, cell, 8.5, color, room=RIGHT - x, weight=weight)


def _sentence(episode: ReportedEpisode) -> str:
    notice = episode.end if episode.end and episode.start.category == "ctg" else episode.start
    text = notice.text.rstrip(".") or notice.name.replace("_", " ").capitalize()
    return text if episode.end else f"{text} (still active at the end)"


def _warning(contents: Contents) -> str:
    time_s, fetal_bpm, _ = contents.rates()
    known_s = time_s[np.isfinite(fetal_bpm)]
    if not len(known_s):
        return "No fetal heart rate was found. Confirm the fetal heartbeat by other means."
    if contents.duration_s - known_s[-1] > 10:
        return f"There is no fetal heart rate after {paper.clock(known_s[-1])}. Confirm the heartbeat by other means."
    shared_s = sum(contents.end_s(e) - e.start.time_s for e in contents.episodes if e.start.name == "coincidence")
    if shared_s > 30:
        return f"The two rates coincide for {spoken(shared_s)}: what is shown as fetal there may be the mother's."
    return ""


def _spread(values: Array, unit: str, decimals: int, unknown: str) -> tuple[str, str]:
    values = values[np.isfinite(values)]
    if not len(values):
        return "?", unknown
    low, middle, high = (f"{value:.{decimals}f}" for value in np.percentile(values, [5, 50, 95]))
    return f"{middle} {unit}", f"{low} to {high}"


def _counts(page: Page, contents: Contents, known_min: float) -> None:
    counts: Counter[tuple[str, str]] = Counter((e.start.category, e.start.name) for e in contents.episodes)

    def row(category: str, name: str, label: str, assessed: bool = True) -> Row:
        if found := counts[category, name]:
            return label, str(found), paper.BAD if category == "patient" else paper.INK
        return label, "none" if assessed else "not assessed", paper.GREY

    has_baseline = bool(np.isfinite(contents.figure("baseline_bpm")[1]).any())
    has_beats = bool(np.isfinite(contents.figure("irregular_percent")[1]).any())
    findings = [row("ctg", name, label, has_baseline and known_min >= m) for name, (label, m) in FINDINGS.items()]
    findings.append(row("ctg", "irregular_beats", "Runs of irregular beats", has_beats))
    _table(page, LEFT, 13.3, "Findings", findings)
    could_alarm = {"low_fhr": known_min > 1, "high_fhr": known_min > 1}
    could_alarm["prolonged_deceleration"] = has_baseline and known_min > 3
    patient = [row("patient", name, label, could_alarm[name]) for name, label in ALARMS["patient"].items()]
    _table(page, LEFT + 8.7, 13.3, "Patient alarms", patient)
    _table(page, LEFT + 17.4, 13.3, "Technical alarms", [row("technical", *a) for a in ALARMS["technical"].items()])
    beats = [(heart.capitalize(), str(contents.beats[heart]), paper.INK) for heart in ("fetal", "maternal")]
    _table(page, LEFT + 17.4, 10.5, "Beats found", beats)


def _table(page: Page, left: float, top: float, heading: str, rows: list[Row]) -> None:
    right = left + 7.6
    page.text(left, top, heading, 9, weight="bold")
    page.line([left, right], [top - 0.17, top - 0.17], paper.RULE)
    for number, (label, value, color) in enumerate(rows):
        y = top - 0.65 - 0.52 * number
        page.text(left, y, label, 9)
        page.text(right, y, value, 9, color, ha="right", weight="normal" if color == paper.GREY else "bold")
