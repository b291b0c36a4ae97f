"""Jafari and Chambers: ANC, NGA, KF-NGA and JADE on the DaISy record and on a known, drifting mixture."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from typing import Any

import daisy
import numpy as np
from page import claims, new_figure, picture, span, table

from streamfecg.graph import Array, Stream
from streamfecg.nodes.adaptive.anc import AncBank
from streamfecg.nodes.separation.jade import jade
from streamfecg.nodes.separation.nga import KfNga, Nga

FS = daisy.FS
LEAD_SETS = {"Abd1-3": ([0, 1, 2], 100), "Abd3-5": ([2, 3, 4], 100), "Abd5, Thr1, Thr2": ([4, 5, 6], 50)}  # and Tp
THR3 = 7
EARLY, LATE = slice(FS, 3 * FS), slice(5 * FS, None)
COLD = {"whiten": False, "rehearsals": 0}  # W starts as the identity, and every sample is seen once
NGA_GRID: list[dict[str, Any]] = [{"adapt_s": s} for s in (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)]
KALMAN_GRID = [{"variance_s": v, "kalman_s": k} for v, k in product((0.1, 0.5, 4.0), (0.004, 0.02, 0.2))]
KF_GRID = [nga | kalman for nga, kalman in product(NGA_GRID, KALMAN_GRID)]
SMALL_STEP = {"adapt_s": 2.0}
DRIFT_FROM_S, DRIFT_TO_S, TURN = 20, 40, 1.0  # radians
SEEDS = 5
MARGIN_DB = 1.0  # a smaller difference counts as none
CONVERGED_DB = -15


def fetal_db(outputs: Array, beats: Array, span: slice) -> Array:
    """For each output, the power of the fetal QRS complexes over that of all else, within `span`.

    The complex is the output's own mean over the beats there, less the noise that so few beats leave in a mean.
    """
    first, last, _ = span.indices(len(outputs))
    inside = beats[(beats >= first + 8) & (beats < last - 8)]
    centred = outputs - outputs[span].mean(axis=0)
    complexes = centred[inside[:, None] + np.arange(-8, 9)]
    power = np.sum(complexes.mean(axis=0) ** 2 - complexes.var(axis=0, ddof=1) / len(inside), axis=0)
    share = np.clip(power * len(inside) / np.sum(centred[span] ** 2, axis=0), 1e-3, 1)
    return 10 * np.log10(share / (1 - share))


def separations(record: Array, beats: Array, columns: list[int], period: int) -> dict[str, Array]:
    """Each method's outputs. The adaptive ones get the settings of their grid that suit this lead set best."""

    def best(kind: type[Nga], grid: list[dict[str, Any]], leads: Array, **fixed: Any) -> Array:
        runs = (kind(**COLD, **settings, **fixed).run(FS, leads=leads)["sources"] for settings in grid)
        return max(runs, key=lambda sources: sum(fetal_db(sources, beats, span).max() for span in (EARLY, LATE)))

    unit = (record - record.mean(axis=0)) / record.std(axis=0)
    leads = unit[:, columns]
    bank = AncBank(taps=1, lookahead=0, normalised=False, step=0.01, unit_uv=1.0, warm_up_s=0.0)
    errors = bank.run(FS, leads=leads, reference=unit[:, THR3])["residual"]
    with_reference = unit[:, [*columns, THR3]]
    shipped = AncBank().run(FS, leads=leads, reference=unit[:, THR3])["residual"]
    return {
        "leads": leads,
        "NGA": best(Nga, NGA_GRID, leads),
        "JADE": leads @ jade(leads).T,
        "JADE with Thr3": with_reference @ jade(with_reference).T,
        "ANC": errors,
        "ANC-NGA": best(Nga, NGA_GRID, errors),
        "ANC-KF-NGA": best(KfNga, KF_GRID, errors, period=period, early_period=10, early_samples=100),
        "our defaults": KfNga().run(FS, leads=shipped)["sources"],
    }


def drifting_mixture(seed: int) -> tuple[Array, Array]:
    """Three spiky sources of unit power, mixed; and the mixing matrix at each sample."""
    rng = np.random.default_rng(seed)
    seconds = np.arange(DRIFT_TO_S * FS) / FS
    sources = rng.standard_normal((len(seconds), 3)) * np.where(rng.random((len(seconds), 3)) < 0.1, 5, 1)
    angle = np.interp(seconds, [DRIFT_FROM_S, DRIFT_TO_S], [0, TURN])
    turn = np.tile(np.eye(3), (len(seconds), 1, 1))
    turn[:, 0, 0], turn[:, 0, 1], turn[:, 1, 0], turn[:, 1, 1] = (
        np.cos(angle),
        -np.sin(angle),
        np.sin(angle),
        np.cos(angle),
    )
    mixing = rng.standard_normal((3, 3)) @ turn
    return np.einsum("nij,nj->ni", mixing, sources / sources.std(axis=0)), mixing


