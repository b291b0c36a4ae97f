"""The latest numbers of one run, as the page shows them."""

from __future__ import annotations

from typing import Any

from streamfecg.dashboard.state import fields
from streamfecg.wire.schema import Message

MEASURES = ("baseline_bpm", "variability_bpm", "stv_ms", "signal_loss_percent", "irregular_percent")
RATE_FIELDS = {"fetal": ("fhr_bpm", "quality", "state"), "fetal2": ("fhr2_bpm", "quality2", "state2")}
# The quality from which each bar is lit. Three bars are a fair signal, and four a good one.
BARS = (0.0, 0.94, 0.97, 0.99, 0.997)
UNCALIBRATED_BARS = (0.0, 0.3, 0.4, 0.7, 0.9)  # for 0.1.0, whose quality was the mean confidence of the beats


class Readings:
    def __init__(self) -> None:
        self.rate: Message = {}
        self.twins = False  # it stays true, since the blank rate of a failed bed names no twin
        self._has_uterus = False  # the rates of 0.1.0 have no `activity`
        self._has_mother = False
        self._measures: dict[str, dict[str, float | None]] = {heart: {} for heart in RATE_FIELDS}
        self._contractions: float | None = None

    def hear_rate(self, rate: Message) -> None:
        self.rate = rate
        self.twins |= bool(fields.text(rate.get("state2")))
        self._has_uterus |= "activity" in rate
        self._has_mother |= fields.bpm(rate["mhr_bpm"]) is not None

    def hear_measure(self, measure: Message) -> None:
        values = fields.mapped(measure.get("values"))
        if measure["name"] == "ctg":
            heart = fields.fetus(measure.get("heart")) or "fetal"
            self._measures[heart] = {key: fields.number(values.get(key)) for key in MEASURES}
        elif measure["name"] == "contractions":
            self._contractions = fields.number(values.get("per_10_min"))

    def traced(self) -> dict[str, float | None]:
        """What the strip draws at the latest rate's time, by the history's column."""
        rate = self.rate
        return {
            "fetal": fields.bpm(rate["fhr_bpm"]),
            "fetal2": fields.bpm(rate.get("fhr2_bpm")),
            "maternal": fields.bpm(rate["mhr_bpm"]),
            "activity": fields.activity(rate.get("activity")),
            **{f"{heart} baseline": fields.bpm(of.get("baseline_bpm")) for heart, of in self._measures.items()},
        }

    def summary(self, live: bool) -> dict[str, Any]:
        """Numbers that are not live never leave the server."""
        rate = self.rate if live else {}
        fetuses = [
            {
                **self._vital(rate.get(bpm), rate.get(quality)),
                "tracking": fields.text(rate.get(state)),
                "measures": self._measures[heart] if live else {},
            }
            for heart, (bpm, quality, state) in RATE_FIELDS.items()
            if heart == "fetal" or self.twins
        ]
        return {
            "fetuses": fetuses,
            "mother": self._vital(rate.get("mhr_bpm"), rate.get("maternal_quality")),
            "contractions": self._contractions if live else None,
            "has_uterus": self._has_uterus,
            "has_mother": self._has_mother,
        }

    def _vital(self, bpm: Any, quality: Any) -> dict[str, Any]:
        bpm, quality = fields.bpm(bpm), fields.number(quality)
        if bpm is None or quality is None:
            return {"bpm": bpm, "bars": None}
        return {
            "bpm": bpm,
            "bars": sum(quality >= least for least in (BARS if self._has_uterus else UNCALIBRATED_BARS)),
        }
