"""The dashboard's process, over real sockets."""

import asyncio
import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import sys

import aiohttp
import pytest
from dashboard_kit import PATIENCE_S, ScriptedEngine, dashboard, fetch, until

from streamfecg.cli import main
from streamfecg.dashboard import access
from streamfecg.dashboard.process import start_dashboard
from streamfecg.dashboard.settings import Settings
from streamfecg.errors import InputError
from streamfecg.events import Beat


@pytest.fixture(scope="module")
def engine():
    with ScriptedEngine({"bed": (140.0, 80.0)}) as running:
        yield running


@pytest.fixture(scope="module")
def url(engine):
    with dashboard(engine.endpoint, "--allow-host", "Ward.example") as process:
        until(lambda: health(process.url)["live"])
        yield process.url


def get(url, path="/", **headers):
    response = fetch(url, path, **headers)
    return response.status, response.body


def health(url):
    return json.loads(get(url, "/health")[1])


def talk(url, conversation, **options):
    async def run():
        async with aiohttp.ClientSession() as session, session.ws_connect(f"{url}live", **options) as connection:
            return await conversation(connection)

    return asyncio.run(run())


async def one_frame(connection):
    await connection.send_json({})
    return await connection.receive_json(timeout=PATIENCE_S)


def test_it_serves_the_page_and_nothing_else(url):
    assert url.startswith("http://127.0.0.1:")
    assert b"not a certified medical device" in get(url)[1]
    assert get(url, "/main.js")[0] == 200
    assert [get(url, path)[0] for path in ("/server.py", "/../server.py", "/..%2Fserver.py")] == [404] * 3
    assert until(lambda: health(url) == {"status": "ok", "beds": 1, "live": 1})


@pytest.mark.parametrize("path", ["/", "/health", "/main.js"])
def test_only_listed_host_names_are_answered(url, path):
    for host in ("localhost:1234", "[::1]:1234", "ward.example", "WARD.example:443"):
        assert get(url, path, Host=host)[0] == 200
    for host in ("other.example", "localhost.other.example", "ward.example@other.example", ""):
        assert get(url, path, Host=host)[0] == 403


def test_only_the_page_s_own_origin_gets_data(url):
    assert talk(url, one_frame, origin=url.rstrip("/"))["beds"][0]["name"] == "bed"
    for origin in ("http://other.example", "http://127.0.0.1:1", "null"):
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            talk(url, one_frame, origin=origin)


def test_nothing_queues_for_a_browser_that_does_not_ask(url, engine):
    async def dawdle(connection):
        first = (await one_frame(connection))["beds"][0]["now_s"]
        with pytest.raises(TimeoutError):
            await connection.receive(timeout=0.6)
        await asyncio.to_thread(until, lambda: talk(url, one_frame)["beds"][0]["now_s"] > first + 0.5)
        return (await one_frame(connection))["beds"][0]["now_s"] - first

    assert talk(url, dawdle) > 0.5


def test_traces_are_subscribed_to_only_while_a_page_shows_their_bed():
    async def watch(connection):
        await connection.send_json({"bed": f"{engine.endpoint} b"})
        await connection.receive_json(timeout=PATIENCE_S)
        await asyncio.to_thread(until, lambda: engine.wanted("wave") == engine.wanted("beat") == {"b"})
        engine.send("b", Beat(1.0, 1.0, "fetal", 1.0))
        for _ in range(10 * PATIENCE_S):
            await connection.send_json({"bed": f"{engine.endpoint} b"})
            if beats := (await connection.receive_json(timeout=PATIENCE_S))["beds"][0]["traces"]["beats"]:
                return beats

    with ScriptedEngine({"a": (140.0, 80.0), "b": (140.0, 80.0)}) as engine, dashboard(engine.endpoint) as server:
        until(lambda: health(server.url)["live"] == 2)
        assert engine.wanted("wave") == set()
        for _ in range(2):  # the second look finds nothing left from the first
            assert len(talk(server.url, watch)) == 1
            until(lambda: engine.wanted("wave") == set())


def test_a_garbled_request_closes_only_its_own_connection(url):
    async def garble(connection):
        await connection.send_str("{")
        return (await connection.receive(timeout=PATIENCE_S)).type

    assert talk(url, garble) is aiohttp.WSMsgType.CLOSE
    assert talk(url, one_frame)["beds"]


def test_it_reads_an_encrypted_engine_and_stops_on_sigterm(tmp_path):
    for name in ("engine", "desk"):
        assert main(["keygen", str(tmp_path / name)]) == 0
    keys = ["--key", str(tmp_path / "desk.key_secret"), "--server-key", str(tmp_path / "engine.key")]
    with (
        ScriptedEngine(
            {"far": (140.0, 80.0)}, key=tmp_path / "engine.key_secret", allow=[tmp_path / "desk.key"]
        ) as far,
        dashboard(far.endpoint, *keys) as process,
    ):
        until(lambda: health(process.url)["live"])
        process.send_signal(signal.SIGTERM)
        assert process.wait(PATIENCE_S) == 0


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (["--host", "0.0.0.0"], "--allow-host"),
        (["--allow-host", "*"], "one host name"),
        (["--allow-host", "ward.example:80"], "no port"),
        (["--key", "desk.key_secret"], "--server-key"),
        (["--password-file", "nowhere"], "cannot read a password from nowhere"),
        (["--password-file", os.devnull], "8 to 200 characters"),
        (["--tls-key", "key.pem"], "--tls-cert"),
        (["--tls-cert", "nowhere"], "cannot read nowhere"),
        (["--tls-cert", __file__], "PEM"),
        (["nonsense"], "tcp://HOST:PORT"),
    ],
)
def test_a_wrong_call_names_the_remedy(engine, options, remedy, capsys):
    assert main(["dashboard", engine.endpoint, *options, "--port", "0"]) == 2
    assert remedy in capsys.readouterr().err


def test_a_taken_port_is_an_error_only_if_it_was_asked_for(engine, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"port {port} is in use"):
            start_dashboard(Settings([engine.endpoint], port))
        monkeypatch.setattr(access, "DEFAULT_PORT", port)
        with access.listen("127.0.0.1", None) as other:
            assert other.getsockname()[1] != port


def test_a_child_that_is_killed_comes_back_at_its_address_with_the_whole_stay(tmp_path, caplog):
    def times_s():
        with contextlib.suppress(OSError, http.client.HTTPException):
            return [float(row.split(b",")[0]) for row in get(page.url, "/api/beds/bed/rates.csv")[1].splitlines()[1:]]

    with ScriptedEngine({"bed": (140.0, 80.0)}) as engine:
        page = start_dashboard(Settings([engine.endpoint], port=0, store=str(tmp_path), own_engine="run bed"))
        try:
            until(times_s)
            page._process.kill()
            until(lambda: "has died" in caplog.text)
            count = len(engine.sent["bed"]) + 4
            until(lambda: (times_s() or [])[:count] == [(k + 1) / 4 for k in range(count)])
        finally:
            page.stop(lambda: None)
    assert times_s() is None


def test_the_child_dies_with_its_parent(engine):
    script = (
        "import time; from streamfecg.dashboard.process import Settings, start_dashboard;"
        f"page = start_dashboard(Settings([{engine.endpoint!r}], 0)); print(page.url, flush=True);"
        f"time.sleep({PATIENCE_S})"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as parent:
        try:
            url = parent.stdout.readline().decode().strip()
            until(lambda: health(url)["live"])
        finally:
            parent.kill()
        # The child shares this pipe, which therefore ends only when both have gone.
        assert parent.communicate(timeout=PATIENCE_S)[1] == b""
