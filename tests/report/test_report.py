import pickle
import shutil
import subprocess

import matplotlib
import matplotlib.image
import numpy as np
import pytest
from known_beats import rates

from streamfecg import Monitor
from streamfecg.cli import main
from streamfecg.clinical.alarms import Alarms
from streamfecg.clinical.ctg import Ctg
from streamfecg.events import Beat, Notice, Wave
from streamfecg.report.document import Report

pytestmark = pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs poppler-utils to read the PDF")


def pages(path):
    text = subprocess.run(["pdftotext", "-layout", path, "-"], capture_output=True, check=True).stdout.decode()
    return [" ".join(page.split()) for page in text.split("\f")[:-1]]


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
    summary, ctg, separation, complexes, events = pages(tmp_path / "out" / "sim" / "report.pdf")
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
    subprocess.run(["pdftoppm", "-r", "254", "-f", "2", "-singlefile", "-png", path, tmp_path / "page"], check=True)
    image = matplotlib.image.imread(tmp_path / "page.png")[200:1100, :, :3]  # 100 pixels a centimetre; no legend
    fetal = np.abs(image - np.array([0x0B, 0x3D, 0x91]) / 255).max(axis=2) < 0.2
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


def test_ten_hours_fill_twelve_pages_of_ctg_and_every_event_is_listed(tmp_path):
    bpm = 140 + 4 * np.sin(np.arange(4 * 36_000) / 9)
    bpm.reshape(40, -1)[:, 2000:2160] -= 30
    bpm[-400:] = np.nan
    text = pages(written(tmp_path, bpm))
    assert sum(page.startswith("CTG") for page in text) == 12
    assert "Decelerations 40" in text[0] and "no fetal heart rate after 9:58:20" in text[0]
    assert " ".join(text).count("Finding Deceleration of") == 40


def test_a_lasting_coincidence_heads_the_summary(tmp_path):
    report = Report("bed 1", 1000, ["a"])
    report.add([*rates(np.full(241, 80.0)), Notice(15, 15, "technical", "coincidence", "start")])
    report.write(tmp_path / "report.pdf")
    text = pages(tmp_path / "report.pdf")
    assert "The two rates coincide for 45 s" in text[0]
    assert "still active at the end" in text[-1]


def test_any_title_is_plain_text(tmp_path):
    summary = pages(written(tmp_path, np.full(40, 140.0), title="$\\frac{a$ <b>é\n胎\udc80.edf"))[0]
    assert "$\\frac{a$ <b>é<U+000A><U+80CE><U+DC80>.edf" in summary


@pytest.mark.parametrize("bpm", [140.0, np.nan])
def test_only_a_sample_of_the_waves_is_kept(bpm):
    report, shown = Report("long", 250, ["a"]), rates(np.full(2400, bpm))
    for second in range(600):
        wave = Wave(second, second + 1, "raw", 250, ("a",), np.zeros((250, 1)))
        report.add([*shown[4 * second : 4 * second + 4], Beat(second, second + 1, "maternal", 1.0), wave])
    assert report.wants_waves == np.isnan(bpm)
    assert len(pickle.dumps(report)) < 0.15 * 600 * 250 * 8
