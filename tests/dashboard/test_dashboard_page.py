"""The page, in headless Chromium."""

import re
import signal
import statistics
from urllib.parse import urlsplit

import pytest
from dashboard_kit import CHROMIUM, CHROMIUM_FLAGS, PATIENCE_S, ScriptedEngine, command, dashboard, until

from streamfecg.events import Notice

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=1000 * PATIENCE_S)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no `chromium` on PATH")

RATE = re.compile(r"^\d+$")
# For each column of a canvas, the mean row of the pixels that have a trace's hue; null without any.
INK = """([id, trace]) => {
    const canvas = document.getElementById(id), {width, height} = canvas;
    const matches = {
        fetal: (red, green, blue) => green > red + 25 && green > blue + 12,
        maternal: (red, green, blue) => red > green + 25 && blue > green + 50,
        fetal2: (red, green, blue) => blue > red + 110 && green > red + 60,
        raw: (red, green, blue) => red > 180 && Math.abs(blue - red) < 35,
    }[trace];
    const copy = new OffscreenCanvas(width, height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const {data} = copy.getImageData(0, 0, width, height);
    return Array.from({length: width}, (_, x) => {
        let sum = 0, count = 0;
        for (let y = 0, at = 4 * x; y < height; y++, at += 4 * width) {
            if (data[at + 3] > 100 && matches(data[at], data[at + 1], data[at + 2])) sum += y, count++;
        }
        return count ? sum / count : null;
    });
}"""
HEAR_TONES = """
    window.tones = [];
    const start = OscillatorNode.prototype.start;
    OscillatorNode.prototype.start = function (when) { tones.push(this.frequency.value); start.call(this, when); };
"""
SEE_TEXTS = """
    window.texts = new Set();
    const fillText = CanvasRenderingContext2D.prototype.fillText;
    CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
        texts.add(text);
        fillText.call(this, text, x, y);
    };
"""


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=CHROMIUM, args=CHROMIUM_FLAGS)
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """Fails the test on a script error, or on a request to any other machine."""
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.set_default_timeout(1000 * PATIENCE_S)
    errors, hosts = [], set()
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    yield page
    page.close()
    assert not errors
    assert hosts == {"127.0.0.1"}


def ink(page, canvas="strip", trace="fetal"):
    return {x: y for x, y in enumerate(page.evaluate(INK, [canvas, trace])) if y is not None}


def alarm(engine, category, name, state, text="", heart=None):
    return Notice(engine.time_s, engine.time_s, category, name, state, text=text, heart=heart)


def test_a_replay_is_shown_and_its_engine_is_killed_and_restarted(page, tmp_path_factory):
    endpoint = f"ipc://{tmp_path_factory.mktemp('wire')}/engine"
    engine = ["run", "sim", "--publish", endpoint, "--bed", "Room 4", "--speed", "8", "--wait-for-subscriber"]
    with dashboard(endpoint) as server:
        page.goto(server.url)
        expect(page.locator("#nothing")).to_have_text("Waiting for an engine")
        with command(*engine):
            expect(page.locator("#fhr")).to_have_text(re.compile(r"^1[2-6]\d$"), timeout=400_000)  # it may compile
            expect(page.locator("#mhr")).to_have_text(re.compile(r"^[7-9]\d$"))
            expect(page.locator("#title")).to_have_text("Room 4")
            expect(page.locator("#subtitle")).to_contain_text("Replay at 8 ×")
            expect(page.locator("#leads button")).to_have_text([re.compile("^✓")] * 4)
            expect(page.locator("#maternal-average b").first).to_have_text(RATE)
            for trace in ("raw", "maternal", "fetal"):
                until(lambda trace=trace: len(ink(page, "sweep", trace)) > 400)
            until(lambda: len(ink(page)) > 10)

        expect(page.locator("#alarms")).to_contain_text("The engine does not answer")
        expect(page.locator(".vital .rate:visible")).to_have_text(["?", "?"])
        expect(page.locator("#averages b:visible")).to_have_text(["?"] * 4)
        expect(page.locator("#strip-note")).to_contain_text("Not live")
        until(lambda: not ink(page, "sweep"))
        before = ink(page)

        with command(*engine):
            expect(page.locator("#fhr")).to_have_text(RATE)
            expect(page.locator("#alarms")).to_have_text("No alarms")
            expect(page.locator("#events")).to_contain_text("The engine restarted")
            until(lambda: len(ink(page)) > len(before) + 3)
            assert min(ink(page)) < min(before)  # the old trace has moved on, not gone


