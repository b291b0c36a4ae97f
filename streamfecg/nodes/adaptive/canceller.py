"""What the ANC bank and the Volterra canceller share: their ports, and the choice of a reference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from streamfecg.graph import NEVER, OPTIONAL_SIGNAL, SIGNAL, Array, Stream
from streamfecg.nodes.adaptive.adapting import require
from streamfecg.nodes.adaptive.guard import Guard, guard
from streamfecg.nodes.adaptive.lms import AdaptiveFilter


class Canceller(AdaptiveFilter):
    """Cancels against `reference`, or against `thoracic` if that is connected: all leads then share it."""

    inputs = {"leads": SIGNAL, "reference": SIGNAL, "thoracic": OPTIONAL_SIGNAL}
    outputs = {"residual": SIGNAL, "estimate": SIGNAL}

    def _rates(self, fs: float) -> Sequence[float]:
        """Checks the rule's settings, and returns the step of each order."""
        raise NotImplementedError

    def setup(self, leads: Stream, reference: Stream, thoracic: Stream | None = None) -> dict[str, Stream]:
        s = self.settings
        require(0 <= s.lookahead < max(s.taps, 1), "lookahead must be from 0 to taps - 1")
        require(not s.guard_s or s.guard_s * leads.fs >= 1, "guard_s must be 0 or span at least one sample")
        require(s.min_reference >= 0, "min_reference must be at least 0")
        require(not s.min_reference or (s.guard_s and s.normalised), "min_reference needs guard_s and normalised")
        return self._prepare(
            leads,
            (thoracic or reference).width,
            paired=s.paired and not thoracic,
            lag=-s.lookahead,
            rates=self._rates(leads.fs),
            rule=s.rule,
        )

    def _guard(self, leads: int) -> Guard:
        return guard(leads, self._fs, self.settings.guard_s, self.settings.min_reference)

    def process(self, leads: Array, reference: Array, thoracic: Array | None = None) -> dict[str, Any]:
        if thoracic is not None:
            reference = thoracic
        return self._warm_up(leads, reference) if self._opening else self._advance(leads, reference)

    def quiet_until_s(self) -> float:
        return NEVER
