"""Every request passes here: its host and origin are checked, and then its password or session."""

from __future__ import annotations

import base64
import time

from aiohttp import web
from aiohttp.typedefs import Handler

from streamfecg.dashboard.access import Access
from streamfecg.dashboard.api import json_body
from streamfecg.dashboard.login import SESSION_S, Login

_OPEN_ROUTES = ("/", "/{name}", "/health", "/login")  # the page's own files, which hold no data, and a count of beds


class Gate:
    def __init__(self, access: Access, login: Login | None, port: int) -> None:
        self._access, self._login = access, login
        self._cookie = f"streamfecg-{port}"  # browsers share a host's cookies between its ports

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/login", self._log_in), web.post("/logout", self._log_out), web.post("/session", self._renew)]

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        headers, resource = request.headers, request.match_info.route.resource
        writes = request.method not in ("GET", "HEAD")
        if refusal := self._access.refusal(headers.get("Host", ""), headers.get("Origin"), writes):
            raise web.HTTPForbidden(text=refusal)
        if resource is None or resource.canonical not in _OPEN_ROUTES:
            # An image on another site names no origin. It could read nothing, but it could keep the printer busy.
            if headers.get("Sec-Fetch-Site") == "cross-site" and headers.get("Sec-Fetch-Dest") != "document":
                raise web.HTTPForbidden(text="Pages from other origins may not use the dashboard.")
            if not self.lets_in(request):
                # A browser would answer the challenge with a box of its own.
                challenge = (
                    {}
                    if "Origin" in headers or "Sec-Fetch-Site" in headers
                    else {"WWW-Authenticate": 'Basic realm="streamfecg"'}
                )
                raise web.HTTPUnauthorized(text="Log in first.", headers=challenge)
        return await handler(request)

    def lets_in(self, request: web.Request) -> bool:
        """A browser shows its session, and a program the password, with any user name."""
        if not self._login or self._login.knows(request.cookies.get(self._cookie, ""), time.time()):
            return True
        scheme, _, coded = request.headers.get("Authorization", "").partition(" ")
        try:
            password = base64.b64decode(coded).decode().partition(":")[2]
        except ValueError:
            return False
        return scheme.lower() == "basic" and self._attempt(self._login, request, password)

    async def _log_in(self, request: web.Request) -> web.Response:
        password = (await json_body(request)).get("password")
        if self._login and not (isinstance(password, str) and self._attempt(self._login, request, password)):
            raise web.HTTPUnauthorized(text="That is not the password.")
        return await self._renew(request)

    async def _renew(self, request: web.Request) -> web.Response:
        response = web.json_response({"login": self._login is not None})
        if self._login:
            secure = request.headers["Origin"].lower().startswith("https:")  # also behind a proxy
            session = self._login.session(time.time())
            response.set_cookie(
                self._cookie, session, max_age=SESSION_S, httponly=True, samesite="Strict", secure=secure
            )
        return response

    async def _log_out(self, _: web.Request) -> web.Response:
        response = web.json_response({})
        response.del_cookie(self._cookie)
        return response

    def _attempt(self, login: Login, request: web.Request, password: str) -> bool:
        address, now = request.remote or "", time.monotonic()
        if wait_s := login.wait_s(address, now):
            text = f"Too many wrong passwords. Try again in {wait_s} s."
            raise web.HTTPTooManyRequests(text=text, headers={"Retry-After": str(wait_s)})
        return login.attempt(password, address, now)
