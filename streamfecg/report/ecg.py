"""The report's ECG pages: a sample of the separation, and the averaged complexes."""

from __future__ import annotations

import numpy as np

from streamfecg.events import Template
from streamfecg.graph import Array
from streamfecg.report import paper
from streamfecg.report.contents import Contents
from streamfecg.report.paper import LEFT, RIGHT, SPAN, Document, Page, steps
from streamfecg.report.sample import SAMPLE_S, Sample

COMBINED = "fecg"  # the one fetal lead, which is made of all the others
FETAL_HEARTS = ("fetal", "fetal2")
TRACES = {  # wave: label, colour, and whose beats are marked on it
    COMBINED: ("Fetal ECG: the best combination of the leads", paper.FETAL, ("fetal",)),
    "raw": ("Abdominal lead", paper.INK, ()),
    "maternal": ("Maternal ECG, rebuilt from her average", paper.MATERNAL, ("maternal",)),
    "fetal": ("Fetal ECG: the lead less the mother", paper.FETAL, FETAL_HEARTS),
}
TOP = 19.35
HEADING = 0.6  # above each block of traces
MOST_COMPLEXES = 4
SMALLEST_UV = 1e-3


def draw_separation(document: Document, contents: Contents) -> None:
    sample = contents.sampler.sample()
    names = [name for name in TRACES if sample and name in sample.waves]
    if not sample or not names:
        return
    of_a_lead = [name for name in names if name != COMBINED]
    leads = sample.waves[of_a_lead[0]].leads if of_a_lead else ()
    shown = _largest(contents, leads, 2)
    # Each block: its heading, the lead, its waves, and the height of their rows.
    blocks = [(leads[lead], leads[lead], of_a_lead, 2.0 if COMBINED in names else 2.5) for lead in shown]
    if COMBINED in names:
        heading = "All leads, combined for twin 1" if contents.twins else "All leads"
        blocks.insert(0, (heading, sample.waves[COMBINED].leads[0], [COMBINED], 3.5))
    beats = "1, 2: a beat of that twin" if contents.twins else "▼ a detected beat"
    remark = f"{SAMPLE_S:g} s from {contents.clock.time(sample.start_s)}  ·  50 mm/s  ·  {beats}"
    with document.page("Separation", remark + _choice(len(shown), len(leads))) as page:
        top = TOP
        for heading, lead, waves, row in blocks:
            top -= HEADING
            page.text(LEFT, top + 0.15, heading, 9, weight="bold")
            bottom = top - row * len(waves)
            page.grid(steps(LEFT, RIGHT, 0.1), steps(bottom, top, 0.1), "#fbeeea", 0.25)
            page.grid(steps(LEFT, RIGHT, 0.5), steps(bottom, top, 0.5), paper.GRID_FINE, 0.5)
            for name in waves:
                top -= row
                _trace(page, sample, name, lead, top, row)
                _beats(page, sample, name, top + row - 0.45, contents.twins)
        for second in steps(0, SAMPLE_S, 1):
            x, label = LEFT + SPAN * second / SAMPLE_S, contents.clock.time(sample.start_s + second)
            page.text(x, top - 0.4, label, 7, paper.GREY, ha="center")


def draw_complexes(document: Document, contents: Contents) -> None:
    if not contents.templates:
        return
    leads = next(iter(contents.templates.values())).leads
    shown = _largest(contents, leads, MOST_COMPLEXES)
    with document.page("Averaged complexes", "? is too noisy to measure" + _choice(len(shown), len(leads))) as page:
        for heart, top in (("fetal", 18.7), ("maternal", 10.1)):
            _complexes(page, contents, heart, shown, top)
        note = "T/QRS thresholds were made for scalp electrodes and do not apply to abdominal leads."
        page.text(LEFT, 1.5, note, 8, paper.GREY)


def _complexes(page: Page, contents: Contents, heart: str, shown: list[int], top: float) -> None:
    name, color, template = contents.name(heart), paper.HEARTS[heart], contents.templates.get(heart)
    page.text(LEFT, top, name, 11, color, weight="bold")
    if template is None:
        page.text(LEFT, top - 0.8, f"There were too few {name.lower()} beats to average.", 10, paper.GREY)
        return
    remark = f"running average of about {template.beats} beats up to {contents.clock.time(template.time_s)}"
    page.text(LEFT + 2.8, top, remark, 8, paper.GREY)
    uv_a_cm = _gain(np.abs(template.uv[:, shown]).max() / 3)
    for column, lead in enumerate(shown):
        _complex(page, template, lead, LEFT + 6.45 * column, top - 3.9, uv_a_cm, color)


