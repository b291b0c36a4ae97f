"""The routes under /api: what programs may read, and what people do to a stay.

A change names its stay and not its bed, so that a page which is behind can never act on the next patient.
"""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import math
import time
import unicodedata
from collections.abc import Iterator
from typing import Any

from aiohttp import web

from streamfecg.dashboard import export
from streamfecg.dashboard.state.bed import BedState
from streamfecg.dashboard.state.stay import Header, Stay
from streamfecg.dashboard.station import Station
from streamfecg.dashboard.store import FAULTS
from streamfecg.errors import InputError

MAX_LABEL = 60
MAX_NOTE = 500
WEEKS = (12, 45)
MAX_EXPORTS = 8  # under way or waiting
MAX_LISTED = 200
_REORDERING = dict.fromkeys([*range(0x202A, 0x202F), *range(0x2066, 0x206A)])  # they would turn the text around them


class Api:
    def __init__(self, station: Station) -> None:
        self._station, self._ward, self._store = station, station.ward, station.store
        self._printer = asyncio.Lock()
        self._exports = 0

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/beds", self._beds),
            web.get(r"/api/beds/{bed:[\s\S]+}/{file:rates\.csv|report\.pdf}", self._export),
            web.get("/api/stays", self._stays),
            web.get(r"/api/stays/{stay}/{file:rates\.csv|report\.pdf}", self._export),
            web.post("/api/stays/{stay}/{action:admit|discharge|mark|note|acknowledge}", self._act),
            web.post("/api/store/acknowledge", self._acknowledge_store),
        ]

    async def _beds(self, _: web.Request) -> web.Response:
        return web.json_response([_described(bed, time.monotonic()) for bed in self._ward.beds.values()])

    async def _stays(self, request: web.Request) -> web.Response:
        """The earlier stays in which someone was monitored."""
        present = {bed.stay.header.id for bed in self._ward.beds.values()}
        listed = [
            {"bed": header.bed, "endpoint": header.engine, **_stay(header)}
            for header in await self._stored_headers()
            if header.id not in present and request.query.get("bed", header.bed) == header.bed
            if header.admitted or (header.has_fetus and not header.vacant)
        ]
        return web.json_response(listed[:MAX_LISTED])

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
        return web.json_response(_stay(bed.stay.header))

    async def _acknowledge_store(self, _: web.Request) -> web.Response:
        self._station.acknowledge_store(time.monotonic())
        return web.json_response({})

    async def _export(self, request: web.Request) -> web.StreamResponse:
        if self._exports >= MAX_EXPORTS:
            raise web.HTTPServiceUnavailable(text="Too many files are being made. Try again in a moment.")
        self._exports += 1
        try:
            stay = await self._whole_stay(request)
            return await (_csv if request.match_info["file"] == "rates.csv" else self._pdf)(request, stay)
        finally:
            self._exports -= 1

    async def _pdf(self, request: web.Request, stay: Stay) -> web.StreamResponse:
        from_s, until_s, cm = (_number(request, key) for key in ("from", "until", "cm"))
        if cm not in (None, 1, 2, 3):
            raise InputError("The paper's speed is 1, 2 or 3 cm a minute.")
        span = export.printed_span(stay, from_s, until_s)
        async with self._printer:
            try:
                document = await export.pdf(stay, *span, None if cm is None else int(cm))
            except OSError as error:
                raise web.HTTPInternalServerError(text="The PDF could not be drawn.") from error
        return web.Response(body=document, content_type="application/pdf", headers=_named(stay, "pdf"))

    async def _whole_stay(self, request: web.Request) -> Stay:
        """A copy, which no longer changes, with what has left the memory read back from the store."""
        stay_id = request.match_info.get("stay")
        bed = self._ward.bed_of(stay_id) if stay_id else self._bed_named(request)
        if bed:
            header, parts = dataclasses.replace(bed.stay.header), bed.stay.parts(everything=True)
            if self._store and header.trimmed:
                with contextlib.suppress(*FAULTS):  # the last day is better than nothing
                    return Stay.restored(header, await asyncio.to_thread(self._store.read, header.id) | parts)
            return Stay.restored(header, parts)
        with _reading_store():
            for header in await self._stored_headers():
                if self._store and header.id == stay_id:
                    return Stay.restored(header, await asyncio.to_thread(self._store.read, header.id))
        raise web.HTTPNotFound(text="There is no such stay. It may have been deleted.")

    async def _stored_headers(self) -> list[Header]:
        with _reading_store():
            return await asyncio.to_thread(self._store.headers) if self._store else []

    def _bed_named(self, request: web.Request) -> BedState:
        name, at = request.match_info["bed"], request.query.get("at")
        beds = [bed for bed in self._ward.beds.values() if bed.name == name and at in (None, bed.endpoint)]
        if not beds:
            raise web.HTTPNotFound(text="There is no such bed.")
        if len(beds) > 1:
            choices = " or ".join(f"?at={bed.endpoint}" for bed in beds)
            raise web.HTTPConflict(text=f"Several engines have a bed of this name. Add {choices}")
        return beds[0]


async def json_body(request: web.Request) -> dict[str, Any]:
    try:
        body = await request.json() if request.can_read_body else {}
    except (ValueError, LookupError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise InputError("The request is not a JSON object.")
    return body


@contextlib.contextmanager
def _reading_store() -> Iterator[None]:
    try:
        yield
    except FAULTS as error:
        raise web.HTTPServiceUnavailable(text=f"The store cannot be read: {error}") from error


async def _csv(request: web.Request, stay: Stay) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": "text/csv; charset=utf-8", **_named(stay, "csv")})
    await response.prepare(request)
    with contextlib.suppress(ConnectionError):
        for piece in export.csv_pieces(stay) if request.method == "GET" else ():
            await response.write(piece.encode())
            await asyncio.sleep(0)
    return response


def _named(stay: Stay, suffix: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{export.file_name(stay.header, suffix)}"'}


def _stay(header: Header) -> dict[str, Any]:
    return {key: getattr(header, key) for key in ("id", "admitted", "label", "weeks", "began", "closed")}


def _described(bed: BedState, now: float) -> dict[str, Any]:
    summary = bed.summary(now)
    fetal = dict(zip(("fhr_bpm", "fhr2_bpm"), (fetus["bpm"] for fetus in summary["fetuses"]), strict=False))
    alarm_fields = ("id", "category", "name", "lead", "heart", "text", "ended", "acknowledged")
    return {
        **{key: summary[key] for key in ("name", "endpoint", "link", "catching_up", "limits")},
        "live": summary["link"] == "live",
        **fetal,
        "mhr_bpm": summary["mother"]["bpm"],
        "alarms": [{key: alarm[key] for key in alarm_fields} for alarm in summary["alarms"]],
        "stay": _stay(bed.stay.header),
    }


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


def _number(request: web.Request, key: str) -> float | None:
    if key not in request.query:
        return None
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(request.query[key])):
            return number
    raise InputError(f"`{key}` must be a number.")
