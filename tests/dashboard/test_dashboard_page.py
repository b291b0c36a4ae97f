"""The page, in headless Chromium."""

import json
import re
import shutil
import signal
import statistics
from urllib.parse import urlsplit

import numpy as np
import pytest
from dashboard_kit import CHROMIUM, CHROMIUM_FLAGS, PATIENCE_S, ScriptedEngine, command, dashboard, fetch, until, view
from printed import pages

from streamfecg.cli import main
from streamfecg.events import Notice
from streamfecg.sources.simulator import Episode, simulate

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=1000 * PATIENCE_S)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no `chromium` on PATH")

GREEN = "rgb(75, 227, 143)"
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
            expect(page.locator("#leads button")).to_have_text([re.compile(r"^(✓ )?Abdomen_\d$")] * 4)
            expect(page.locator("#leads")).to_contain_text("✓")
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
        page.click("#sound")  # a test tone, which must silence nothing
        assert page.evaluate("tones.splice(0).length") == 1

        expect(page.locator("#alarms")).to_have_text("Beyond the limits: Room 30. No alarm yet")
        colours = page.locator(".tile .fhr").evaluate_all("(all) => all.map((each) => getComputedStyle(each).color)")
        assert colours[0] == colours[2] == GREEN != colours[3]

        engine.send("Room 30", alarm(engine, "patient", "low_fhr", "start", "Under 110 bpm"))
        engine.send("Room 4", alarm(engine, "technical", "signal_lost", "start"))
        expect(page.locator(".tile h2")).to_have_text(["Room 30", "Room 4", "Room 2", "Room 10"])
        until(lambda: 880 in page.evaluate("tones"))
        expect(page.locator("#acknowledge")).to_be_hidden()  # nothing silences a whole ward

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
        expect(page.locator("#alarms")).to_have_text("Fetal rate under 110. No alarm yet")
        expect(page.locator("#fhr")).not_to_have_css("color", GREEN)
        expect(page.locator("#fetal .limits")).to_have_text("Usual limits 110–170")
        expect(page.locator("#events")).to_contain_text("Acknowledged: Under 110 bpm")

        engine.send("Room 2", *(alarm(engine, "patient", "high_fhr", state) for state in ("start", "end")))
        engine.send("Room 10", alarm(engine, "patient", "low_fhr", "start"))
        page.click("#to-ward")
        statuses = page.locator(".tile .status")
        expect(statuses.first).to_have_text("High fetal rate, ended")
        engine.end()
        expect(statuses).to_have_text(
            ["High fetal rate, ended · Ended", "Low fetal rate, cut off · Ended", *["Ended"] * 2]
        )
        page.get_by_label("Acknowledge the alarms of Room 2").click()
        expect(page.locator(".tile h2")).to_have_text(["Room 10", "Room 2", "Room 4", "Room 30"])
        expect(page.locator(".tile button:visible")).to_have_count(1)
        page.click(".tile >> nth=1")
        expect(page.locator("#alarms")).to_have_text("Monitoring has ended")
        expect(page.locator("#fhr")).to_have_text("?")


def test_twins_the_uterus_a_rate_off_the_scale_and_a_ctg_file(page):
    def rates(_, time_s):
        return (263.0 if time_s < 300 else 150.0), None, {"activity": 20.0 if time_s < 200 else None}

    def drawn(text):
        return page.evaluate("(text) => texts.has(text)", text)

    engine = ScriptedEngine({"twins": (150.0, 80.0), "file": (140.0, None)})
    engine.fields["twins"] = {"fhr2_bpm": 100.0, "quality2": 0.975, "state2": "tracking"}
    engine.meta["twins"] = {"limits": {"low_bpm": 90.0, "high_bpm": 180.0}}
    engine.meta["file"] = {"ctg": True}
    with engine, dashboard(engine.endpoint) as server:
        page.add_init_script(SEE_TEXTS)
        page.goto(server.url)
        expect(page.locator(".tile .rate:visible")).to_have_text(["140", "150", "100", "80"])
        expect(page.locator(".tile .status")).to_have_text(["As recorded", "Twin 2: Fair signal"])
        page.click(".tile >> nth=1")
        expect(page.locator(".vital .word")).to_have_text(["Good signal", "Fair signal", "Good signal"])
        expect(page.locator(".limits")).to_have_text(["Limits 90–180"] * 2)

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
        expect(page.locator("#alarms li")).to_have_text(
            ["Twin 2: Low", re.compile("Twin 1: Low fetal rate at .*, ended")]
        )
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
        page.click("#patient")
        page.fill("[name=label]", name)
        page.click("text=Yes, keep it")
        page.click("#admit-dialog .main")
        expect(page.locator("#admit-dialog .error")).to_have_text("")
        for part in ("#title", "#subtitle", "#alarms", "#events", "#leads", "#patient"):
            expect(page.locator(part)).to_contain_text(name)
        page.click("#note")
        page.keyboard.type(f"{name}\n")
        expect(page.locator("#events [data-name=note]")).to_contain_text(name)
        assert page.locator("img").count() == 0


