"""A device whose sampling rate is not the stated one."""

import csv
import time

import numpy as np
import pytest
from live_rigs import ANY_PORT, matching, receive_until

from streamfecg import InputError, Subscriber
from streamfecg.formats.leads import open_leads
from streamfecg.live import loop
from streamfecg.live.bed import Bed
from streamfecg.live.config import BedConfig
from streamfecg.recording.folder import results_folder
from streamfecg.sources.replay import SimulatorReplay
from streamfecg.sources.simulator import Simulator
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher

ERROR = "Wrong sampling rate: it sends 500 lines a second"
WRONG_S, RIGHT_S = 30, 60


def run(folder, duration_s):
    """A slow fetal heart, whose alarm stands before the rate goes wrong."""
    source = SimulatorReplay(Simulator(250, 2, seed=1, fetal_bpm=100, maternal_bpm=70, episodes=[]), 1e6)
    settings = {"alarms.low_delay_s": 10}
    config = BedConfig("sim", pipeline="lean", settings=settings, duration=duration_s, record=str(folder))
    with Publisher(ANY_PORT) as publisher, Subscriber(publisher.endpoint) as feed:
        loop.wait_for_subscriber(publisher, loop.Control())
        bed = Bed(config, source, Channel([publisher], "a"), lambda: None)
        bed.start()
        while not bed.ended:
            source.rate_error = ERROR if WRONG_S <= bed.monitor.time_s < RIGHT_S else None
            time.sleep(max(0, min(bed.step() - time.monotonic(), 0.01)))
        bed.finish()
        bed.close()
        return receive_until(feed, kind="status", state="ended"), bed.recorder.path


def test_nothing_is_derived_from_it_and_alarms_are_withdrawn_and_raised_again(tmp_path):
    messages, header = run(tmp_path, 80)
    first, last = map(messages.index, matching(messages, name="wrong_sampling_rate"))
    (withdrawn, *meanwhile) = messages[first + 1 : last]
    assert (withdrawn["name"], withdrawn["state"], withdrawn["time_s"]) == ("low_fhr", "end", WRONG_S)
    assert "withdrawn, not over" in withdrawn["text"]
    assert {(m["kind"], m.get("category")) for m in meanwhile} <= {
        *(("rate", None), ("status", None), ("wave", None), ("event", "state"))
    }
    assert [m["fhr_bpm"] or m["mhr_bpm"] or m["activity"] for m in matching(meanwhile, kind="rate")] == [None] * 120
    assert not [m for m in matching(messages, kind="beat") if WRONG_S < m["time_s"] < RIGHT_S - 0.5]
    assert [m["state"] for m in matching(messages, name="low_fhr")] == ["start", "end", "start"]
    assert matching(messages, kind="rate")[-1]["fhr_bpm"] == pytest.approx(100, abs=10)

    with (results_folder(header) / "events.csv").open() as file:
        assert [row["state"] for row in csv.DictReader(file) if row["name"] == "low_fhr"] == ["start", "end", "start"]
    leads = open_leads(header)
    assert "wrong from 30 s until 60 s" in leads.description
    assert np.isfinite(np.concatenate(list(leads.blocks(999)))).all() and leads.samples == 80 * 250


def test_a_recording_that_ended_with_a_wrong_rate_needs_the_true_one(tmp_path):
    messages, header = run(tmp_path, WRONG_S + 2)
    assert [alarm["name"] for alarm in messages[-1]["alarms"]] == ["wrong_sampling_rate"]
    assert matching(messages, kind="meta")[0]["limits"]["low_delay_s"] == 10
    assert list(messages[-1]["placement"]) == list(matching(messages, kind="meta")[0]["channels"])
    with pytest.raises(InputError, match=r"500 lines a second.*--override-fs"):
        open_leads(header)
    assert open_leads(header, fs=500, override_fs=True).fs == 500


def test_no_rate_is_shown_until_the_sampling_rate_has_been_checked():
    source = SimulatorReplay(Simulator(250, 2, seed=1, episodes=[]), 1e6)
    with Publisher(ANY_PORT) as publisher:
        bed = Bed(BedConfig("sim", pipeline="lean", duration=22), source, Channel([publisher], "a"), lambda: None)
        bed.start()
        shown = {False: set(), True: set()}
        while not bed.ended:
            source.rate_known = bed.monitor.time_s > 18
            bed.step()
            if bed.rate:
                shown[source.rate_known].add((bool(bed.rate.fhr_bpm), bool(bed.rate.mhr_bpm), bed.rate.state))
        bed.close()
    assert shown[False] == {(False, False, "acquiring")} and (True, True, "tracking") in shown[True]
