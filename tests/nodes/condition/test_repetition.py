"""A source that sends its last buffer again and again."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import events_of, rates_of, times_of

from streamfecg import Monitor, Notice
from streamfecg.nodes.condition import Condition
from streamfecg.sources.devices.decimator import Decimator
from streamfecg.sources.simulator import simulate


def stuck(uv, start, end, size, leads=slice(None)):
    """From `start` to `end`, the `size` samples before `start` are repeated."""
    uv = uv.copy()
    uv[start:end, leads] = uv[start - size + np.arange(end - start) % size][:, leads]
    return uv


def times(events, name="source_repeating"):
    return [event.emitted_s for event in events if isinstance(event, Notice) and event.name == name]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([125, 250, 360, 1000, 2048]), st.integers(1, 5), st.floats(-6, 3.3), st.booleans())
def test_any_buffer_is_left_out_and_alarms_until_fresh_samples_come(fs, leads, log_s, with_gap):
    size = max(3, round(np.exp(log_s) * fs))
    uv = simulate(45, fs=fs, leads=leads).uv
    uv[30 * fs - size : 30 * fs - size + with_gap * (size // 4)] = np.nan
    out = Condition().run(fs, leads=stuck(uv, 30 * fs, 40 * fs, size))
    start_s, end_s = times(out["status"])
    assert 30 < start_s < 33
    assert 40 < end_s < 42
    assert not out["usable"][round(250 * (start_s - 0.25)) : 250 * 40].any()
    assert out["usable"][250 * 42 :].all()
    assert {notice.state for notice in out["status"] if notice.lead} <= {"good", "noisy", "flat", "railed", "missing"}


@pytest.mark.parametrize(("size", "fetuses"), [(2, 1), (460, 1), (860, 2), (10_000, 1)])
def test_the_rates_go_blank_and_come_back_and_nothing_else_is_blamed(size, fetuses):
    events = events_of(stuck(simulate(90).uv, 20_000, 70_000, size), 1000, fetuses=fetuses)
    for field, heart in (("fhr_bpm", "fetal"), ("mhr_bpm", "maternal")):
        time_s, bpm = rates_of(events, field)
        assert np.isnan(bpm[(time_s > 23) & (time_s < 70)]).all()
        assert np.isfinite(bpm[time_s > 85]).all()
        assert not [beat_s for beat_s in times_of(events, heart) if 20.4 < beat_s < 70]
    assert len(times(events)) == 2
    assert not times(events, "lead_off") + times(events, "fetal_heart_lost")


def test_a_heart_that_stopped_meanwhile_alarms_once_the_samples_are_fresh():
    events = events_of(stuck(simulate(100, fetus_stops_s=30).uv, 20_000, 60_000, 860), 1000)
    [raised_s] = times(events, "fetal_heart_lost")
    assert 85 < raised_s < 95


def test_the_other_leads_go_on_when_only_some_repeat():
    events = events_of(stuck(simulate(60, fetus_stops_s=40).uv, 20_000, 60_000, 860, [0, 2]), 1000)
    time_s, bpm = rates_of(events)
    assert np.isfinite(bpm[(time_s > 30) & (time_s < 40)]).all()
    assert np.isnan(bpm[time_s > 45]).all()
    assert (len(times(events)), times(events, "lead_off")) == (1, [])


def test_neither_lost_samples_nor_silence_end_the_alarm():
    uv = stuck(simulate(50, fs=250).uv, 2500, 10_000, 215)
    uv[np.random.default_rng(0).random(len(uv)) < 0.01] = np.nan
    uv[7500:10_000] = np.nan
    start_s, end_s = times(Condition().run(250, leads=uv)["status"])
    assert (start_s < 12, 40 < end_s < 42) == (True, True)


def test_a_sound_card_s_buffer_is_seen_through_the_decimator():
    frames, decimator = stuck(simulate(8, fs=48_000, leads=1).uv, 192_000, 384_000, 1024), Decimator(48_000)
    uv = np.concatenate([decimator.push(block) for block in np.array_split(frames, 77)])
    [start_s] = times(Condition().run(decimator.fs, leads=uv)["status"])
    assert 4 < start_s < 5


@pytest.mark.parametrize("size", [1, 37])
def test_the_blocks_do_not_matter(size):
    uv, monitor = stuck(simulate(16, fs=250).uv, 2000, 3000, 111), Monitor(250, 4)
    events = [event for start in range(0, len(uv), size) for event in monitor.push(uv[start : start + size])]
    assert times(events) == times(events_of(uv, 250)) != []


@pytest.mark.parametrize("fs", [250, 1000])
@pytest.mark.parametrize("step_uv", [5, 20, 50])
@pytest.mark.parametrize("mains_uv", [0, 100])
def test_coarse_steps_are_no_repetition_even_with_hum(fs, step_uv, mains_uv):
    uv = np.round(simulate(60, fs=fs, mains_uv=mains_uv).uv / step_uv)
    assert not times(Condition().run(fs, leads=uv)["status"])


@pytest.mark.parametrize("cycle", [[0], [np.nan], [4e3, 4e3, 4e3, -4e3, -4e3]])
def test_a_lead_that_is_off_is_no_repetition(cycle):
    uv = simulate(20, fs=250).uv
    uv[1000:, 0] = np.resize(cycle, 4000)
    assert not times(Condition().run(250, leads=uv)["status"])
