"""The routes that only read: the beds, the earlier stays, and the files of each."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

from aiohttp import web

from streamfecg.dashboard import export
from streamfecg.dashboard.state.bed import BedState
from streamfecg.dashboard.state.stay import Header, Stay
from streamfecg.dashboard.state.ward import WardState
from streamfecg.dashboard.store import FAULTS, Store
from streamfecg.errors import InputError

MAX_EXPORTS = 8  # under way or waiting
MAX_LISTED = 200


class Api:
    def __init__(self, ward: WardState, store: Store | None) -> None:
        self._ward, self._store = ward, store
        self._printer = asyncio.Lock()
        self._exports = 0

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/beds", self._beds),
            web.get(r"/api/beds/{bed:[\s\S]+}/{file:rates\.csv|report\.pdf}", self._export),
            web.get("/api/stays", self._stays),
            web.get(r"/api/stays/{stay}/{file:rates\.csv|report\.pdf}", self._export),
        ]

    async def _beds(self, _: web.Request) -> web.Response:
        return web.json_response([_described(bed, time.monotonic()) for bed in self._ward.beds.values()])

    async def _stays(self, request: web.Request) -> web.Response:
        """The earlier stays in which someone was monitored, or wrote something."""
        present = {bed.stay.header.id for bed in self._ward.beds.values()}
        listed = [
            {"bed": header.bed, "endpoint": header.engine, **described_stay(header)}
            for header in await self._stored_headers()
            if header.id not in present and request.query.get("bed", header.bed) == header.bed
            if header.admitted or header.notes or (header.has_fetus and not header.vacant)
        ]
        return web.json_response(listed[:MAX_LISTED])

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
        from_s, until_s, cm = (query_number(request, key) for key in ("from", "until", "cm"))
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


def described_stay(header: Header) -> dict[str, Any]:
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
        "stay": described_stay(bed.stay.header),
    }


def query_number(request: web.Request, key: str) -> float | None:
    if key not in request.query:
        return None
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(request.query[key])):
            return number
    raise InputError(f"`{key}` must be a number.")