def crosstalk(unmixing: Array, mixing: Array) -> float:
    """Of P = WA (equation 3): the power that is not in the largest entry of its row or column, relative to that."""
    power = (unmixing @ mixing) ** 2
    power /= power.sum(axis=1, keepdims=True)
    return float(np.mean([power.sum(axis) / power.max(axis) - 1 for axis in (0, 1)]))


def learning_curve(node: Nga, mixtures: list[tuple[Array, Array]]) -> Array:
    """The crosstalk in dB at the end of each second, as the median over the mixtures."""
    curves = np.zeros((len(mixtures), DRIFT_TO_S))
    for curve, (leads, mixing) in zip(curves, mixtures, strict=True):
        node.setup(Stream.numbered(FS, 3))
        for second in range(DRIFT_TO_S):
            node.process(leads[second * FS : (second + 1) * FS])
            started = second + 1 >= node.settings.warm_up_s
            curve[second] = crosstalk(node.unmixing, mixing[(second + 1) * FS - 1]) if started else np.nan
    return 10 * np.log10(np.median(curves, axis=0))


def tracking() -> dict[str, Array]:
    mixtures = [drifting_mixture(seed) for seed in range(SEEDS)]

    def best(kind: type[Nga], grid: list[dict[str, Any]]) -> Array:
        return min((learning_curve(kind(warm_up_s=1.0, **COLD, **s), mixtures) for s in grid), key=np.mean)

    fitted = [(jade(leads[: DRIFT_FROM_S * FS]), mixing[FS - 1 :: FS]) for leads, mixing in mixtures]
    fixed = np.median([[crosstalk(unmixing, a) for a in mixing] for unmixing, mixing in fitted], axis=0)
    return {
        "NGA": best(Nga, NGA_GRID),
        "KF-NGA": best(KfNga, KF_GRID),
        "NGA, small step": best(Nga, [SMALL_STEP]),
        "KF-NGA, small step": best(KfNga, [SMALL_STEP | kalman for kalman in KALMAN_GRID]),
        "KF-NGA, our defaults": learning_curve(KfNga(), mixtures),
        f"JADE on the first {DRIFT_FROM_S} s": 10 * np.log10(fixed),
    }


def plot_daisy(images: Path, outputs: dict[str, dict[str, Array]], beats: Array) -> str:
    methods = list(next(iter(outputs.values())))
    figure = new_figure(6)
    for axes, (method, name) in zip(
        figure.subplots(len(methods), 3, sharex=True).flat, product(methods, outputs), strict=True
    ):
        found = outputs[name][method]
        axes.plot(np.arange(len(found)) / FS, found[:, fetal_db(found, beats, LATE).argmax()], "k", lw=0.5)
        axes.plot(beats / FS, np.ones(len(beats)), "v", color="tab:red", ms=3, transform=axes.get_xaxis_transform())
        axes.set(yticks=[], title=name if method == methods[0] else "")
        if name == next(iter(outputs)):
            axes.set_ylabel(method, rotation=0, ha="right", va="center")
    figure.supxlabel("seconds; the marks are fetal beats", fontsize=10)
    return picture(figure, images, "jafari-daisy", "The most fetal output of each method")


def plot_tracking(images: Path, curves: dict[str, Array]) -> str:
    figure = new_figure(3.4)
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(np.arange(1, len(curve) + 1), curve, label=name)
    axes.axvspan(DRIFT_FROM_S, DRIFT_TO_S, color="0.92")
    axes.set(xlabel="seconds; the mixture drifts where shaded", ylabel="crosstalk, dB")
    figure.legend(loc="outside upper center", ncols=3, fontsize=8)
    return picture(figure, images, "jafari-tracking", "Crosstalk on a drifting mixture")