def test_a_stay_from_admission_to_discharge_on_a_phone(page, tmp_path):
    def drawn(text):
        return page.evaluate("(text) => [...texts].some((each) => String(each).includes(text))", text)

    def printed(button):
        with page.expect_download() as download:
            page.click(button)
        return download.value.path()

    page.set_viewport_size({"width": 360, "height": 740})
    page.add_init_script(SEE_TEXTS)
    engine = ScriptedEngine({"Room 1": (140.0, 80.0)})
    engine.meta["Room 1"] = {"speed": 2.0}
    with engine, dashboard(engine.endpoint, "--store", tmp_path) as server:
        page.goto(server.url)
        engine.send("Room 1", *(alarm(engine, "patient", "low_fhr", state, "Long ago") for state in ("start", "end")))
        engine.skip_ahead(1200)
        flaps = (
            Notice(k, k, "technical", "lead_off", ("start", "end")[k % 2], "A1", text="Off") for k in range(10, 310)
        )
        engine.send("Room 1", *flaps)
        expect(page.locator("#events span")).to_have_text([re.compile(r"Off \(150 times since"), "Long ago"])
        page.click("#acknowledge")

        page.click("#patient")
        for field, value in (("label", "AB 1234"), ("weeks", "39"), ("days", "3")):
            page.fill(f"[name={field}]", value)
        page.click("text=Yes, keep it")
        page.click("#admit-dialog .main")
        expect(page.locator("#patient")).to_have_text("AB 1234 · 39+3 weeks")
        page.click("#mark")
        page.click("#note")
        page.keyboard.type("Epidural\n")
        page.click("#key-events")
        expect(page.locator("#events span")).to_have_text(["Epidural", "Mark", "Long ago"])
        until(lambda: drawn("Epidural") and drawn("⚑"))
        assert page.evaluate(
            "[...document.querySelectorAll('html, main')].every((e) => e.scrollWidth <= e.clientWidth)"
        )

        page.click("#speeds [value=all]")
        expect(page.locator("#strip-note")).to_have_text("Whole stay, not to scale")
        page.click("#go-to")
        page.keyboard.type("9:00\n")
        expect(page.locator("#go-to-dialog .error")).to_contain_text("The strip runs from 00:00 to 00:2")
        page.fill("[name=time]", "0:08")
        page.keyboard.press("Enter")
        expect(page.locator("#strip-note")).to_have_text(re.compile(r"Looking back \d+ min$"))

        page.click("#discharge")
        page.click("#discharge-dialog .main")
        expect(page.locator("#patient")).to_have_text("Admit")
        expect(page.locator("#events li")).to_have_count(0)
        expect(page.locator("#alarms")).to_contain_text("The bed is free")
        assert len(ink(page)) < 20

        page.click("#print")
        page.click("#print-dialog .earlier")
        expect(page.locator("#earlier-list li")).to_contain_text(["AB 1234"])
        if shutil.which("pdftotext"):
            sheets = pages(printed("#earlier-list button"))
            assert all("AB 1234" in sheet and "Room 1" in sheet for sheet in sheets)
            assert all(word in " ".join(sheets) for word in ("39 weeks 3 days", "Epidural", "Acknowledged: Long ago"))


def test_admission_asks_about_a_note_and_says_when_the_trace_really_began(page, tmp_path):
    def question():
        page.click("#patient")
        text = page.locator("#admit-dialog legend:visible").inner_text()
        page.keyboard.press("Escape")
        return text

    with ScriptedEngine({"bed": (None, None)}) as engine, dashboard(engine.endpoint, "--store", tmp_path) as server:
        page.goto(server.url)
        page.click("#mark")
        expect(page.locator("#events")).to_contain_text("Mark")
        assert "a mark or a note" in question()
        page.click("#discharge")
        page.click("#discharge-dialog .main")
        expect(page.locator("#alarms")).to_contain_text("The bed is free")
        assert len(json.loads(fetch(server.url, "/api/stays").body)) == 1  # what was entered can still be printed

        engine.skip_ahead(600, lambda _, time_s: (140.0, 80.0) if time_s > 400 else (None, None))
        until(lambda: engine.time_s > 600)
        engine.bpm["bed"] = (150.0, 80.0)
        expect(page.locator("#fhr")).to_have_text("150")
        assert ", 3 min ago" in question()


