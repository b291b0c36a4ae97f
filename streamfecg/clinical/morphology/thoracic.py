"""Thoracic leads without the mother's usual beats: the reference for cancelling what her template leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamfecg.clinical.morphology.node import Morphology
from streamfecg.events import Beat
from streamfecg.graph import EVENTS, NEVER, OPTIONAL_SIGNAL, Array, Node, Stream

RARELY_S = 86_400.0  # nobody reads its templates


class ThoracicResidual(Node):
    """Subtracts her average beat from thoracic `leads`. Without such leads it has no output, and does nothing.

    A whole thoracic lead is no use against a residual: any weight would put her usual beats back.
    `Morphology` gives the same for the traces, but only after the fetal detector, which this node comes before.
    """

    inputs = {"leads": OPTIONAL_SIGNAL, "maternal": EVENTS}
    outputs = {"residual": OPTIONAL_SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        delay_s: float = 0.32  # this and the warm-up are the maternal detector's
        warm_up_s: float = 4.0

    def setup(self, leads: Stream | None = None) -> dict[str, Stream]:
        self._averager: Morphology | None = None
        if leads is None:
            return {}
        delay = leads.delay + round(self.settings.delay_s * leads.fs)  # `Morphology` counts from the graph's input
        self._averager = Morphology(delay_s=delay / leads.fs, warm_up_s=self.settings.warm_up_s, every_s=RARELY_S)
        return {"residual": self._averager.setup(leads)["fetal"]}

    def process(self, leads: Array | None = None, maternal: Sequence[Beat] = ()) -> dict[str, Any]:
        if self._averager is None or leads is None:
            return {}
        return {"residual": self._averager.process(leads, leads != 0, maternal)["fetal"]}

    def quiet_until_s(self) -> float:
        return NEVER

    def flush(self) -> dict[str, Any]:
        return {"residual": self._averager.flush()["fetal"]} if self._averager else {}
