import io
import random
import re
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from matplotlib import font_manager
from printed import inked, needs_poppler, pages

from streamfecg.report import lettering
from streamfecg.report.clock import WallClock
from streamfecg.report.paper import FETAL, LEFT
from streamfecg.report.stay import write_stay

pytestmark = needs_poppler
BERLIN = ZoneInfo("Europe/Berlin")
NOTE = "$5 $\\frac{a$ <b>\r\nЭпидуральная \ue000 " + " ".join(f"word{k}" for k in range(700))


def unix(text):
    return datetime.fromisoformat(text).timestamp()


def rates(from_s, until_s, **fields):
    return [{"kind": "rate", "time_s": time_s, **fields} for time_s in np.arange(from_s, until_s, 0.25).tolist()]


def alarm(name, time_s, **fields):
    return {"kind": "event", "category": "patient", "name": name, "state": "start", "time_s": time_s, **fields}


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Twelve minutes of a longer stay, over midnight, with two of them missing."""
    rows = rates(0, 1300, fhr_bpm=180) + rates(1420, 1540, fhr_bpm=180) + rates(1540, 2000, fhr_bpm=120)
    rows += [alarm("high_fhr", 100, end_s=200), alarm("high_fhr", 940, end_s=1540)]
    rows += [alarm("low_fhr", 1900), {"kind": "mark", "time_s": 10, "text": "before the part"}, {"kind": "new"}]
    rows += [{"kind": "mark", "time_s": 1100 + k} for k in range(9)]
    rows += [
        {"kind": "note", "time_s": 1200, "text": NOTE},
        {"kind": "acknowledgement", "time_s": 1720, "text": "High"},
    ]
    random.Random(0).shuffle(rows)
    path = tmp_path_factory.mktemp("stay") / "night.pdf"
    clock = [(1000, unix("2026-03-14T23:54:20+01:00"))]
    stay = {"bed": "$3$", "label": "Müller", "weeks": 39.43, "clock": clock, "zone": BERLIN}
    write_stay(path, iter(rows), start_s=1000, end_s=1720, cm_a_minute=2, **stay)
    return path


def test_every_page_says_whose_it_is_and_when(night):
    for page in pages(night):
        assert "Bed $3$ · Müller" in page and "39 weeks 3 days" in page
        assert "Sat 14 Mar 2026, 23:54:20 to Sun 15 Mar 2026, 00:06:20 UTC+01:00" in page
    assert "23:54 23:56 23:58 00:00 00:02 00:04 00:06 Sat 14 Mar Sun 15 Mar" in pages(night)[1]


def test_the_paper_is_true_to_the_clock_and_no_line_crosses_what_is_missing(night):
    fetal = inked(night, FETAL)[500:1400]
    rows = np.flatnonzero(fetal.sum(axis=1) > 300)
    assert np.ptp(rows) / 100 == pytest.approx((180 - 120) / 20, abs=0.04)
    edges_cm = np.flatnonzero(np.diff(fetal[rows[0] : rows[0] + 3].any(axis=0))) / 100 - LEFT
    assert edges_cm == pytest.approx(np.array([20, 320, 440, 560]) * 2 / 60, abs=0.04)  # seconds after 23:54
    summary, ctg, *listed = pages(night)
    assert "2 min are missing" in summary and re.search(r" 0 ?% ", summary)
    assert "Missing: 2 min" in ctg and "14 Mar 23:59:20 2 min Missing" in listed[-1]


def test_a_part_has_the_alarm_that_began_before_it_and_nothing_else_from_outside(night):
    text = " ".join(pages(night))
    assert "High fetal rate 1" in text and "14 Mar 23:53:20 10 min Patient alarm High fetal rate" in text
    assert "Low fetal rate none" in text and "before the part" not in text


def test_entries_are_flagged_on_the_paper_and_listed_whole(night):
    _, ctg, *listed = pages(night)
    assert all(words in ctg for words in ("1 Mark", "4–9: see the list", "10 Note: $5 $\\frac{a$", "11 Ack"))
    text = " ".join(listed)
    assert "10 Note $5 $\\frac{a$ <b> Эпидуральная <U+E000> word0" in text and "11 Acknowledged High" in text
    assert re.findall(r"word\d+", text) == re.findall(r"word\d+", NOTE)
    assert "continued" in listed[1] and "Unicode number" in listed[0]


def test_twins_replayed_at_speed_with_a_label_too_long_for_the_page(tmp_path):
    out, began = io.BytesIO(), unix("2026-06-01T12:00:00+02:00")
    rows = rates(0, 300, fhr_bpm=150, fhr2_bpm=110, baseline_bpm=149, baseline2_bpm=111)
    label = " ".join(f"name{k}" for k in range(40))
    write_stay(
        out, rows, bed="a", label=label, clock=[(0, began), (300, began + 30)], start_s=0, end_s=300, zone=BERLIN
    )
    (tmp_path / "stay.pdf").write_bytes(out.getvalue())
    first, second, ctg, listed = pages(tmp_path / "stay.pdf")
    assert "150 bpm 149 bpm" in first and "110 bpm 111 bpm" in second and "missing" not in first
    assert "replayed at 10 times real time" in ctg and "12:00:00 12:00:06 12:00:12" in ctg and "3 cm/min" in ctg
    assert label in listed


def test_a_stay_with_no_rates_is_all_missing_and_each_alarm_says_how_it_ended(tmp_path):
    rows = [alarm("low_fhr", 10, end_s=40, presumed=True), alarm("low_fhr", 40, end_s=45), alarm("low_fhr", 50)]
    write_stay(tmp_path / "stay.pdf", rows, bed="a", clock=[(0, 1e9)], start_s=0, end_s=60)
    summary, _, listed = pages(tmp_path / "stay.pdf")
    assert "1 min are missing" in summary and "Decelerations not assessed" in summary and "no label" in summary
    endings = re.findall(r"(\d+) ?s Patient alarm Low fetal rate ?(\(\w+ \w+)?", listed)
    assert endings == [("30", "(cut off"), ("5", ""), ("10", "(still active")]


@pytest.mark.parametrize("wrong", [{"cm_a_minute": 4}, {"end_s": -1}, {"end_s": np.nan}])
def test_wrong_arguments_are_refused(wrong):
    with pytest.raises(ValueError, match=r"cm/min|nothing lies"):
        write_stay(io.BytesIO(), [], **{"bed": "a", "clock": [(0, 0)], "start_s": 0, "end_s": 1, **wrong})


@pytest.mark.parametrize(
    ("start", "labels", "last"),
    [
        ("2026-10-25T02:30:00+02:00", ["02:30", "02:00", "02:30"], "02:30:00 UTC+01:00"),
        ("2026-03-29T01:30:00+01:00", ["01:30", "03:00", "03:30"], "03:30:00 UTC+02:00"),
    ],
)
def test_the_clock_follows_daylight_saving_and_names_the_offsets(start, labels, last):
    clock = WallClock([(0, unix(start))], BERLIN, 0, 3600)
    times, below = zip(*clock.axis([0, 1800, 3600]), strict=True)
    assert list(times) == labels and below[1].endswith(last[-9:]) and not below[2]
    assert clock.time(3600) == last and clock.dated(0, 3600).count("UTC+") == 2


def test_wrapping_loses_nothing_and_every_line_fits():
    draw = random.Random(1)
    for _ in range(100):
        text = "".join(draw.choices(["W" * 30, "i", " ", "\n", "é", "\x00", "$", "\ue000"], k=draw.randrange(60)))
        lines = lettering.wrapped(text, 8, room := draw.uniform(2, 10))
        assert "".join("".join(lines).split()) == lettering.plain("".join(text.split()))
        assert max(lettering.width(line, 8) for line in lines) <= room


def test_a_script_that_the_usual_font_lacks_is_borrowed_from_an_installed_one(tmp_path, monkeypatch):
    (tmp_path / "own.ttf").write_bytes(Path(font_manager.findfont("STIXGeneral")).read_bytes())
    installed = font_manager.ttfFontProperty(font_manager.get_font(tmp_path / "own.ttf"))
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist, installed])
    found = lettering._installed.__wrapped__()
    monkeypatch.setattr(lettering, "_installed", lambda: found)
    monkeypatch.setattr(lettering, "_family", lettering._family.__wrapped__)
    write_stay(tmp_path / "stay.pdf", [], bed="a", label="の", clock=[(0, 1e9)], start_s=0, end_s=1)
    assert "Bed a · の" in pages(tmp_path / "stay.pdf")[0]
