"""What programs read, what people change, and who may do either: on the real process."""

import base64
import json
import os
import re
import resource
import shutil
import ssl
import subprocess
import sys
from urllib.parse import quote

import pytest
from dashboard_kit import PATIENCE_S, ScriptedEngine, beds_of, command, dashboard, fetch, until
from live_rigs import steady_pipeline
from printed import needs_poppler, pages

from streamfecg.analysis.results import ResultWriter
from streamfecg.dashboard.access import Access
from streamfecg.dashboard.login import ALL_ATTEMPTS, ATTEMPTS, ATTEMPTS_S, SESSION_S, Login
from streamfecg.events import Notice

ODD_NAME = '../a/b "c"\n%2F?#é{}'


@pytest.fixture(scope="module")
def url():
    with (
        ScriptedEngine({ODD_NAME: (140.0, 80.0), "shared": (130.0, 80.0), "own": (135.0, 80.0)}) as first,
        ScriptedEngine({"shared": (120.0, 80.0)}) as second,
        dashboard(first.endpoint, second.endpoint) as process,
    ):
        until(lambda: [bool(bed["fhr_bpm"]) for bed in json.loads(fetch(process.url, "/api/beds").body)] == [True] * 4)
        yield process.url


def stay_path(url, bed, what):
    return f"/api/stays/{beds_of(url)[bed]['stay']['id']}/{what}"


def test_after_a_kill_the_file_is_what_the_engine_sent_and_an_alarm_from_meanwhile_waits(tmp_path):
    engine = ScriptedEngine({"a/b": (140.0, 80.0)})
    engine.fields["a/b"] = {"fhr2_bpm": 101.125, "state2": "tracking"}

    def rates(_, time_s):
        return None if time_s % 50 < 5 else 120 + time_s / 7, 80 + time_s / 300, {"quality": time_s % 1}

    def skip_ahead():
        goal_s = engine.time_s + 300
        engine.skip_ahead(300, rates)
        until(lambda: engine.time_s >= goal_s)

    with engine:
        with dashboard(engine.endpoint, "--store", tmp_path / "store") as process:
            skip_ahead()
            until(lambda: beds_of(process.url))
            order = {"label": "AB 1", "weeks": 40, "keep": True}
            stay = json.loads(fetch(process.url, stay_path(process.url, "a/b", "admit"), order).body)
        engine.send(
            "a/b", Notice(310, 310, "patient", "low_fhr", "start"), Notice(400, 400, "patient", "low_fhr", "end")
        )
        skip_ahead()
        with dashboard(engine.endpoint, "--store", tmp_path / "store") as process:
            bed = until(
                lambda: (
                    (bed := beds_of(process.url)["a/b"])["fhr_bpm"] and bed["alarms"] and not bed["catching_up"] and bed
                )
            )
            lines = fetch(process.url, "/api/beds/a/b/rates.csv").body.decode().splitlines()
    writer = ResultWriter(tmp_path / "sent", {"fetuses": 2})
    writer.write(engine.sent["a/b"])
    writer.abandon()
    assert len(lines) > 2400 and lines == (tmp_path / "sent" / "fhr.csv").read_text().splitlines()[: len(lines)]
    assert bed["stay"] == stay and stay["label"] == "AB 1"
    assert [(each["name"], each["ended"], each["acknowledged"]) for each in bed["alarms"]] == [("low_fhr", True, False)]


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of another process's files")
def test_on_a_full_disk_the_live_view_goes_on(tmp_path):
    with (
        ScriptedEngine({"bed": (140.0, 80.0)}) as engine,
        dashboard(engine.endpoint, "--store", tmp_path, stderr=subprocess.PIPE) as process,
    ):
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        assert "Nothing is being saved" in process.stderr.readline()
        engine.bpm["bed"] = (150.0, 80.0)
        until(lambda: beds_of(process.url)["bed"]["fhr_bpm"] == 150)
        assert b",150.00," in fetch(process.url, "/api/beds/bed/rates.csv").body