def test_numbers_blank_when_the_connection_hangs_or_closes_and_come_back_with_no_new_log_in(page, tmp_path):
    (tmp_path / "password").write_text("a long secret\n")
    with ScriptedEngine({"bed": (140.0, 80.0)}) as engine:
        options = [engine.endpoint, "--store", tmp_path / "store", "--password-file", tmp_path / "password"]
        with dashboard(*options) as server:
            page.goto(f"{server.url}#bed=bed")
            page.fill("[name=password]", "a wrong guess")
            page.keyboard.press("Enter")
            expect(page.locator(".error")).to_have_text("That is not the password.")
            page.fill("[name=password]", "a long secret")
            page.keyboard.press("Enter")
            expect(page.locator("#fhr")).to_have_text("140")
            server.send_signal(signal.SIGSTOP)  # like a pulled cable: the socket stays open
            expect(page.locator("#alarms")).to_contain_text("No connection")
            expect(page.locator(".vital .rate:visible")).to_have_text(["?", "?"])
            engine.bpm["bed"] = (150.0, 80.0)
            server.send_signal(signal.SIGCONT)
            expect(page.locator("#fhr")).to_have_text("150")
        expect(page.locator("#alarms")).to_contain_text("No connection")
        expect(page.locator("#fhr")).to_have_text("?")
        with dashboard(*options, port=urlsplit(server.url).port):
            expect(page.locator("#fhr")).to_have_text("150")
            expect(page.locator("#alarms")).to_have_text("No alarms")
            page.click("#log-out")
            expect(page.locator("[name=password]")).to_be_visible()


def test_a_lead_with_hum_gets_no_tick_and_every_lead_fits_on_a_phone(page, tmp_path):
    uv = simulate(300, fs=250).uv
    uv[:, 1] += 5000 * np.sin(2 * np.pi * 50 * np.arange(len(uv)) / 250)
    np.save(tmp_path / "loose.npy", uv)
    page.set_viewport_size({"width": 360, "height": 740})
    page.add_init_script(SEE_TEXTS)
    options = ["--fs", 250, "--speed", 4, "--publish", f"ipc://{tmp_path}/e", "--dashboard", "--port", 0, "--no-store"]
    with command("run", tmp_path / "loose.npy", *options) as engine:
        page.goto(engine.stdout.readline().split()[-1])
        expect(page.locator("#leads button").nth(1)).to_have_text(re.compile(r"^✕ \S+ hum$"), timeout=400_000)
        page.locator("#leads button").nth(1).click()
        until(lambda: page.evaluate("texts.has('5 mV of hum')"))
        page.locator("#leads").scroll_into_view_if_needed()
        expect(page.locator("#leads button").nth(3)).to_be_in_viewport(ratio=1)

        page.click(".to-setup:visible")
        page.evaluate("texts.clear()")
        cards = page.locator(".lead-card")
        expect(cards.nth(1)).to_contain_text(re.compile(r"✕ Hum\s+Hum\s*5 mV.*Press the electrode down", re.S))
        expect(page.locator("#setup-hint")).to_contain_text(re.compile(r"clear on [123] of 4 leads\. See to \S+\.$"))
        expect(page.locator(".lead-card[data-level=good] dd").nth(2)).to_have_text(re.compile(r"^[\d.]+ µV$"))
        until(lambda: page.evaluate("texts.has('5 mV of hum') && texts.has('▼')"))
        expect(cards).to_have_count(4)
        for card in cards.all():
            expect(card).to_be_in_viewport(ratio=0.99)
        engine.send_signal(signal.SIGSTOP)
        expect(page.locator(".lead-card dd")).to_have_text(["?"] * 12)
        expect(page.locator(".lead-card .verdict")).to_have_text([""] * 4)


def test_a_recording_is_reviewed_whole_and_at_any_moment(page, tmp_path):
    fall = Episode("deceleration", 60, 50, 45)
    np.save(tmp_path / "labour.npy", simulate(150, fs=250, variability_bpm=2, episodes=[fall]).uv)
    assert main(["analyze", str(tmp_path / "labour.npy"), "--fs", "250", "--out", str(tmp_path), "--no-report"]) == 0
    page.add_init_script(SEE_TEXTS)
    with view(tmp_path / "labour") as server:
        page.goto(server.url)
        expect(page.locator("#alarms")).to_contain_text("Review, not live: 0:00:")
        expect(page.locator("#fhr")).to_have_text(re.compile(r"^1[34]\d$"))
        assert not re.search("Admit|Discharge|Mark|Sound|Electrodes|No alarms", page.locator("body").inner_text())
        until(lambda: len(ink(page, "sweep")) > 400 and page.evaluate("texts.has('▼') && texts.has('M')"))
        trace = ink(page)
        page.locator("#strip").click(position={"x": max(trace, key=trace.get), "y": 200})
        expect(page.locator("#fhr")).to_have_text(re.compile(r"^9\d$"))
        expect(page.locator("#alarms")).to_contain_text("0:01:")
        for _ in range(9):
            page.click("#ecg-later")
        expect(page.locator("#fhr")).to_have_text(re.compile(r"^1[34]\d$"))
        expect(page.locator("#sweep-note")).to_be_hidden()
    page.click("#ecg-earlier")
    expect(page.locator("#sweep-note")).to_contain_text("cannot be fetched")
    until(lambda: not ink(page, "sweep"))
