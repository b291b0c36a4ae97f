import dataclasses
import pickle
from datetime import datetime

import matplotlib
import numpy as np
import pytest
from known_beats import rates
from printed import inked, needs_poppler, pages

from streamfecg import Monitor
from streamfecg.cli import main
from streamfecg.clinical.alarms import Alarms
from streamfecg.clinical.ctg import Ctg
from streamfecg.events import Beat, Measure, Notice, Wave
from streamfecg.report.contents import Contents
from streamfecg.report.document import Report
from streamfecg.report.paper import FETAL, INK

pytestmark = needs_poppler


def reported(tmp_path, events):
    report = Report("bed 1", 4, ["FHR", "UC"])
    report.add(events)
    report.write(tmp_path / "report.pdf")
    return tmp_path / "report.pdf"


def episode(category, name, start_s, end_s, heart=None):
    text = name.replace("_", " ").capitalize()
    return [
        Notice(t, end_s, category, name, state, text=text, heart=heart)
        for t, state in ((start_s, "start"), (end_s, "end"))
    ]


def written(tmp_path, bpm, title="bed 1"):
    shown = rates(bpm)
    found = Ctg().run(4, rates=shown)
    alarms = Alarms().run(4, rates=shown, measures=found["measures"])
    report = Report(title, 1000, ["a", "b"])
    report.add(shown + found["notices"] + found["measures"] + alarms["notices"])
    report.write(tmp_path / "report.pdf")
    return tmp_path / "report.pdf"


def test_analyze_reports_a_simulated_labour(tmp_path):
    script = ["--episode", "acceleration,150,50,28", "--episode", "deceleration,260,240,45"]
    assert main(["simulate", str(tmp_path / "sim"), "--duration", "560", "--fs", "500", *script]) == 0
    assert main(["analyze", str(tmp_path / "sim.hea"), "--out", str(tmp_path / "out")]) == 0
    summary, ctg, _, separation, complexes, events = pages(tmp_path / "out" / "sim" / "report.pdf")
    for words in ("140 bpm", "Accelerations 1", "Decelerations 1", "Low fetal rate 1", "not a certified medical"):
        assert words in summary
    assert "3 cm/min" in ctg and "Prolonged deceleration" in ctg
    assert "Fetal ECG" in separation
    assert complexes.count("T/QRS 0.") >= 6
    assert "Patient alarm Deceleration for more than 3 min" in events


@pytest.mark.parametrize(("minutes", "cm_a_minute"), [(8, 3), (24, 1)])
def test_the_paper_is_true_to_scale_whatever_the_users_settings(tmp_path, minutes, cm_a_minute):
    bpm = np.full(240 * minutes, np.nan)
    bpm[240:1200], bpm[1300:1700] = 180, 120
    with matplotlib.rc_context({"savefig.bbox": "tight", "figure.dpi": 37, "text.usetex": True}):
        path = written(tmp_path, bpm)
    fetal = inked(path, FETAL)[200:1400]
    rows = np.flatnonzero(fetal.sum(axis=1) > 90)
    assert np.ptp(rows) / 100 == pytest.approx((180 - 120) / 20, abs=0.04)
    assert fetal[rows].sum(axis=1).max() / 100 == pytest.approx(4 * cm_a_minute, abs=0.05)


@pytest.mark.parametrize("seconds", [0, 0.1, 10])
def test_a_recording_with_no_heart_says_so_and_reassures_of_nothing(tmp_path, seconds):
    monitor, report = Monitor(500, 2, waves=True), Report("flat", 500, ["ch1", "ch2"])
    report.add(monitor.push(np.zeros((round(500 * seconds), 2))) + monitor.flush())
    report.write(tmp_path / "report.pdf")
    summary = pages(tmp_path / "report.pdf")[0]
    assert "No fetal heart rate was found" in summary
    assert "Decelerations not assessed" in summary


