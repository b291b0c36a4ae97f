"""Tomé et al.: figure 5 and table 1 on artificial mixtures, the HRV study, and the removal of a dominant line."""

from __future__ import annotations

from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from matplotlib.axes import Axes
from page import claims, new_figure, picture, table
from scipy.signal import welch

from streamfecg.clinical.hrv import COMPONENTS, variability
from streamfecg.clinical.qt import QtIntervals
from streamfecg.events import Beat
from streamfecg.graph import Array
from streamfecg.nodes.separation.amuse import amuse, covariance, damuse, embed, whiten

SNRS_DB = (20, 15, 10, 5, 0, -5)
MIXTURES = 30
DELAYS = 4
PAPER_TABLE = {20: (6, 0, 6, 0), 15: (5, 2, 6, 1), 10: (6, 2, 7, 1), 5: (6, 3, 7, 2), 0: (7, 4, 8, 3)}
ADULT_BANDS: dict[str, Any] = {"bands": ("lf", "hf"), "edges_hz": (0.04, 0.15, 0.4), "segment_s": 60.0}
WATER = 0.05  # the dominant line, in cycles per sample

Claim = tuple[str, str, bool, str]


def section(data: Path, images: Path) -> str:
    figure = new_figure(5)
    panels = figure.subplot_mosaic([["sinusoid", "sawtooth", "hrv"], ["spectrum"] * 3])
    counts, mixture_claims = _mixtures(panels["sinusoid"], panels["sawtooth"])
    series, hrv_claims = _hrv(data, panels["hrv"])
    line_claims = _dominant_line(panels["spectrum"])
    return f"""## Tomé et al.: dAMUSE

AMUSE separates sources by their correlation over time. dAMUSE adds delayed copies of each signal, so that it can also
remove noise. Its first step drops the weak components, and its second separates the rest.

**Mixtures.** The paper does not define its three sources. Ours are a sinusoid, a train of pulses and a sawtooth, in
{MIXTURES} random mixtures with white noise. The table gives the median number of outputs whose spectrum resembles a
source or the noise, with the paper's count in brackets. Errors are measured at the best time shift.

{counts}

**Heart rate variability.** In place of the paper's two subjects we use the labelled beat intervals (RR) of one adult
and of fetuses. The adult's bands are 0.04-0.15 and 0.15-0.4 Hz, and the fetal ones 0.04-0.15, 0.15-0.5 and 0.5-1 Hz.

{series}

**A dominant line.** The paper removes the water line from NMR spectra. We model 128 spectra, each with 40 weak lines,
noise, and one line 100 times as strong. Components with over a tenth of their power near that line are dropped.

{picture(figure, images, "tome", "Errors on mixtures, the components of an RR series, and a cleaned spectrum")}

{claims(mixture_claims + hrv_claims + line_claims)}
"""


def _mixtures(*panels: Axes) -> tuple[str, list[Claim]]:
    t = np.arange(1000)
    sources = np.column_stack([np.sin(t / 2), (t % 23 - 11.0) ** 5, t % 67])
    sources = (sources - sources.mean(axis=0)) / sources.std(axis=0)
    errors, counts = [], []
    for snr_db in SNRS_DB:
        trials = [_mixture(sources, snr_db, np.random.default_rng(seed)) for seed in range(MIXTURES)]
        errors.append(np.median([error for error, _ in trials], axis=0))
        counts.append(np.median([count for _, count in trials], axis=0))
    error, count = np.array(errors), np.array(counts)[: len(PAPER_TABLE)]  # error is (SNR, method, source)
    for source, (axes, name) in enumerate(zip(panels, ("sinusoid", "sawtooth"), strict=True)):
        axes.semilogy(SNRS_DB, error[:, 0, source], "o-", label="AMUSE")
        axes.semilogy(SNRS_DB, error[:, 1, source], "s-", label="dAMUSE")
        axes.set(title=f"{name}: mean square error", xlabel="SNR, dB")
        axes.legend(frameon=False)
    rows = [
        [snr_db, *(f"{n:g} ({theirs})" for n, theirs in zip(ours, paper, strict=True))]
        for (snr_db, paper), ours in zip(PAPER_TABLE.items(), count, strict=True)
    ]
    header = ["SNR, dB", "first step: sources", "first step: noise", "second step: sources", "second step: noise"]
    wins = (error[1:, 1] < error[1:, 0]).sum(axis=0)
    totals = count[:, 0] + count[:, 1]
    return table(header, rows), [
        (
            "Figure 5: dAMUSE has the smaller error below 20 dB",
            f"at {wins[0]} of {len(error) - 1} levels for the sinusoid and {wins[1]} for the sawtooth",
            bool((wins == len(error) - 1).all()),
            "where noise is low, the filtering distorts more than the denoising gains",
        ),
        (
            "Figure 5: AMUSE is better for the sawtooth at 20 dB",
            f"its error is {error[0, 0, 1]:.3f}, and dAMUSE's {error[0, 1, 1]:.3f}",
            error[0, 0, 1] < error[0, 1, 1],
            "",
        ),
        (
            "Table 1: more outputs are kept as noise rises, from 6 to 11",
            f"from {totals[0]:g} to {totals[-1]:g}",
            totals[-1] > totals[0] and bool((np.diff(totals) >= 0).all()),
            "",
        ),
        (
            "Table 1: the second step reduces the noise outputs, from 11 to 7 in all",
            f"from {count[:, 1].sum():g} to {count[:, 3].sum():g}",
            count[:, 3].sum() < count[:, 1].sum(),
            "the count depends on the sources, which the paper does not define",
        ),
    ]