def _trace(page: Page, sample: Sample, name: str, lead: str, bottom: float, row: float) -> None:
    wave, (label, color, _) = sample.waves[name], TRACES[name]
    if lead not in wave.leads:
        return
    uv = wave.uv[:, wave.leads.index(lead)]
    # The mother is drawn at the scale of the lead that she comes from.
    like = sample.waves.get("raw", wave) if name == "maternal" else wave
    uv_a_cm = _gain(np.ptp(like.uv[:, like.leads.index(lead)]) / (row - 0.65))
    y = bottom + (row - 0.55) / 2 + (uv - (uv.max() + uv.min()) / 2) / uv_a_cm
    page.line(LEFT + SPAN * np.arange(len(uv)) / wave.fs / SAMPLE_S, np.clip(y, bottom, bottom + row), color, 0.6)
    page.text(LEFT + 0.1, bottom + row - 0.27, label, 7, color, weight="bold")
    page.line([LEFT - 0.2, LEFT - 0.2], [bottom + 0.5, bottom + 1.5], color, 1, solid_capstyle="butt")
    page.text(LEFT - 0.3, bottom + 0.9, f"{uv_a_cm:g} µV", 7, paper.GREY, ha="right")


def _beats(page: Page, sample: Sample, name: str, y: float, twins: bool) -> None:
    for beat in sample.beats:
        if beat.heart not in TRACES[name][2]:
            continue
        x, color = LEFT + SPAN * (beat.time_s - sample.start_s) / SAMPLE_S, paper.HEARTS[beat.heart]
        if twins and beat.heart in FETAL_HEARTS:
            page.text(x, y - 0.08, str(FETAL_HEARTS.index(beat.heart) + 1), 6, color, ha="center", weight="bold")
        else:
            page.line([x], [y], color, 0, marker="v", markersize=2.5)


def _complex(page: Page, template: Template, lead: int, left: float, zero: float, uv_a_cm: float, color: str) -> None:
    width, time_ms = 5.6, (np.arange(len(template.uv)) - template.r_index) * 1000 / template.fs
    every_ms = 100 if np.ptp(time_ms) < 600 else 200

    def x(ms: Array | float) -> Array:
        return left + width * (ms - time_ms[0]) / np.ptp(time_ms)

    ticks_ms = steps(-(-time_ms[0] // every_ms) * every_ms, time_ms[-1], every_ms)
    page.grid([left, *x(np.array(ticks_ms)), left + width], steps(zero - 3, zero + 3, 1), paper.GRID_FINE, 0.5)
    page.line([left, left + width], [zero, zero], paper.GRID_BOLD, 0.5)
    page.line(x(time_ms), zero + template.uv[:, lead] / uv_a_cm, color, 1.1)
    for ms in ticks_ms:
        page.text(float(x(ms)), zero - 3.35, f"{ms:.0f}" if ms else "0 ms", 7, paper.GREY, ha="center")
    if left == LEFT:
        for cm in range(-3, 4):
            label = f"{cm * uv_a_cm:g}" + (" µV" if cm == 3 else "")
            page.text(left - 0.15, zero + cm - 0.08, label, 7, paper.GREY, ha="right")
    qrs_ms, t_qrs = template.qrs_ms[lead], template.t_qrs[lead]
    figures = (
        "QRS ?" if qrs_ms is None else f"QRS {qrs_ms:.0f} ms",
        "T/QRS ?" if t_qrs is None else f"T/QRS {t_qrs:.2f}",
    )
    page.text(left, zero + 3.15, template.leads[lead], 9, room=width, weight="bold")
    page.text(left + width / 2, zero - 3.9, "     ".join(figures), 9, ha="center")


def _gain(uv_a_cm: float) -> float:
    """A round scale, in finer steps than 1, 2, 5, so that a trace fills its row."""
    uv_a_cm = max(float(uv_a_cm), SMALLEST_UV)
    step = paper.round_up(uv_a_cm / 6)
    return float(step * np.ceil(uv_a_cm / step))


def _largest(contents: Contents, leads: tuple[str, ...], count: int) -> list[int]:
    """The leads with the largest fetal complex, or failing that the largest maternal one, in their own order."""
    template = contents.templates.get("fetal") or contents.templates.get("maternal")
    sizes = np.ptp(template.uv, axis=0) if template and template.leads == leads else np.zeros(len(leads))
    return sorted(np.argsort(-sizes, kind="stable")[:count].tolist())


def _choice(shown: int, leads: int) -> str:
    return f"  ·  the {shown} of {leads} leads with the largest complexes" if shown < leads else ""