def test_run_keeps_a_replay_to_its_last_rate_and_demo_keeps_nothing(tmp_path):
    environment = os.environ | {"XDG_DATA_HOME": str(tmp_path / "data")}
    options = ["--pipeline", steady_pipeline(tmp_path), "--port", "0", "--publish", "tcp://127.0.0.1:*", "--quiet"]
    with command("demo", *options, "--duration", "0.1", env=environment) as demo:
        assert demo.stdout.readline().startswith("Dashboard: http://")  # before the warm-up
        assert demo.wait(PATIENCE_S) == 0
    assert not (tmp_path / "data").exists()
    with command("run", "sim", "--dashboard", *options, "--duration", "200", "--speed", "1e6", env=environment) as run:
        assert run.wait(PATIENCE_S) == 0
    with dashboard(f"ipc://{tmp_path}/none", env=environment) as process:
        (stay,) = json.loads(fetch(process.url, "/api/stays").body)
        lines = fetch(process.url, f"/api/stays/{stay['id']}/rates.csv").body.splitlines()
    assert (len(lines), lines[-1]) == (801, b"199.750000,140.00,80.00,1.000")


def test_any_name_has_its_file_and_a_shared_name_is_never_guessed_at(url):
    response = fetch(url, f"/api/beds/{quote(ODD_NAME, safe='')}/rates.csv")
    assert response.body.startswith(b"time_s,fhr_bpm,mhr_bpm,quality\n0.250000,140.00,80.00,0.999\n")
    assert re.fullmatch(r'attachment; filename="ctg-a-b-c-2F-[\d-]+\.csv"', response.headers["Content-Disposition"])
    assert [fetch(url, f"/api/beds/{name}/rates.csv").status for name in ("nobody", "shared")] == [404, 409]
    for bed in json.loads(fetch(url, "/api/beds").body):
        path = f"/api/beds/{quote(bed['name'], safe='')}/rates.csv?at={bed['endpoint']}"
        assert f",{bed['fhr_bpm']:.2f},".encode() in fetch(url, path).body


@pytest.mark.parametrize("origin", [None, "null", "http://other.example", "http://127.0.0.1:1"])
def test_nothing_is_changed_for_another_origin(url, origin):
    paths = [stay_path(url, "own", action) for action in ("admit", "discharge", "mark", "note", "acknowledge")]
    for path in (*paths, "/api/store/acknowledge", "/login", "/logout", "/session"):
        assert fetch(url, path, {"label": "x", "text": "x", "alarms": []}, Origin=origin).status == 403


@pytest.mark.parametrize(
    ("action", "body", "status"),
    [
        ("note", {"text": "x" * 501}, 400),
        ("note", {"text": " \0\n\u202e"}, 400),
        ("note", {"text": ["x"]}, 400),
        ("note", {"text": "x" * 40_000}, 413),
        ("note", b"[" * 5000, 400),
        ("note", b"\xff", 400),
        ("admit", {"label": "x" * 61}, 400),
        ("admit", {"label": "x", "weeks": 400}, 400),
        ("admit", b'{"label": "x", "weeks": NaN}', 400),
        ("acknowledge", {"alarms": 1}, 400),
    ],
    ids=range(10),
)
def test_a_bad_request_changes_nothing(url, action, body, status):
    before = beds_of(url)["own"]["stay"]
    assert fetch(url, stay_path(url, "own", action), body).status == status
    assert beds_of(url)["own"]["stay"] == before


def test_a_page_that_is_behind_cannot_act_on_the_next_patient(url):
    note, discharge = (stay_path(url, "own", action) for action in ("note", "discharge"))
    assert fetch(url, discharge, {}).status == 200
    assert [fetch(url, path, {"text": "Hers"}).status for path in (note, discharge)] == [409, 409]