def _mixture(sources: Array, snr_db: float, rng: np.random.Generator) -> tuple[list[list[float]], list[int]]:
    clean = sources @ rng.normal(size=(3, 3))
    noise = rng.normal(size=clean.shape) * clean.std(axis=0) * 10 ** (-snr_db / 20)
    mixed = clean + noise - (clean + noise).mean(axis=0)
    second_step = damuse(mixed, DELAYS).sources
    trajectory = embed(mixed, DELAYS)
    first_step = trajectory @ whiten(covariance(trajectory), 0.95).unmixing.T
    errors = [[_error(out, sources[-len(out) :, k]) for k in (0, 2)] for out in (amuse(mixed).sources, second_step)]
    counts = []
    for out in (first_step, second_step):
        originals = np.hstack([sources, noise])[-len(out) :]
        likeness = np.corrcoef(np.abs(np.fft.rfft(np.hstack([originals, out]), axis=0)).T)[6:, :6]
        like_noise = int((likeness.argmax(axis=1) >= 3).sum())
        counts += [out.shape[1] - like_noise, like_noise]
    return errors, counts


def _error(outputs: Array, source: Array) -> float:
    """The mean square error of the best output, at unit variance and its best sign and shift."""
    shifted = np.array([np.roll(source, shift) for shift in range(-2 * DELAYS, 2 * DELAYS + 1)]) / source.std()
    return float(2 - 2 * np.abs(shifted @ (outputs / outputs.std(axis=0))).max() / len(source))


def _hrv(data: Path, axes: Axes) -> tuple[str, list[Claim]]:
    record = str(data / "mitdb" / "100")
    labels = wfdb.rdann(record, "atr")
    beats_s = labels.sample[np.isin(labels.symbol, list("NAV"))] / labels.fs
    beats = [Beat(time_s, time_s, "maternal", 1.0) for time_s in beats_s]
    measures = QtIntervals().run(labels.fs, leads=1000 * wfdb.rdrecord(record).p_signal[:, 1], beats=beats)["qt"]
    known = {measure.time_s: measure.values["qt_ms"] for measure in measures}
    rr_ms, qt_ms = 1000 * np.diff(beats_s), np.array([known.get(time_s) for time_s in beats_s[1:]], dtype=float)
    found = {
        "adult 100, RR": variability(rr_ms, **ADULT_BANDS),
        "adult 100, RR and QT": variability(rr_ms, qt_ms, **ADULT_BANDS),
    }
    for path in sorted((data / "adfecgdb").glob("*.edf")):
        found[f"fetus {path.stem}, RR"] = variability(np.diff(wfdb.rdann(str(path), "qrs").sample))  # 1 kHz
    rows = [
        [
            name,
            f"{values['valid_s']:.0f}",
            ", ".join(f"{power:.1f}" for band in ("lf", "mf", "hf") if (power := values.get(f"{band}_ms2"))),
            ", ".join(f"{hz:.3f} Hz ({power:.1f})" for hz, power in _peaks(values)),
        ]
        for name, values in found.items()
    ]
    alone, with_qt, *fetal = ([hz for hz, _ in _peaks(values)] for values in found.values())
    split = sum(min(peaks) < 0.15 <= max(peaks) for peaks in fetal if peaks)
    overlaps = _component_spectra(rr_ms, axes)
    return table(["series", "seconds counted", "power by band, ms²", "components (power, ms²)"], rows), [
        (
            "The components of RR fall into a band below 0.15 Hz and one above",
            f"the adult's are at {_listed(alone)} Hz; it holds for {split} of {len(fetal)} fetuses",
            min(alone) < 0.15 <= max(alone),
            "",
        ),
        (
            "Table 2: the spectra of components correlate by 0.38 at most",
            f"{min(overlaps):.2f} to {max(overlaps):.2f}",
            max(overlaps) <= 0.38,
            "one oscillation gives two components, its sine and cosine, with one spectrum",
        ),
        (
            "Adding QT intervals keeps the slow component, and loses no other",
            f"peaks at {_listed(with_qt)} Hz",
            len(with_qt) >= len(alone) and abs(min(with_qt) - min(alone)) < 1 / ADULT_BANDS["segment_s"],
            "",
        ),
    ]