def section(data: Path, images: Path) -> str:
    record = daisy.load(data)
    beats = np.round(daisy.fetal_beats(record) * FS).astype(int)
    outputs = {name: separations(record, beats, *lead_set) for name, lead_set in LEAD_SETS.items()}
    early, late = (
        {m: np.array([fetal_db(found[m], beats, span).max() for found in outputs.values()]) for m in outputs["Abd1-3"]}
        for span in (EARLY, LATE)
    )
    curves = tracking()
    converged = {name: 1 + np.argmax(np.append(curve < CONVERGED_DB, True)) for name, curve in curves.items()}
    moving = {name: curve[-10:].mean() for name, curve in curves.items()}

    def gain(figures: dict[str, Array], method: str, other: str) -> str:
        return f"{method} gains {span(figures[method] - figures[other])} dB over {other}"

    early_lead = np.mean(early["ANC-KF-NGA"] - early["ANC-NGA"])
    verdicts = [
        (
            "Once converged, NGA is about as good as JADE",
            gain(late, "NGA", "JADE"),
            np.abs(late["NGA"] - late["JADE"]).max() < MARGIN_DB,
            "",
        ),
        (
            "ANC alone works best on Abd1-3",
            f"it does best on {list(LEAD_SETS)[late['ANC'].argmax()]}",
            late["ANC"].argmax() == 0,
            "",
        ),
        (
            "With the ANC bank, separation can beat JADE, above all on Abd5, Thr1, Thr2",
            f"on those leads ANC-KF-NGA gains {(late['ANC-KF-NGA'] - late['JADE'])[2]:.1f} dB over JADE, and "
            f"{(late['ANC-KF-NGA'] - late['JADE with Thr3'])[2]:.1f} dB if JADE is given the reference lead too",
            (late["ANC-KF-NGA"] - late["JADE"])[2] > MARGIN_DB,
            "",
        ),
        (
            "KF-NGA converges much faster than NGA",
            f"early in DaISy, {gain(early, 'ANC-KF-NGA', 'ANC-NGA')}; "
            f"on the mixture KF-NGA takes {converged['KF-NGA']} s and NGA {converged['NGA']} s",
            bool(converged["KF-NGA"] < converged["NGA"] or early_lead > MARGIN_DB),
            "see below",
        ),
        (
            "KF-NGA tracks a changing mixture better",
            f"its crosstalk is {moving['KF-NGA']:.1f} dB, and NGA's {moving['NGA']:.1f} dB",
            moving["KF-NGA"] < moving["NGA"] - MARGIN_DB,
            "see below",
        ),
    ]
    on_daisy = [[m, *(f"{db:.1f}" for db in (*early[m], *late[m]))] for m in late]
    columns = [f"{when}: {name}" for when in ("early", "late") for name in LEAD_SETS]
    on_mixture = [
        [
            name,
            "" if name.startswith("JADE") else converged[name],
            f"{curve[DRIFT_FROM_S - 5 : DRIFT_FROM_S].mean():.1f}",
            f"{moving[name]:.1f}",
        ]
        for name, curve in curves.items()
    ]
    return f"""## Jafari and Chambers: ANC, NGA and KF-NGA

The paper cancels the mother with a bank of adaptive noise cancellers (ANC), and then separates the leads by the natural
gradient algorithm (NGA), with or without a Kalman filter (KF). Its baseline is JADE, which sees the whole record.

**DaISy.** The paper judges by eye. We score each method's best output by the power of the fetal QRS over that of all
else, in dB; higher is better. *Early* is seconds 1 to 3 and *late* is seconds 5 to 10, on the paper's three sets of
abdominal (Abd) and thoracic (Thr) leads, unfiltered.

The ANC bank is the paper's, with Thr3 as its reference. NGA and KF-NGA start untrained and see each sample once. Where
the paper gives no setting, NGA gets the best of {len(NGA_GRID)} choices and KF-NGA of {len(KF_GRID)}. *Our defaults*
are `AncBank()` followed by `KfNga()`.

{table(["method", *columns], on_daisy)}

{plot_daisy(images, outputs, beats)}

**A known mixture.** Three spiky sources are mixed at random. After {DRIFT_FROM_S} s the mixture begins to drift, by
{TURN:g} radian in {DRIFT_TO_S - DRIFT_FROM_S} s. *Crosstalk* is the power that leaks between the separated sources, as
the median of {SEEDS} mixtures; lower is better. Settings are chosen as above, except that the *small step* is 0.002.
Our defaults give their first output after their warm-up.

{table(["method", f"seconds to reach {CONVERGED_DB} dB", "before the drift, dB", "late in the drift, dB"], on_mixture)}

{plot_tracking(images, curves)}

{claims(verdicts)}

The Kalman filter has no information that NGA lacks. It estimates the mixture from NGA's own outputs, which are an exact
linear function of the leads, so it can only recover a delayed copy of what NGA has learned. The earlier method on which
the paper builds rounds its outputs to binary values, and that does add information.
"""