def test_hours_fill_whole_pages_of_ctg_and_every_event_is_listed(tmp_path):
    bpm = 140 + 4 * np.sin(np.arange(4 * 7500) / 9)
    bpm.reshape(40, -1)[:, 200:320] -= 30
    bpm[-400:] = np.nan
    text = pages(written(tmp_path, bpm))
    assert sum("1 cm/min" in page for page in text) == 5
    assert "Decelerations 40" in text[0] and "no fetal heart rate after 2:03:20" in text[0]
    assert " ".join(text).lower().count("deceleration of") == 40


def test_a_lasting_coincidence_heads_the_summary_and_a_date_keeps_its_zone(tmp_path):
    report = Report("bed 1", 1000, ["a"], start=datetime.fromisoformat("2026-03-14T09:30:00-03:30"))
    report.add([*rates(np.full(241, 80.0)), Notice(15, 15, "technical", "coincidence", "start")])
    report.write(tmp_path / "report.pdf")
    text = pages(tmp_path / "report.pdf")
    assert "The two rates coincide for 45 s" in text[0]
    assert "still active at the end" in text[-1]
    assert all("14 Mar 2026, 09:30:00 UTC-03:30" in page for page in text)


@pytest.fixture(scope="module")
def ctg_file(tmp_path_factory):
    """The report of 20 minutes of a monitor's traces, with no maternal rate."""
    activity = [80.0] * 720 + [None] * 2640 + [0.0] * 1440
    bpm = np.repeat([140.0, np.nan, 320.0, np.nan, 34.0], [720, 480, 1200, 1200, 1200])
    events = [dataclasses.replace(rate, activity=a) for rate, a in zip(rates(bpm, np.nan), activity, strict=True)]
    events.append(Notice(180, 180, "state", "uterus", "lost", text="Unknown: the belt is off."))
    return reported(tmp_path_factory.mktemp("ctg"), events)


def test_the_uterus_is_true_to_scale_under_the_rate_and_unknown_is_no_line(ctg_file):
    uterus, fetal = inked(ctg_file, INK)[1420:1860], inked(ctg_file, FETAL)[800:1000]
    rows = np.flatnonzero(uterus.sum(axis=1) > 200)
    assert np.ptp(rows) / 100 == pytest.approx(80 / 25, abs=0.04)
    high, rate = np.flatnonzero(uterus[rows[0] : rows[0] + 3].any(axis=0)), np.flatnonzero(fetal.any(axis=0))
    assert (high[0], np.ptp(high)) == pytest.approx((rate[0], 300), abs=4)
    assert not uterus[rows[-1] - 3 :, high[-1] + 5 : high[-1] + 1090].any()
    summary, ctg, _ = pages(ctg_file)
    assert "unknown for 55 %" in summary and "Unknown: the belt is off." in ctg and "not a pressure" in ctg


def test_a_rate_off_the_scale_is_no_line_along_the_edge_and_its_value_is_given(ctg_file):
    summary, ctg, _ = pages(ctg_file)
    assert "off the paper's scale for 10 min" in summary and "up to 320" in ctg and "down to 34" in ctg
    edges = np.diff(inked(ctg_file, FETAL).astype(np.int8), axis=1, prepend=0, append=0)
    longest = (np.nonzero(edges < 0)[1] - np.nonzero(edges > 0)[1]).max()
    assert longest == pytest.approx(300, abs=5)  # the 3 min at 140 bpm, and not the 5 min beyond either edge


def test_every_page_says_so_if_the_date_is_not_known(ctg_file):
    assert ["The date of the recording is not known" in page for page in pages(ctg_file)] == [True] * 3


def test_a_ctg_file_claims_nothing_of_an_ecg_or_a_twin(ctg_file):
    text = " ".join(pages(ctg_file)).lower()
    assert "ctg report" in text and "rates coincide not assessed" in text
    assert not [word for word in ("fetal ecg", "lead", "beats", "twin", "mhr") if word in text]


