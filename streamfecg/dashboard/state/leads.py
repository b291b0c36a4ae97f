"""What one run has said of each lead: its contact, and the figures for placing its electrode."""

from __future__ import annotations

from typing import Any

from streamfecg.dashboard.state import fields
from streamfecg.dashboard.state.traces import COMBINED
from streamfecg.wire.schema import Message

FIGURES = ("hum_uv", "noise_uv", "fetal_uv")
_MOST_UV = 1e12


class LeadStates:
    def __init__(self) -> None:
        self._states: dict[str, str] = {}  # of the abdominal leads; empty while it is unknown
        self._thoracic: list[str] = []
        self._placement: dict[str, Message] = {}

    def hear_meta(self, meta: Message) -> None:
        reference = meta.get("reference") or []
        self._thoracic = [fields.text(name) for name in reference[: fields.MAX_LEADS] if name]
        others = {*reference, meta.get("toco")}
        for name in meta.get("channels") or ():
            if name not in others and fields.text(name) not in self._states:
                self.note(name, "")

    def hear_status(self, status: Message) -> None:
        for name, state in (status.get("leads") or {}).items():
            self.note(name, state)
        self._placement = {fields.text(name): lead for name, lead in (status.get("placement") or {}).items()}

    def note(self, name: str | None, state: str | None) -> None:
        name = fields.text(name)
        if name and (name in self._states or len(self._states) < fields.MAX_LEADS):
            self._states[name] = fields.text(state)

    def missing(self) -> list[str]:
        """The leads that have no samples. With none left, nor has their combination."""
        missing = [name for name, state in self._states.items() if state == "missing"]
        return [*missing, COMBINED] if missing and len(missing) == len(self._states) else missing

    def summary(self, live: bool) -> list[dict[str, Any]]:
        """Of a bed that is not live only the names are told."""
        leads = []
        for name in dict.fromkeys([*self._states, *self._thoracic]):
            placed = self._placement.get(name, {}) if live else {}
            leads.append(
                {
                    "name": name,
                    "thoracic": name in self._thoracic,
                    "state": self._states.get(name, "") if live else "",
                    "advice": fields.text(placed.get("advice")),
                    **{key: fields.within(placed.get(key), _MOST_UV) for key in FIGURES},
                }
            )
        return leads
