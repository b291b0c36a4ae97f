"""Serves the station to browsers. One thread does that and reads the engines."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import signal
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Protocol

from aiohttp import WSCloseCode, WSMsgType, web
from aiohttp.typedefs import Handler

from streamfecg.dashboard.access import Access, listen, tls_context
from streamfecg.dashboard.actions import Actions
from streamfecg.dashboard.api import Api
from streamfecg.dashboard.gate import Gate
from streamfecg.dashboard.login import Login, read_password
from streamfecg.dashboard.settings import Settings
from streamfecg.dashboard.state.bed import STALE_S
from streamfecg.dashboard.state.ward import WardState
from streamfecg.dashboard.station import ALWAYS_KINDS, Station
from streamfecg.dashboard.store import Store
from streamfecg.dashboard.viewer import Viewer
from streamfecg.errors import InputError
from streamfecg.wire.subscriber import Subscriber

STATIC = Path(__file__).parent / "static"
WARD_FRAME_S = 0.25
BED_FRAME_S = 0.1
MAX_REQUEST_BYTES = 32_768
MAX_BROWSERS = 100
_IDLE_BROWSER_S = 60.0
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Shown(Protocol):
    """What the pages show: a Station, or a recording."""

    ward: WardState
    secret: bytes  # signs the log-ins

    async def step(self) -> object: ...
    async def finish(self) -> None: ...
    def watch(self, keys: Collection[str]) -> None: ...
    def summary(self, now: float) -> dict[str, Any]: ...


class Site:
    """Takes the port and checks the settings at once, so that a mistake shows before anything slow is opened."""

    def __init__(self, settings: Settings) -> None:
        self._access = Access(settings.host, settings.allowed_hosts)
        self._tls = tls_context(settings.tls_cert, settings.tls_key)
        self._password = None if settings.password_file is None else read_password(settings.password_file)
        self._listener = listen(settings.host, settings.port)
        self._access.warn_if_exposed(self._password is not None, self._tls is not None)

    def serve(
        self,
        shown: Shown,
        routes: list[web.RouteDef],
        announce: Callable[[str], None],
        until_stdin_closes: bool = False,
    ) -> None:
        """Gives the page's address to `announce`, and runs until SIGINT or SIGTERM."""
        port = self._listener.getsockname()[1]
        gate = Gate(self._access, Login(self._password, shown.secret) if self._password else None, port)
        url = f"{'https' if self._tls else 'http'}://{self._access.name}:{port}/"
        server = _Server(shown, gate, routes)
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(server.run(self._listener, self._tls, lambda: announce(url), until_stdin_closes))

    def close(self) -> None:
        self._listener.close()


def serve(settings: Settings, announce: Callable[[str], None], until_stdin_closes: bool = False) -> None:
    """The live dashboard."""
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        keys: dict[str, Any] = {"key": settings.key, "server_keys": settings.server_keys}
        subscriber = stack.enter_context(Subscriber(settings.endpoints, kinds=ALWAYS_KINDS, stale_s=STALE_S, **keys))
        site = stack.enter_context(contextlib.closing(Site(settings)))
        store = None
        if settings.store is not None:
            engines = [settings.own_engine] if settings.own_engine else subscriber.endpoints
            store = stack.enter_context(Store(Path(settings.store), engines, settings.keep_days))
        station = Station(subscriber, store, settings.own_engine)
        stack.callback(station.save)
        routes = [*Api(station.ward, store).routes(), *Actions(station).routes()]
        site.serve(station, routes, announce, until_stdin_closes)


class _Server:
    def __init__(self, station: Shown, gate: Gate, routes: list[web.RouteDef]) -> None:
        self._station, self._gate, self._routes = station, gate, routes
        self._files = {path.name: path for path in STATIC.iterdir() if path.suffix in _TYPES}
        self._browsers: dict[web.WebSocketResponse, Viewer] = {}
        self._stopping = threading.Event()
        self._engine_waits = False  # it has ended its run in order, and still answers

    async def run(
        self, listener: socket.socket, tls: ssl.SSLContext | None, started: Callable[[], None], until_stdin_closes: bool
    ) -> None:
        app = web.Application(middlewares=[_refusing, self._gate.guard], client_max_size=MAX_REQUEST_BYTES)
        app.on_response_prepare.append(_add_headers)
        app.add_routes([web.get("/health", self._health), web.get("/live", self._live)])
        app.add_routes([*self._gate.routes(), *self._routes])
        app.add_routes([web.get("/", self._file), web.get("/{name}", self._file)])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        signal.signal(signal.SIGTERM, lambda *_: self._stopping.set())
        if until_stdin_closes:
            threading.Thread(target=self._stop_with_stdin, daemon=True).start()
        try:
            await web.SockSite(runner, listener, ssl_context=tls).start()
            started()
            while not self._stopping.is_set():
                self._station.watch({viewer.watched for viewer in self._browsers.values()})
                await self._station.step()
            if self._engine_waits:
                await self._station.finish()
        finally:
            farewells = asyncio.gather(*(each.close(code=WSCloseCode.GOING_AWAY) for each in self._browsers))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(farewells, 0.2)
            await runner.cleanup()

    def _stop_with_stdin(self) -> None:
        while os.read(sys.stdin.fileno(), 1024):
            self._engine_waits = True
        if self._browsers:
            time.sleep(WARD_FRAME_S + 0.1)  # for them to learn that the run has ended
        self._stopping.set()

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        shut_out = name == "index.html" and not self._gate.lets_in(request)
        path = self._files.get("login.html" if shut_out else name)
        if path is None:
            raise web.HTTPNotFound
        status = 401 if shut_out else 200
        return web.Response(body=path.read_bytes(), status=status, content_type=_TYPES[path.suffix], charset="utf-8")

    async def _health(self, _: web.Request) -> web.Response:
        links = [bed.link(time.monotonic()) for bed in self._station.ward.beds.values()]
        return web.json_response({"status": "ok", "beds": len(links), "live": links.count("live")})

    async def _live(self, request: web.Request) -> web.WebSocketResponse:
        if len(self._browsers) >= MAX_BROWSERS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_BROWSERS} pages are open already.")
        browser = web.WebSocketResponse(receive_timeout=_IDLE_BROWSER_S, compress=False, max_msg_size=MAX_REQUEST_BYTES)
        await browser.prepare(request)
        viewer, sent = Viewer(self._station.ward), 0.0
        self._browsers[browser] = viewer
        try:
            with contextlib.suppress(ConnectionError, TimeoutError, json.JSONDecodeError, RecursionError):
                while (message := await browser.receive()).type is WSMsgType.TEXT:
                    viewer.ask(message.json())
                    # The pace is set here because a browser slows the timers of a hidden tab, which must still sound.
                    await asyncio.sleep(sent + (BED_FRAME_S if viewer.watched else WARD_FRAME_S) - time.monotonic())
                    sent = time.monotonic()
                    frame = viewer.frame(sent) | self._station.summary(sent)
                    await browser.send_str(json.dumps(frame, separators=(",", ":"), allow_nan=False))
        finally:
            del self._browsers[browser]
        return browser


@web.middleware
async def _refusing(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        raise web.HTTPBadRequest(text=str(error)) from error


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
