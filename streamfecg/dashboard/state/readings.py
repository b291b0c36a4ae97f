"""The latest numbers of one run, as the page shows them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from streamfecg.dashboard.state import fields
from streamfecg.dashboard.state.stay import LOOKS_BACK_S
from streamfecg.wire.schema import Message

# How far back each looks.
MEASURES = {
    **dict.fromkeys(("baseline_bpm", "variability_bpm", "signal_loss_percent", "irregular_percent"), LOOKS_BACK_S),
    "stv_ms": 3600.0,
}
RATE_FIELDS = {"fetal": ("fhr_bpm", "quality", "state"), "fetal2": ("fhr2_bpm", "quality2", "state2")}
# The quality from which each bar is lit. Three bars are a fair signal, and four a good one.
BARS = (0.0, 0.94, 0.97, 0.99, 0.997)
UNCALIBRATED_BARS = (0.0, 0.3, 0.4, 0.7, 0.9)  # for 0.1.0, whose quality was the mean confidence of the beats


class Readings:
    def __init__(self) -> None:
        self.rate: Message = {}
        self._twins = False  # it stays true, since the blank rate of a failed bed names no twin
        self._measures: dict[str, dict[str, float | None]] = {heart: {} for heart in RATE_FIELDS}
        self._contractions: float | None = None

    def hear_rate(self, rate: Message) -> None:
        self.rate = rate
        self._twins |= bool(rate.get("state2"))

    def hear_measure(self, measure: Message, inherited: Callable[[float], bool]) -> None:
        """`inherited` tells whether a figure that looks back so far may describe the patient before."""
        values = measure.get("values") or {}
        if measure["name"] == "ctg":
            heart = fields.fetus(measure.get("heart")) or "fetal"
            self._measures[heart] = {
                key: None if inherited(span) else values.get(key) for key, span in MEASURES.items()
            }
        elif measure["name"] == "contractions":
            self._contractions = None if inherited(LOOKS_BACK_S) else values.get("per_10_min")

    def summary(self, live: bool, had_twins: bool) -> dict[str, Any]:
        """Numbers that are not live never leave the server."""
        rate = self.rate if live else {}
        fetuses = [
            {
                **self._vital(rate.get(bpm), rate.get(quality)),
                "tracking": fields.text(rate.get(state)),
                "measures": self._measures[heart] if live else {},
            }
            for heart, (bpm, quality, state) in RATE_FIELDS.items()
            if heart == "fetal" or (self._twins if self.rate else had_twins)
        ]
        return {
            "fetuses": fetuses,
            "mother": self._vital(rate.get("mhr_bpm"), rate.get("maternal_quality")),
            "contractions": self._contractions if live else None,
        }

    def _vital(self, bpm: float | None, quality: float | None) -> dict[str, Any]:
        bpm = fields.bpm(bpm)
        if bpm is None or quality is None:
            return {"bpm": bpm, "bars": None}
        bars = BARS if "activity" in self.rate else UNCALIBRATED_BARS  # the rates of 0.1.0 have no `activity`
        return {"bpm": bpm, "bars": sum(quality >= least for least in bars)}