def _listed(peaks_hz: list[float]) -> str:
    return ", ".join(f"{hz:.3f}" for hz in peaks_hz)


def _peaks(values: dict[str, Any]) -> list[tuple[float, float]]:
    pairs = ((values[f"component{k}_hz"], values[f"component{k}_ms2"]) for k in range(1, COMPONENTS + 1))
    return [pair for pair in pairs if pair[0] is not None]


def _component_spectra(rr_ms: Array, axes: Axes) -> list[float]:
    """Plots the components of the longest run without an ectopic beat; returns how their spectra correlate."""
    run = max(np.split(rr_ms, np.flatnonzero(np.abs(np.diff(rr_ms)) > 0.15 * rr_ms[:-1]) + 1), key=len)
    frequency_hz, spectra = welch(damuse(run, 8).sources, 1000 / run.mean(), nperseg=64, nfft=256, axis=0)
    axes.plot(frequency_hz, spectra, linewidth=1)
    axes.set(title="adult RR: component spectra", xlabel="Hz")
    return [float(np.corrcoef(a, b)[0, 1]) for a, b in combinations(spectra.T, 2)]


def _dominant_line(axes: Axes) -> list[Claim]:
    rng = np.random.default_rng(0)
    t, slices = np.arange(2048)[:, None], np.arange(128)
    frequencies = WATER + rng.choice([-1, 1], 40) * rng.uniform(0.02, 0.4, 40)
    lines = np.exp((2j * np.pi * frequencies - 1 / 400) * t) * rng.uniform(0.3, 1, 40)
    weak = lines @ np.exp(2j * np.pi * frequencies[:, None] * slices)
    water = 100 * np.exp((2j * np.pi * rng.normal(WATER, 3e-4, 128) - 1 / rng.uniform(250, 350, 128)) * t)
    mixed = weak + water + 0.3 * rng.normal(size=(2048, 256)).view(complex)

    def snr_db(estimate: Array) -> float:
        return float(10 * np.log10(weak.var() / (estimate - weak).var()))

    def without_line(delays: int, components: int | None = None) -> Array:
        parts = damuse(mixed, delays, step=2, threshold=1.0, components=components, band=(WATER, 0.005))
        return parts.reconstruct(parts.eigenvalues < 0.1)

    plain = without_line(1)
    reduced = {count: without_line(2, count) for count in (95, 70, 50, 40)}
    best = max(reduced, key=lambda count: snr_db(reduced[count]))
    for name, signal in (("without delays", plain), ("input", mixed), (f"dAMUSE, {best} components", reduced[best])):
        spectrum = np.fft.fftshift(np.abs(np.fft.fft(signal[:, 0])))
        axes.semilogy(np.fft.fftshift(np.fft.fftfreq(2048)), spectrum, linewidth=0.6, label=name)
    axes.set(title="the first of the 128 spectra", xlabel="cycles per sample", ylim=(5, None))
    axes.legend(frameon=False, loc="upper left")
    return [
        (
            "Without delays, the line is removed but noise is added",
            f"the SNR goes from {snr_db(mixed):.1f} to {snr_db(plain):.1f} dB, "
            f"where perfect removal would give {snr_db(mixed - water):.1f} dB",
            snr_db(mixed) + 10 < snr_db(plain) < snr_db(mixed - water),
            "",
        ),
        (
            "dAMUSE with 2 delays and the best number of components gains 5.1 dB more",
            f"{snr_db(reduced[best]) - snr_db(plain):.1f} dB more, with {best} components",
            snr_db(reduced[best]) - snr_db(plain) >= 5.1,
            "",
        ),
    ]
