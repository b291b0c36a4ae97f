"""A first look at an analysis: the CTG, and a few seconds of the ECG. The printed report is in `report`."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamfecg.analysis.summary import describe_uterus

if TYPE_CHECKING:
    from streamfecg.analysis.notebook import Analysis

SAMPLE_S = 5.0
WHOLE_ECG_S = 30.0  # of a stretch this short, all the ECG is drawn
MINUTES_FROM_S = 600.0
USUAL_BPM = (50, 210)
NORMAL_BPM = (110, 160)
COLOURS = {"fetal": "#0b5cad", "fetal2": "#c2570c", "maternal": "#777777"}
SHADES = {"acceleration": "#2e9e5b", "deceleration": "#d23c3c", "contraction": "#7a4fb0"}


def draw(analysis: Analysis, start_s: float, end_s: float) -> Figure:
    waves = [name for name in ("raw", "fecg" if "fecg" in analysis.waves else "fetal") if name in analysis.waves]
    heights = [3.0, 1.2, *[1.3] * len(waves)]
    figure, axes = plt.subplots(
        len(heights), figsize=(11, 0.6 + sum(heights)), height_ratios=heights, layout="constrained"
    )
    figure.suptitle(analysis.summary["input"], parse_math=False)
    unit, unit_s = ("min", 60.0) if end_s - start_s >= MINUTES_FROM_S else ("s", 1.0)
    axes[1].sharex(axes[0])
    axes[1].set(xlim=(start_s / unit_s, end_s / unit_s), xlabel=f"time ({unit})")
    rates = analysis.rates[(analysis.rates.time_s >= start_s) & (analysis.rates.time_s <= end_s)]
    _draw_rates(axes[0], analysis, rates, unit_s)
    _draw_uterus(axes[1], analysis, rates, unit_s)
    if waves:
        first_s, last_s = _sample(rates, start_s, end_s)
        for panel, name in zip(axes[2:], waves, strict=True):
            _draw_wave(panel, analysis, name, first_s, last_s)
        axes[-1].set_xlabel("time (s)")
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure


def _hearts(analysis: Analysis) -> dict[str, tuple[str, str]]:
    """For each fetal heart, its name and its column of rates."""
    if "fetal2" in analysis.summary:
        return {"fetal": ("twin 1", "fhr_bpm"), "fetal2": ("twin 2", "fhr2_bpm")}
    return {"fetal": ("fetal", "fhr_bpm")}


def _draw_rates(panel: Axes, analysis: Analysis, rates: Any, unit_s: float) -> None:
    panel.axhspan(*NORMAL_BPM, color="0.95", zorder=0)
    low, high = map(float, USUAL_BPM)
    for heart, (name, column) in {**_hearts(analysis), "maternal": ("maternal", "mhr_bpm")}.items():
        if len(known := rates[column][np.isfinite(rates[column])]):
            panel.plot(rates.time_s / unit_s, rates[column], color=COLOURS[heart], lw=0.9, label=name)
            low, high = min(low, known.min() - 5), max(high, known.max() + 5)
    baselines = analysis.measures[analysis.measures.name == "baseline"]
    for k, heart in enumerate(_hearts(analysis)):
        own = baselines[baselines.heart == heart] if "fetal2" in analysis.summary else baselines
        if np.isfinite(own.value).any():
            panel.plot(own.time_s / unit_s, own.value, "k--", lw=0.8, label="_" if k else "baseline")
    for name in ("acceleration", "deceleration"):
        _shade(panel, analysis, name, unit_s)
    panel.set(ylim=(low, high), ylabel="heart rate (bpm)")
    panel.tick_params(labelbottom=False)
    if not np.isfinite(rates.fhr_bpm).any():
        panel.text(0.5, 0.9, "No fetal rate", ha="center", transform=panel.transAxes)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=6, frameon=False, fontsize="small")


def _draw_uterus(panel: Axes, analysis: Analysis, rates: Any, unit_s: float) -> None:
    panel.plot(rates.time_s / unit_s, rates.activity, color=SHADES["contraction"], lw=0.9)
    _shade(panel, analysis, "contraction", unit_s)
    panel.set(ylim=(0, 100), ylabel="uterine activity")
    if not np.isfinite(rates.activity).any():
        reason = (
            [*describe_uterus(analysis.summary)][-1:] if analysis.summary["uterus"]["coverage_percent"] < 50 else []
        )
        text = textwrap.fill("".join(reason) or "Unknown", 110)
        panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes, fontsize="small")


def _shade(panel: Axes, analysis: Analysis, name: str, unit_s: float) -> None:
    """With twins, the first one's findings take the upper half and the second one's the lower."""
    events = analysis.events
    label = f"{name} (twin 1 above, 2 below)" if "fetal2" in analysis.summary and name != "contraction" else name
    for k, end in enumerate(events[(events.category == "ctg") & (events.name == name) & (events.state == "end")]):
        span = {"fetal": (0.5, 1.0), "fetal2": (0.0, 0.5)}.get(getattr(end, "heart", ""), (0.0, 1.0))
        edges = (end.time_s - end.duration_s) / unit_s, end.time_s / unit_s
        panel.axvspan(*edges, *span, color=SHADES[name], alpha=0.15, lw=0, label="_" if k else label)


def _sample(rates: Any, start_s: float, end_s: float) -> tuple[float, float]:
    """Seconds with a fetal rate from the middle of those that have one, so that the best are not picked."""
    if end_s - start_s <= WHOLE_ECG_S:
        return start_s, end_s
    known_s = rates.time_s[np.isfinite(rates.fhr_bpm)]
    middle_s = known_s[len(known_s) // 2] if len(known_s) else (start_s + end_s) / 2
    first_s = max(start_s, float(np.floor(middle_s)) - SAMPLE_S)
    return first_s, first_s + SAMPLE_S


def _draw_wave(panel: Axes, analysis: Analysis, name: str, first_s: float, last_s: float) -> None:
    fs, leads = analysis.wave_fs[name], analysis.wave_leads[name]
    first = round(first_s * fs)
    uv = analysis.waves[name][first : round(last_s * fs)]
    lead = int(np.nan_to_num(uv).std(axis=0).argmax()) if len(uv) else 0
    panel.plot((first + np.arange(len(uv))) / fs, uv[:, lead], color="0.15", lw=0.7)
    for heart in ["maternal"] if name == "raw" else _hearts(analysis):
        times_s = analysis.beat_times(heart)
        times_s = times_s[(times_s >= first_s) & (times_s <= last_s)]
        row = np.full(len(times_s), 0.06 if heart == "fetal2" else 0.94)
        marker = "^" if heart == "fetal2" else "v"
        panel.plot(times_s, row, marker, color=COLOURS[heart], ms=5, transform=panel.get_xaxis_transform())
    panel.set_xlim(first_s, last_s)
    panel.margins(y=0.2)
    panel.set_ylabel(f"{name} (µV)" + (f"\n{leads[lead]}" if len(leads) > 1 else ""), parse_math=False)