@needs_poppler
def test_a_part_is_printed_and_its_text_stays_text(url, tmp_path):
    label = r"=1+1 $\frac{a$ <b>"
    fetch(url, stay_path(url, ODD_NAME, "admit"), {"label": f"{label}\ud800\n", "keep": True})
    assert beds_of(url)[ODD_NAME]["stay"]["label"] == label
    path = stay_path(url, ODD_NAME, "report.pdf")
    assert [fetch(url, f"{path}?{query}").status for query in ("cm=4", "from=nan", "until=5")] == [400] * 3
    (tmp_path / "part.pdf").write_bytes(fetch(url, f"{path}?from=5&cm=2").body)
    sheets = pages(tmp_path / "part.pdf")
    assert sheets and all(label in sheet for sheet in sheets) and "2 cm/min" in " ".join(sheets)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_with_a_password_and_tls_the_beds_are_shown_only_to_who_knows_it(tmp_path):
    def basic(password):
        return {"Authorization": f"Basic {base64.b64encode(f'anyone:{password}'.encode()).decode()}"}

    certificate, key, file = (tmp_path / name for name in ("cert.pem", "key.pem", "password"))
    making = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(["openssl", *making.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    file.write_bytes("pass:wörd 1\r\n".encode())
    tls = ssl.create_default_context(cafile=certificate)
    options = ["--password-file", file, "--tls-cert", certificate, "--tls-key", key]
    with dashboard(f"ipc://{tmp_path}/none", *options) as process:

        def ask(path, body=None, **headers):
            return fetch(process.url, path, body, tls, **headers)

        assert process.url.startswith("https://")
        closed = ["/", "/live", "/api/beds", "/api/beds/a/rates.csv", "/api/stays", "/api/stays/a/report.pdf"]
        assert {ask(path).status for path in closed} | {
            ask(path, {}).status for path in ("/api/stays/a/mark", "/session")
        } == {401}
        assert (ask("/health").status, ask("/api/beds", **basic("pass:wörd 1")).status) == (200, 200)
        cookie = ask("/login", {"password": "pass:wörd 1"}).headers["Set-Cookie"]
        assert all(flag in cookie for flag in ("HttpOnly", "Secure", "SameSite=Strict"))
        assert ask("/api/beds", Cookie=cookie.split(";")[0].replace("=", "=9")).status == 401
        assert [ask("/api/beds", **basic("a guess")).status for _ in range(ATTEMPTS + 1)] == [401] * ATTEMPTS + [429]
        assert ask("/login", {"password": "pass:wörd 1"}).status == 429
        assert ask("/api/beds", Cookie=cookie.split(";")[0]).status == 200


def test_attempts_are_limited_for_a_while_and_a_session_ends_with_its_time_or_its_password():
    login = Login("password", b"secret")
    for k in range(ALL_ATTEMPTS):
        assert login.attempt("password", "the desk", 0) and not login.attempt("guess", f"address {k}", 0)
    assert not login.attempt("password", "the desk", ATTEMPTS_S - 1) and login.attempt(
        "password", "the desk", ATTEMPTS_S
    )
    session = login.session(1000)
    assert Login("password", b"secret").knows(session, 999 + SESSION_S) and not login.knows(session, 1000 + SESSION_S)
    assert not any(Login(*other).knows(session, 1000) for other in (("another", b"secret"), ("password", b"other")))
    assert not any(login.knows(forged, 0) for forged in ("", ".", "é.é", session[:-1]))


@pytest.mark.parametrize(("password", "tls"), [(False, False), (True, False), (True, True)])
def test_beyond_loopback_it_warns_of_what_is_lacking(password, tls, caplog):
    Access("127.0.0.1", []).warn_if_exposed(password, tls)
    assert not caplog.text
    Access("0.0.0.0", ["ward.example"]).warn_if_exposed(password, tls)
    assert ("--password-file" in caplog.text, "--tls-cert" in caplog.text) == (not password, not tls)
