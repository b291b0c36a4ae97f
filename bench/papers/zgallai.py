"""Zgallai: LMS against LMF in quadratic and cubic Volterra predictors of scalp, chest and abdominal leads."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from pathlib import Path
from typing import Any

import edfio
import numpy as np
from page import claims, new_figure, picture, span, table
from scipy.signal import butter, sosfiltfilt

from streamfecg.formats.labels import read_beats
from streamfecg.graph import Array
from streamfecg.nodes.adaptive.volterra import PRESETS, VolterraPredictor, aic

FS = 1000
CYCLES = 60
STEADY = 20  # the last cycles, over which the steady error is taken
RECORDS = {
    "scalp": ("adfecgdb/r01.edf", "Direct_1"),
    "chest": ("nifecgdb/ecgca300.edf", "Thorax_1"),
    "abdominal": ("nifecgdb/ecgca300.edf", "Abdomen_1"),
}
STRUCTURES = ("quadratic", "cubic")
RULES = ("lms", "lmf")
STEP_FACTORS = np.logspace(0, 6, 25)
STEPS = ("table I", "tuned", "normalised")
CLAIMED_SHARES = {"scalp": (-0.03, -20, -39), "chest": (-0.02, -19, -36), "abdominal": (-0.015, -17, -33)}


@dataclass(frozen=True)
class Lead:
    signal: Array  # its peak is 1
    edges: Array  # of the cardiac cycles, midway between beats

    @classmethod
    def read(cls, path: Path, label: str) -> Lead:
        beats = read_beats(f"{path}.qrs", FS)
        beats = beats[beats > 2][: CYCLES + 2]
        edges = np.round(FS * (beats[1:] + beats[:-1]) / 2).astype(int)
        whole = edfio.read_edf(path).get_signal(label).data
        signal = sosfiltfilt(butter(2, 0.5, "high", fs=FS, output="sos"), whole)[edges[0] : edges[-1]]
        return cls(signal / np.abs(signal).max(), edges - edges[0])

    def cycle_power(self, signal: Array) -> Array:
        """In each cycle, relative to the lead's mean power."""
        sums = np.add.reduceat(signal.ravel() ** 2, self.edges[:-1])
        return sums / np.diff(self.edges) / np.mean(self.signal**2)


@dataclass(frozen=True)
class Run:
    curve: Array  # the error power in each cycle
    shares: list[float]  # of the linear, quadratic and cubic parts, in dB
    diverged: bool

    @property
    def steady_db(self) -> float:
        return steady_db(self.curve)

    def cycles_to(self, level_db: float) -> int:
        return 1 + int(np.argmax(decibels(self.curve) <= level_db))


def decibels(power: Any) -> Any:
    return 10 * np.log10(np.maximum(power, 1e-30))


def steady_db(curve: Array) -> float:
    return decibels(np.median(curve[-STEADY:]))


def predict(lead: Lead, preset: str, **settings: Any) -> Run:
    node = VolterraPredictor(preset=preset, unit_uv=1.0, **settings)
    found = node.run(FS, leads=lead.signal)
    shares = [steady_db(lead.cycle_power(found[part])) for part in ("linear", "quadratic", "cubic")]
    return Run(lead.cycle_power(found["residual"]), shares, node.restarts > 0)


def tuned(lead: Lead, preset: str) -> Run:
    """Table I's steps times the factor that gives the least error over the whole run."""
    runs = (
        predict(lead, preset, steps=[factor * step for step in PRESETS[preset]["steps"]])
        for factor in STEP_FACTORS.tolist()
    )
    return min((run for run in runs if not run.diverged), key=lambda run: run.curve.mean())


def least_squares_db(lead: Lead, preset: str) -> float:
    """The error of the best fixed predictor of this structure, fitted to the steady cycles themselves."""
    taps, delay, order = (PRESETS[preset][key] for key in ("taps", "delay", "order"))
    windows = np.lib.stride_tricks.sliding_window_view(lead.signal[lead.edges[-STEADY - 1] :], taps + delay)
    terms = (term for p in range(1, order + 1) for term in combinations_with_replacement(range(taps), p))
    rows = np.column_stack([windows[:, term].prod(axis=1) for term in terms])
    error = windows[:, -1] - rows @ np.linalg.lstsq(rows, windows[:, -1])[0]
    return steady_db(lead.cycle_power(np.pad(error, (len(lead.signal) - len(error), 0))))


def plot(images: Path, runs: dict[tuple[str, str], dict[tuple[str, str], Run]]) -> str:
    figure = new_figure(5)
    for axes, (structure, name) in zip(
        figure.subplots(2, 3, sharex=True).flat, product(STRUCTURES, RECORDS), strict=True
    ):
        for (steps, rule), run in runs[name, structure].items():
            style = {"table I": ":", "tuned": "-", "normalised": "--"}[steps]
            colour = {"lms": "tab:blue", "lmf": "tab:orange"}[rule]
            axes.plot(
                range(1, CYCLES + 1), decibels(run.curve), style, color=colour, lw=1, label=f"{rule.upper()}, {steps}"
            )
        axes.set_title(f"{name}, {structure}", fontsize=10)
    figure.supxlabel("cardiac cycle", fontsize=10)
    figure.supylabel("error, dB of the lead's power", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, fontsize=8)
    return picture(figure, images, "zgallai", "Learning curves of LMS and LMF")


