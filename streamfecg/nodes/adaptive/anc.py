"""A bank of adaptive noise cancellers, one for each lead (Jafari and Chambers, equations 17 to 24)."""

from __future__ import annotations

from dataclasses import dataclass

from streamfecg.nodes.adaptive.adapting import require
from streamfecg.nodes.adaptive.canceller import Canceller


class AncBank(Canceller):
    """Removes from each lead what a linear filter of the reference explains.

    The paper's form is `AncBank(taps=1, lookahead=0, normalised=False, warm_up_s=0)`.

    Departures from the paper:
    - By default there are several taps, some ahead of the lead, on any number of references.
    - By default the step is normalised and bounded, and the warm-up is rehearsed.
    - Least squares in place of the gradient, and a guard on what is subtracted, are options.
    - Each tap is updated by its own delayed sample, which equation 19 omits to say.
    - The residual stays in microvolts: the separators normalise their own input (equation 25).
    """

    @dataclass(frozen=True)
    class Settings:
        taps: int = 5
        lookahead: int = 2  # how many of the taps lie ahead of the lead; the node's delay
        paired: bool = False  # lead i uses only reference i
        normalised: bool = True
        adapt_s: float = 1.0  # normalised rule: the time constant for a reference of one component
        step: float = 0.01  # plain rule: the paper's eta ...
        unit_uv: float = 1000.0  # ... for signals counted in this unit
        warm_up_s: float = 3.0
        rehearsals: int = 8
        rule: str = "lms"  # or "rls", whose memory is adapt_s
        guard_s: float = 0.0  # the memory of the guard on what is subtracted; 0 for none
        min_reference: float = 0.0  # the guard spares a lead while no reference reaches this share of its peaks

    def _rates(self, fs: float) -> list[float]:
        s = self.settings
        require(s.rule in ("lms", "rls"), f"rule must be 'lms' or 'rls', not {s.rule!r}")
        require(s.normalised or s.rule == "lms", "the rule 'rls' has no plain form; leave normalised true")
        require(s.adapt_s * fs >= 1, "adapt_s must span at least one sample")
        require(0 <= s.step <= 1, "step must be from 0 to 1")
        require(1e-6 <= s.unit_uv <= 1e9, "unit_uv must be from 1e-6 to 1e9")
        return [1 / (s.adapt_s * fs) if s.normalised else s.step / s.unit_uv**2]
