"""Quadratic and cubic Volterra filters, adapted by LMS or LMF (Zgallai, equations 3, 4 and 8 to 14)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.graph import NEVER, SIGNAL, Array, GraphError, Stream
from streamfecg.nodes.adaptive.adapting import require
from streamfecg.nodes.adaptive.canceller import Canceller
from streamfecg.nodes.adaptive.lms import MAX_TAPS, AdaptiveFilter

# Table I: the steps of each order, then for each kind of lead the taps and the delay.
_STEPS = {
    ("lms", "quadratic"): (0.002, 0.0004),
    ("lms", "cubic"): (0.001, 0.0001, 0.0001),
    ("lmf", "quadratic"): (0.001, 0.0002),
    ("lmf", "cubic"): (0.001, 0.0002, 0.0004),
}
PRESETS: dict[str, dict[str, Any]] = {
    f"{lead}-{rule}-{structure}": {
        "rule": rule,
        "order": len(steps),
        "taps": 8 if (lead, structure) == ("scalp", "quadratic") else 6,
        "delay": {"lms": 6, "lmf": 5}[rule] if lead == "scalp" else 2,
        "steps": steps,
        "normalised": False,
        "warm_up_s": 0.0,
    }
    for lead in ("scalp", "chest", "abdominal")
    for (rule, structure), steps in _STEPS.items()
}


def aic(signal: Array, max_taps: int = 32, delay: int = 1) -> Array:
    """Akaike's criterion (equations 13 and 14) for linear predictors of 1 to `max_taps` taps of one lead.

    The model order to choose is `aic(signal).argmin() + 1`. Every order is fitted to the same samples.
    """
    signal = np.asarray(signal, dtype=np.float64)
    require(min(max_taps, delay) >= 1, "max_taps and delay must be at least 1")
    require(signal.ndim == 1 and bool(np.isfinite(signal).all()), "the signal must be one lead with no missing sample")
    require(len(signal) > 2 * max_taps + delay, f"the signal must have more than {2 * max_taps + delay} samples")
    windows = np.lib.stride_tricks.sliding_window_view(signal, max_taps + delay)
    # In a QR factorisation, the target's column holds what each further tap explains, and last what none does.
    triangle = np.asarray(np.linalg.qr(np.c_[windows[:, max_taps - 1 :: -1], windows[:, -1]], mode="r"))
    variance = np.cumsum(triangle[::-1, -1] ** 2)[-2::-1] / len(windows)
    return len(windows) * np.log(np.maximum(variance, np.finfo(float).tiny)) + 2 * np.arange(1, max_taps + 1)


@dataclass(frozen=True)
class _Settings:
    rule: str = "lmf"
    order: int = 2
    taps: int = 6
    normalised: bool = True
    adapt_s: float = 0.5  # normalised rule: the time constant for an input of one component
    steps: tuple[float, ...] = (0.001, 0.0002, 0.0004)  # plain rule: the paper's mu for each order ...
    unit_uv: float = 1000.0  # ... for signals counted in this unit
    warm_up_s: float = 3.0
    rehearsals: int = 8


def _rates(s: _Settings, fs: float) -> list[float]:
    """The step of each order, for signals in microvolts."""
    require(s.rule in ("lms", "lmf"), f"rule must be 'lms' or 'lmf', not {s.rule!r}")
    require(1 <= s.order <= 3, "order must be 1 (linear), 2 (quadratic) or 3 (cubic)")
    require(s.adapt_s * fs >= 1, "adapt_s must span at least one sample")
    require(1e-6 <= s.unit_uv <= 1e9, "unit_uv must be from 1e-6 to 1e9")
    if s.normalised:
        return [1 / (s.adapt_s * fs)] * s.order
    require(
        len(s.steps) >= s.order and all(isinstance(step, int | float) and 0 <= step <= 1e6 for step in s.steps),
        f"steps must hold a number from 0 to 1e6 for each of the {s.order} orders",
    )
    error_power = 3 if s.rule == "lmf" else 1
    return [2 * s.steps[k] / s.unit_uv ** (2 * k + 1 + error_power) for k in range(s.order)]


class VolterraPredictor(AdaptiveFilter):
    """Predicts each lead from its own past. The three parts of the prediction and the residual add up to it.

    Departures from the paper:
    - By default the rule is normalised and bounded, and the warm-up is rehearsed: the paper's rule diverges
      on ECG amplitudes. `normalised=False` or a preset selects it; it restarts from zero when it diverges.
    - Only the unique terms of the symmetric kernels are kept, with steps that give the same output.
    - There is no constant term, for which the paper gives no update.
    """

    inputs = {"leads": SIGNAL}
    outputs = {"linear": SIGNAL, "quadratic": SIGNAL, "cubic": SIGNAL, "residual": SIGNAL}
    _parts = 3

    @dataclass(frozen=True)
    class Settings(_Settings):
        delay: int = 2  # how many samples ahead it predicts
        preset: str = ""  # one of PRESETS; other settings override it

    def __init__(self, **settings: Any) -> None:
        preset = settings.get("preset", "")
        if preset and str(preset) not in PRESETS:
            raise GraphError(f"unknown preset {preset!r}; the presets are: {', '.join(PRESETS)}")
        super().__init__(**PRESETS.get(str(preset), {}) | settings)

    def setup(self, leads: Stream) -> dict[str, Stream]:
        s = self.settings
        require(1 <= s.delay <= MAX_TAPS, f"delay must be from 1 to {MAX_TAPS}")
        rates = _rates(s, leads.fs)
        return self._prepare(leads, leads.width, paired=True, lag=s.delay, rates=rates, rule=s.rule)

    def process(self, leads: Array) -> dict[str, Any]:
        return self._warm_up(leads, leads) if self._opening else self._advance(leads, leads)

    def quiet_until_s(self) -> float:
        return NEVER

    def _named(self, out: Array) -> dict[str, Any]:
        return dict(zip(("residual", "linear", "quadratic", "cubic"), out, strict=True))


class VolterraCanceller(Canceller):
    """Removes from each lead what a Volterra series in the reference explains.

    Departures from the paper: those of VolterraPredictor, and the terms come from a reference. Several
    references each have their own series, with no products between them.
    """

    @dataclass(frozen=True)
    class Settings(_Settings):
        taps: int = 5
        lookahead: int = 2  # how many of the taps lie ahead of the lead; the node's delay
        paired: bool = False  # lead i uses only reference i
        guard_s: float = 0.0  # the memory of the guard on what is subtracted; 0 for none
        min_reference: float = 0.0  # the guard spares a lead while no reference reaches this share of its peaks

    def _rates(self, fs: float) -> list[float]:
        return _rates(self.settings, fs)
