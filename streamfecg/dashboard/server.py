"""Reads the engines' messages into a ward, and serves it to browsers. One thread does both."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from aiohttp import WSCloseCode, WSMsgType, web
from aiohttp.typedefs import Handler

from streamfecg.dashboard.access import DEFAULT_HOST, Access, listen
from streamfecg.dashboard.state import fields
from streamfecg.dashboard.state.bed import STALE_S
from streamfecg.dashboard.state.ward import WardState
from streamfecg.dashboard.viewer import Viewer
from streamfecg.wire.subscriber import Subscriber

STATIC = Path(__file__).parent / "static"
WARD_FRAME_S = 0.25
BED_FRAME_S = 0.1
_POLL_S = 0.02  # the wait when no message is there, and the longest stretch of reading when many are
_IDLE_BROWSER_S = 60.0
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def serve(
    endpoints: Sequence[str],
    *,
    announce: Callable[[str], None],
    host: str = DEFAULT_HOST,
    port: int | None = None,
    allowed_hosts: Sequence[str] = (),
    key: str | None = None,
    server_keys: Sequence[str] = (),
    until_stdin_closes: bool = False,
) -> None:
    """Gives the page's address to `announce`, and runs until SIGINT or SIGTERM."""
    access = Access(host, allowed_hosts)
    with (
        Subscriber(endpoints, key=key, server_keys=server_keys, stale_s=STALE_S) as subscriber,
        listen(host, port) as listener,
        contextlib.suppress(KeyboardInterrupt),
    ):
        url = f"http://{access.name}:{listener.getsockname()[1]}/"
        asyncio.run(_Server(subscriber, access).run(listener, lambda: announce(url), until_stdin_closes))


class _Server:
    def __init__(self, subscriber: Subscriber, access: Access) -> None:
        self._subscriber, self._access = subscriber, access
        self._ward = WardState()
        self._files = {path.name: path for path in STATIC.iterdir() if path.suffix in _TYPES}
        self._browsers: set[web.WebSocketResponse] = set()
        self._stopping = threading.Event()

    async def run(self, listener: socket.socket, started: Callable[[], None], until_stdin_closes: bool) -> None:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            if refusal := self._access.refusal(request.headers.get("Host", ""), request.headers.get("Origin")):
                raise web.HTTPForbidden(text=refusal)
            return await handler(request)

        app = web.Application(middlewares=[guard])
        app.add_routes([web.get("/health", self._health), web.get("/live", self._live)])
        app.add_routes([web.get("/", self._file), web.get("/{name}", self._file)])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        signal.signal(signal.SIGTERM, lambda *_: self._stopping.set())
        if until_stdin_closes:
            threading.Thread(target=self._stop_with_stdin, daemon=True).start()
        try:
            await web.SockSite(runner, listener).start()
            started()
            await self._read_engines()
        finally:
            farewells = asyncio.gather(*(each.close(code=WSCloseCode.GOING_AWAY) for each in self._browsers))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(farewells, 0.2)
            await runner.cleanup()

    def _stop_with_stdin(self) -> None:
        while os.read(sys.stdin.fileno(), 1024):
            pass
        if self._browsers:
            time.sleep(WARD_FRAME_S + 0.1)  # for them to learn that the run has ended
        self._stopping.set()

    async def _read_engines(self) -> None:
        reviewed = 0.0
        while not self._stopping.is_set():
            began, drained = time.monotonic(), False
            while not drained and (now := time.monotonic()) - began < _POLL_S:
                malformed = self._subscriber.malformed
                if message := self._subscriber.receive(0):
                    self._ward.hear(message, now)
                else:
                    drained = self._subscriber.malformed == malformed
            if began - reviewed > BED_FRAME_S:
                self._ward.review(reviewed := time.monotonic())
            await asyncio.sleep(_POLL_S if drained else 0)

    async def _file(self, request: web.Request) -> web.Response:
        path = self._files.get(request.match_info.get("name", "index.html"))
        if path is None:
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8", headers=_HEADERS)

    async def _health(self, _: web.Request) -> web.Response:
        links = [bed.link(time.monotonic()) for bed in self._ward.shown().values()]
        return web.json_response({"status": "ok", "beds": len(links), "live": links.count("live")}, headers=_HEADERS)

    async def _live(self, request: web.Request) -> web.WebSocketResponse:
        browser = web.WebSocketResponse(receive_timeout=_IDLE_BROWSER_S, compress=False, max_msg_size=1 << 20)
        await browser.prepare(request)
        self._browsers.add(browser)
        viewer, sent = Viewer(self._ward), 0.0
        try:
            with contextlib.suppress(ConnectionError, TimeoutError, json.JSONDecodeError):
                while (message := await browser.receive()).type is WSMsgType.TEXT:
                    viewer.ask(fields.mapped(message.json()), time.monotonic())
                    # The pace is set here because a browser slows the timers of a hidden tab, which must still sound.
                    await asyncio.sleep(sent + (BED_FRAME_S if viewer.watched else WARD_FRAME_S) - time.monotonic())
                    sent = time.monotonic()
                    await browser.send_str(json.dumps(viewer.frame(sent), separators=(",", ":"), allow_nan=False))
        finally:
            self._browsers.discard(browser)
        return browser
