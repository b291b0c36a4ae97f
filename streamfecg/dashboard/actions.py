"""The routes by which people change a stay.

A change names its stay and not its bed, so that a page which is behind can never act on the next patient.
"""

from __future__ import annotations

import time
import unicodedata
from typing import Any

from aiohttp import web

from streamfecg.dashboard.api import described_stay, json_body
from streamfecg.dashboard.station import Station
from streamfecg.errors import InputError

MAX_LABEL = 60
MAX_NOTE = 500
WEEKS = (12, 45)
_REORDERING = dict.fromkeys([*range(0x202A, 0x202F), *range(0x2066, 0x206A)])  # they would turn the text around them


class Actions:
    def __init__(self, station: Station) -> None:
        self._station, self._ward = station, station.ward

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/stays/{stay}/{action:admit|discharge|mark|note|acknowledge}", self._act),
            web.post("/api/store/acknowledge", self._acknowledge_store),
        ]

    async def _act(self, request: web.Request) -> web.Response:
        order = await json_body(request)
        bed, action, now = self._ward.bed_of(request.match_info["stay"]), request.match_info["action"], time.monotonic()
        if bed is None:
            raise web.HTTPConflict(text="This stay has been closed. Nothing was changed.")
        if action == "admit":
            bed.admit(_text(order, "label", MAX_LABEL), _weeks(order.get("weeks")), order.get("keep") is True, now)
        elif action == "discharge":
            bed.discharge(now)
        elif action == "acknowledge":
            if not isinstance(alarms := order.get("alarms"), list):
                raise InputError("Name the alarms to acknowledge.")
            bed.acknowledge(alarms, now)
        else:
            bed.note(_text(order, "text", MAX_NOTE) if action == "note" else "", now)
        await self._station.save_now()
        return web.json_response(described_stay(bed.stay.header))

    async def _acknowledge_store(self, _: web.Request) -> web.Response:
        self._station.acknowledge_store(time.monotonic())
        return web.json_response({})


def _text(order: dict[str, Any], key: str, most: int) -> str:
    """On one line, and without what cannot be shown."""
    text = order.get(key)
    if not isinstance(text, str) or len(text) > most:
        raise InputError(f"The {key} must be text of at most {most} characters.")
    text = " ".join(text.translate(_REORDERING).split())
    if not (text := "".join(each for each in text if unicodedata.category(each) not in ("Cc", "Cs")).strip()):
        raise InputError(f"The {key} is empty.")
    return text


def _weeks(weeks: Any) -> float | None:
    if weeks is not None and not (isinstance(weeks, int | float) and WEEKS[0] <= weeks < WEEKS[1] + 1):
        raise InputError(f"The weeks of gestation must be from {WEEKS[0]} to {WEEKS[1]}.")
    return weeks