def section(data: Path, images: Path) -> str:
    leads = {name: Lead.read(data / file, label) for name, (file, label) in RECORDS.items()}
    runs: dict[tuple[str, str], dict[tuple[str, str], Run]] = {}
    errors, shares, orders, gain, room, floors, cycles = [], [], [], {}, {}, {}, {}
    for (name, lead), structure in product(leads.items(), STRUCTURES):
        key = name, structure
        runs[key] = found = {}
        for rule in RULES:
            preset = f"{name}-{rule}-{structure}"
            found["table I", rule] = predict(lead, preset)
            found["tuned", rule] = tuned(lead, preset)
            found["normalised", rule] = predict(lead, preset, normalised=True, warm_up_s=3.0, rehearsals=0)
        lms, lmf = (found["tuned", rule] for rule in RULES)
        floors[key] = floor = least_squares_db(lead, preset)
        gain[key], room[key] = lms.steady_db - lmf.steady_db, lms.steady_db - floor
        cycles[key] = [run.cycles_to(max(lms.steady_db, lmf.steady_db) + 3) for run in (lms, lmf)]
        for rule, count in zip(RULES, cycles[key], strict=True):
            steady = (f"{found[steps, rule].steady_db:.1f}" for steps in STEPS)
            errors.append([", ".join(key), rule.upper(), *steady, f"{floor:.1f}", count])
        if structure == "cubic":
            taps = aic(lead.signal[: 10 * FS], 64, PRESETS[preset]["delay"]).argmin() + 1
            orders.append(f"{taps} for the {name} lead")
            shares.append([name, "the paper", *CLAIMED_SHARES[name]])
            for rule in RULES:
                shares.append([name, rule.upper(), *(f"{share:.1f}" for share in found["tuned", rule].shares)])

    abdominal = [key for key in runs if key[0] == "abdominal"]
    others = [gain[key] for key in runs if key not in abdominal]
    parts = np.array([runs[name, "cubic"]["tuned", "lmf"].shares for name in RECORDS])
    cubic_gain = runs[abdominal[0]]["tuned", "lmf"].steady_db - runs[abdominal[1]]["tuned", "lmf"].steady_db
    verdicts = [
        (
            "On the abdominal lead, LMF gains 14 dB (quadratic) and 13 dB (cubic) over LMS",
            " and ".join(f"{gain[key]:.1f} dB ({key[1]})" for key in abdominal),
            min(gain[key] for key in abdominal) > 10,
            f"tuned LMS is within {max(room[key] for key in abdominal):.1f} dB of the best fixed predictor",
        ),
        (
            "There, LMF converges in 2 cycles and LMS in 9",
            "; ".join(f"LMF in {cycles[key][1]} and LMS in {cycles[key][0]} ({key[1]})" for key in abdominal),
            all(2 * cycles[key][1] < cycles[key][0] for key in abdominal),
            "at equal steps the signal's scale decides which is faster, and tuning removes that",
        ),
        (
            "On scalp and chest leads, the two end level",
            f"LMF gains {span(others)} dB",
            max(map(abs, others)) < 3,
            "",
        ),
        (
            "The cubic predictor gains 20 dB over the quadratic",
            f"{cubic_gain:.1f} dB with LMF on the abdominal lead",
            cubic_gain > 15,
            f"the best fixed predictor gains {floors[abdominal[0]] - floors[abdominal[1]]:.1f} dB",
        ),
        (
            "All three leads are mostly linear",
            f"the linear part is {span(parts[:, 0] - parts[:, 1:].max(axis=1))} dB above the next",
            (parts[:, 0] - parts[:, 1:].max(axis=1)).min() > 10,
            "",
        ),
        (
            "The cubic part is 16 to 19 dB below the quadratic",
            f"the quadratic part minus the cubic is {span(parts[:, 1] - parts[:, 2])} dB",
            (parts[:, 1] - parts[:, 2]).min() > 10,
            "cubic terms correlate with linear ones and take over some of their work; the split depends on the steps",
        ),
    ]
    return f"""## Zgallai: LMS and LMF Volterra predictors

The paper predicts an ECG from its own past, and compares two learning rules: least mean squares (LMS) and least mean
fourth (LMF). Its recordings are not public. We use {CYCLES} heart cycles each of a scalp lead (`adfecgdb` r01) and of a
chest and an abdominal lead (`nifecgdb` ecgca300), at 1 kHz, high-passed at 0.5 Hz and scaled to a peak of 1.

The right step size depends on the sampling rate and the scale, which the paper does not state. So each rule is run
three ways: with the steps of the paper's *table I*, with those steps *tuned* by the best common factor, and in our
*normalised* form. Taps and delays are the paper's.

The table gives the prediction error over the last {STEADY} cycles, in dB of the lead's power; lower is better. The
*best fixed* predictor has LMF's delay, and is fitted to those same cycles by least squares. A tuned rule has converged
when it is within 3 dB of the worse rule's final error.

{table(["lead and predictor", "rule", *STEPS, "best fixed", "cycles to converge"], errors)}

{plot(images, runs)}

The power of each part of the tuned cubic predictors, in dB of the lead's power:

{table(["lead", "rule", "linear", "quadratic", "cubic"], shares)}

The paper uses 6 or 8 taps. Akaike's criterion, given 10 s and up to 64 taps, chooses
{", ".join(orders)}.

{claims(verdicts)}
"""
