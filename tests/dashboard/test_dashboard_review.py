"""`streamfecg view`, without a browser."""

import json
import os
import signal

import numpy as np
import pytest
from dashboard_kit import fetch, view
from printed import needs_poppler, pages

from streamfecg.cli import main
from streamfecg.dashboard import export
from streamfecg.dashboard.review import ReviewStation
from streamfecg.dashboard.viewer import Viewer
from streamfecg.errors import InputError
from streamfecg.recording.review import Review
from streamfecg.sources.simulator import simulate


def results(folder, rates, events=()):
    """As the first release left them after a crash: no summary, and no uterus."""
    (folder / "fhr.csv").write_text("".join(f"{row}\n" for row in ["time_s,fhr_bpm,mhr_bpm,quality", *rates]))
    (folder / "beats.csv").write_text("time_s,heart,confidence,emitted_s\n")
    (folder / "events.csv").write_text("".join(f"{row}\n" for row in ["time_s,emitted_s,category,name,state", *events]))
    return folder


def test_a_recording_is_analysed_shown_and_leaves_nothing_behind(tmp_path):
    labour = simulate(30, fs=250)
    np.save(tmp_path / "labour.npy", labour.uv)
    (scratch := tmp_path / "scratch").mkdir()
    with view(tmp_path / "labour.npy", "--fs", 250, env=os.environ | {"TMPDIR": str(scratch)}) as server:
        moment = json.loads(fetch(server.url, "/api/moment?at=20").body)
        waves = {wave["name"]: wave for wave in moment["traces"]["waves"]}
        assert {name: (wave["time_s"], len(wave["uv"])) for name, wave in waves.items()} == dict.fromkeys(
            ("fecg", "raw", "maternal", "fetal"), (16.5, 1750)
        )
        beats_s = [beat["time_s"] for beat in moment["traces"]["beats"] if beat["heart"] == "fetal"]
        assert beats_s == pytest.approx(labour.fetal_s[abs(labour.fetal_s - 20) < 3.5], abs=0.02)
        asked = ("at=-5", "at=1e300", "at=3&lead=%00", "at=nan", "")
        assert [fetch(server.url, f"/api/moment?{query}").status for query in asked] == [200, 200, 200, 400, 400]

        (bed,) = json.loads(fetch(server.url, "/api/beds").body)
        assert (bed["live"], bed["fhr_bpm"]) == (False, None)
        assert fetch(server.url, f"/api/stays/{bed['stay']['id']}/discharge", {}).status == 404
        assert list(scratch.iterdir())
        server.send_signal(signal.SIGTERM)
        assert server.wait() == 0
    assert not list(scratch.iterdir())


def test_more_than_a_day_is_shown_whole_and_its_alarms_wait_for_nobody(tmp_path):
    rates = ["0.250000,,80.00,0.000", "0.500000,140.25,80.50,0.875", "200000.000000,95.00,,0.500"]
    events = ["10,10,patient,low_fhr,start", "90,90,patient,low_fhr,end", "199000,199000,patient,low_fhr,start"]
    with Review(results(tmp_path, ["-3,140,80,1", *rates, "7,1e9,-4,9"], events)) as review:
        station = ReviewStation(review)
    (key, bed), viewer = *station.ward.beds.items(), Viewer(station.ward)
    lines = "".join(export.csv_pieces(bed.stay)).splitlines()[1:]
    assert lines == [*rates[:2], "7.000000,,,0.000", rates[2]]
    viewer.ask({"bed": key})
    (entry,) = viewer.frame(0.0)["beds"]
    assert [(each["start_s"], each["end_s"]) for each in entry["episodes"]] == [(10, 90), (199_000, 200_000)]
    assert entry["alarms"] == []


@needs_poppler
def test_a_recording_with_no_date_is_printed_in_its_own_times(tmp_path):
    rates = [f"{tick / 4},140,80,1" for tick in range(400)]
    with Review(results(tmp_path, rates, ["70,70,patient,low_fhr,start"])) as review:
        (bed,) = ReviewStation(review).ward.beds.values()
    (tmp_path / "part.pdf").write_bytes(export.draw(bed.stay, *export.printed_span(bed.stay, 60, None), None))
    sheets = pages(tmp_path / "part.pdf")
    assert all("date of the recording is not known" in sheet and "1970" not in sheet for sheet in sheets)
    assert "0:01:10" in sheets[-1] and "1970" not in export.file_name(bed.stay.header, "pdf")


@pytest.mark.parametrize(("stated", "read"), [("NaN", [(None,)]), ('"<b>"', []), ("41.5", [(41.5,)])])
def test_only_numbers_of_a_damaged_summary_reach_the_page(tmp_path, stated, read):
    (tmp_path / "templates.csv").write_text("heart,lead,offset_s,uv\nfetal,a,0,1\nfetal,a,0.004,2\n")
    (tmp_path / "summary.json").write_text('{"fetal": {"complex": {"qrs_ms": [FIGURE]}}}'.replace("FIGURE", stated))
    with Review(results(tmp_path, ["1,140,80,1"])) as review:
        assert [template.qrs_ms for template in review.templates.values()] == read


def test_a_time_that_no_page_could_hold_is_refused(tmp_path):
    with Review(results(tmp_path, ["1e12,140,80,1"])) as review, pytest.raises(InputError, match="at most 14"):
        ReviewStation(review)


def test_a_wrong_path_is_named(tmp_path, capsys):
    assert main(["view", str(tmp_path / "nothing")]) == 2
    assert "nothing" in capsys.readouterr().err