def test_the_strip_is_true_to_scale_scrolls_back_and_survives_a_reload(page):
    def rates(_, time_s):  # an hour at 130 bpm, with two early minutes at 90 and a late one at 170
        return (90.0 if 600 <= time_s < 720 else 170.0 if 3420 <= time_s < 3480 else 130.0), None

    def step():
        """The width and the height of the step to 170, which at 1 cm/min are 1 cm and 2 cm."""
        trace = ink(page)
        level = sorted(trace.values())[len(trace) // 2] if len(trace) > 500 else 0
        raised = sorted(level - y for y in trace.values() if y < level - 10)
        return raised and (len(raised), raised[len(raised) // 2])

    with ScriptedEngine({"bed": (130.0, None)}) as engine, dashboard(engine.endpoint) as server:
        page.goto(server.url)
        expect(page.locator("#fhr")).to_have_text("130")
        for _ in range(4):
            goal_s = engine.time_s + 900
            engine.skip_ahead(900, rates)
            until(lambda goal_s=goal_s: engine.time_s >= goal_s)
        engine.send("bed", Notice(720, 3600, "ctg", "deceleration", "end", duration_s=120, text="An old dip"))
        expect(page.locator("#events")).to_contain_text("An old dip")

        page.reload()
        width, height = until(step)
        assert width == pytest.approx(height / 2, abs=3)
        page.click("#speeds [value='3']")
        assert step() == pytest.approx((1.5 * height, height), abs=3)

        level = max(ink(page).values())
        page.click("#events >> text=An old dip")
        expect(page.locator("#strip-note")).to_contain_text("Looking back")
        expect(page.locator("#fhr")).to_have_text("130")
        until(lambda: max(ink(page).values(), default=0) == pytest.approx(level + height, abs=2))
        page.click("#newest")
        expect(page.locator("#strip-note")).to_be_hidden()
        page.drag_and_drop("#strip", "#strip", source_position={"x": 100, "y": 99}, target_position={"x": 600, "y": 99})
        expect(page.locator("#strip-note")).to_contain_text("Looking back")


def test_an_alarm_comes_first_sounds_and_is_acknowledged(page):
    beds = {"Room 10": (140.0, 80.0), "Room 2": (140.0, 80.0), "Room 30": (95.0, 80.0), "Room 4": (None, 80.0)}
    with ScriptedEngine(beds) as engine, dashboard(engine.endpoint) as server:
        page.add_init_script(HEAR_TONES)
        page.goto(server.url)
        expect(page.locator(".tile h2")).to_have_text(["Room 2", "Room 4", "Room 10", "Room 30"])
        expect(page.locator(".tile .fhr")).to_have_text(["140", "?", "140", "95"])
        page.click("#title")
        expect(page.locator("#sound")).to_have_text("Sound on")

        engine.send("Room 30", alarm(engine, "patient", "low_fhr", "start", "Under 110 bpm"))
        engine.send("Room 4", alarm(engine, "technical", "signal_lost", "start"))
        expect(page.locator(".tile h2")).to_have_text(["Room 30", "Room 4", "Room 2", "Room 10"])
        until(lambda: 880 in page.evaluate("tones"))

        page.click(".tile >> nth=0")
        expect(page.locator("#alarms")).to_have_text("Under 110 bpm")
        expect(page.locator("#to-ward")).to_contain_text("1 other bed in alarm")
        page.evaluate("tones.length = 0")
        page.click("#acknowledge")
        until(lambda: 520 in page.evaluate("tones"))  # the other bed's alarm is heard in its place
        page.reload()
        expect(page.locator("#alarms")).to_have_text("Under 110 bpm acknowledged")
        expect(page.locator("#acknowledge")).to_be_hidden()

        engine.send("Room 30", alarm(engine, "patient", "low_fhr", "end"))
        expect(page.locator("#alarms")).to_have_text("No alarms")
        engine.end()
        expect(page.locator("#alarms")).to_have_text("Monitoring has ended")
        expect(page.locator("#fhr")).to_have_text("?")


def test_twins_the_uterus_a_rate_off_the_scale_and_a_ctg_file(page):
    def rates(_, time_s):
        return (263.0 if time_s < 300 else 150.0), None, {"activity": 20.0 if time_s < 200 else None}

    def drawn(text):
        return page.evaluate("(text) => texts.has(text)", text)

    engine = ScriptedEngine({"twins": (150.0, 80.0), "file": (140.0, None)})
    engine.fields["twins"] = {"fhr2_bpm": 100.0, "quality2": 0.975, "state2": "tracking"}
    engine.meta["file"] = {"ctg": True}
    with engine, dashboard(engine.endpoint) as server:
        page.add_init_script(SEE_TEXTS)
        page.goto(server.url)
        expect(page.locator(".tile .rate:visible")).to_have_text(["140", "150", "100", "80"])
        expect(page.locator(".tile .status")).to_have_text(["As recorded", "Twin 2: Fair signal"])
        page.click(".tile >> nth=1")
        expect(page.locator(".vital .word")).to_have_text(["Good signal", "Fair signal", "Good signal"])

        engine.send("twins", Notice(200, 200, "state", "uterus", "movement", text="It is unknown: she moves. Wait."))
        engine.skip_ahead(600, rates)
        for name in ("deceleration", "late_deceleration"):
            engine.send("twins", Notice(500, 600, "ctg", name, "end", duration_s=60, text=name, heart="fetal2"))
        engine.send("twins", Notice(100, 600, "ctg", "contraction", "end", duration_s=60))
        expect(page.locator("#events span")).to_have_text(["Twin 2: late_deceleration"])
        expect(page.locator("#uterus-note")).to_have_text("It is unknown: she moves. Wait.")
        until(lambda: all(map(drawn, ["Twin 1: up to 263", "Unknown: she moves", "▼ Late"])))
        first, second = ink(page, trace="fetal"), ink(page, trace="fetal2")
        assert len(second) > 200 and statistics.median(second.values()) > statistics.median(first.values())

        engine.send("twins", alarm(engine, "patient", "low_fhr", "start", "Twin 1: Low", "fetal"))
        engine.send("twins", alarm(engine, "patient", "low_fhr", "start", "Low", "fetal2"))
        expect(page.locator("#alarms li")).to_have_text(["Twin 1: Low", "Twin 2: Low"])
        engine.send("twins", alarm(engine, "patient", "low_fhr", "end", heart="fetal"))
        expect(page.locator("#alarms li")).to_have_text(["Twin 2: Low"])
        expect(page.locator(".vital[data-alarm=true] .rate")).to_have_text(["100"])

        page.goto(f"{server.url}#bed=file")
        expect(page.locator(".vital .rate:visible")).to_have_text(["140"])
        text = page.locator("#bed").inner_text()
        assert "Contractions" in text and not re.search("Twin|Leads|average|Irregular|Maternal", text)


def test_names_stay_text_and_two_engines_may_share_one(page):
    name = '<img src=x onerror=alert(1)><b>&amp; "/#?% Zoë</b>'
    with (
        ScriptedEngine({name: (140.0, 80.0)}) as first,
        ScriptedEngine({name: (120.0, 80.0)}) as second,
        dashboard(first.endpoint, second.endpoint) as server,
    ):
        page.goto(server.url)
        expect(page.locator(".tile h2")).to_contain_text([name, name])
        second.send(name, alarm(second, "patient", name, "start", name), Notice(0, 0, "state", "lead", name, name))
        expect(page.locator("#alarms li").first).to_contain_text(name)
        page.click(".tile >> nth=0")
        expect(page.locator("#fhr")).to_have_text("120")
        for part in ("#title", "#subtitle", "#alarms", "#events", "#leads"):
            expect(page.locator(part)).to_contain_text(name)
        assert page.locator("img").count() == 0


def test_numbers_blank_when_the_connection_hangs_or_closes_and_come_back(page):
    with ScriptedEngine({"bed": (140.0, 80.0)}) as engine:
        with dashboard(engine.endpoint) as server:
            page.goto(server.url)
            expect(page.locator("#fhr")).to_have_text("140")
            server.send_signal(signal.SIGSTOP)  # like a pulled cable: the socket stays open
            expect(page.locator("#alarms")).to_contain_text("No connection")
            expect(page.locator(".vital .rate:visible")).to_have_text(["?", "?"])
            engine.bpm["bed"] = (150.0, 80.0)
            server.send_signal(signal.SIGCONT)
            expect(page.locator("#fhr")).to_have_text("150")
        expect(page.locator("#alarms")).to_contain_text("No connection")
        expect(page.locator("#fhr")).to_have_text("?")
        with dashboard(engine.endpoint, port=urlsplit(server.url).port):
            expect(page.locator("#fhr")).to_have_text("150")
            expect(page.locator("#alarms")).to_have_text("No alarms")