def test_each_twin_has_a_summary_and_a_classed_deceleration_is_listed_once(tmp_path):
    events = [dataclasses.replace(rate, fhr2_bpm=100.0, state2="tracking") for rate in rates(np.full(1200, 150.0))]
    events += episode("ctg", "deceleration", 100, 150, "fetal") + episode("ctg", "deceleration", 100, 160, "fetal2")
    events += episode("ctg", "late_deceleration", 100, 160, "fetal2") + episode("technical", "source_lost", 5, 9)
    lows = episode("patient", "low_fhr", 20, 80, "fetal"), episode("patient", "low_fhr", 30, 240, "fetal2")
    first, second, ctg, listed = pages(
        reported(tmp_path, events + [n for pair in zip(*lows, strict=True) for n in pair])
    )
    assert "twin 1" in first and "150 bpm" in first and "of them late not assessed" in first
    assert "twin 2" in second and "100 bpm" in second and "of them late 1" in second
    assert all(
        words in page for page in (first, second) for words in ("Decelerations 1", "Low fetal rate 1", "Source lost 1")
    )
    assert ctg.count("Dec") == ctg.count("Late") == 1
    assert "Twin 1: Deceleration" in listed and "Twin 2: Late" in listed and "Twin 2: Deceleration" not in listed
    assert "1 min Patient alarm Twin 1: Low" in listed and "3 min 30 s Patient alarm Twin 2: Low" in listed


def test_the_settled_baseline_replaces_the_prompt_one_and_neither_outlives_the_rate():
    contents = Contents()
    contents.add(rates(np.repeat([140.0, np.nan, 140.0, np.nan], [80, 20, 300, 80])))
    contents.add([Measure(10, 10, "ctg", {"baseline_bpm": 150.0})])
    settled = ((0, 130.0), (15, 136.0), (30, 136.0), (45, None), (60, 136.0))
    contents.add(Measure(time_s, 120, "baseline", {"bpm": bpm}) for time_s, bpm in settled)
    seconds = np.array([0, 5, 22, 35, 45, 60, 80, 100])
    expected = [130, 132, np.nan, 136, np.nan, 136, 150, np.nan]
    np.testing.assert_allclose(contents.baseline("fetal")[4 * seconds], expected)


def test_the_one_fetal_lead_is_the_first_trace(tmp_path):
    uv = np.random.default_rng(0).normal(size=(2500, 1))
    waves = [Wave(0, 10, name, 250, (lead,), uv) for name, lead in (("raw", "a"), ("fetal", "a"), ("fecg", "fecg"))]
    separation = pages(reported(tmp_path, waves))[2]
    assert separation.index("best combination") < separation.index("Abdominal lead")


def test_any_title_is_plain_text(tmp_path):
    summary = pages(written(tmp_path, np.full(40, 140.0), title="$\\frac{a$ <b>é\n\ue000\udc80.edf"))[0]
    assert "$\\frac{a$ <b>é<U+000A><U+E000><U+DC80>.edf" in summary


@pytest.mark.parametrize("bpm", [140.0, np.nan])
def test_only_a_sample_of_the_waves_is_kept(bpm):
    report, shown = Report("long", 250, ["a"]), rates(np.full(2400, bpm))
    for second in range(600):
        wave = Wave(second, second + 1, "raw", 250, ("a",), np.zeros((250, 1)))
        report.add([*shown[4 * second : 4 * second + 4], Beat(second, second + 1, "maternal", 1.0), wave])
    assert report.wants_waves == np.isnan(bpm)
    assert len(pickle.dumps(report)) < 0.15 * 600 * 250 * 8


def test_every_page_has_the_date_and_the_tocometer_is_not_counted_as_a_lead(tmp_path):
    report = Report("bed 1", 500, ["a", "b", "belt"], toco="belt", start=datetime(2026, 3, 14, 9, 30))
    report.add([Notice(1, 1, "state", "lead", "good", "a")])
    report.write(tmp_path / "report.pdf")
    text = pages(tmp_path / "report.pdf")
    assert "2 leads: a, b · tocometer: belt" in text[0]
    assert len(text) >= 3 and all("Recording began Sat 14 Mar 2026, 09:30:00" in page for page in text)
