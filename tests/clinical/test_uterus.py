from functools import cache

import numpy as np
import pytest
from running import events_of
from scipy import signal

from streamfecg import Notice, Rate
from streamfecg.clinical.uterus import Uterus
from streamfecg.clinical.uterus.contractions import Contractions, Frequency
from streamfecg.clinical.uterus.order import quantile
from streamfecg.graph import Graph, Stream, Wiring
from streamfecg.sources.simulator import Episode, simulate

FS = 125
TIME_S = np.arange(420 * FS)[:, None] / FS
DURING = np.clip(np.minimum(TIME_S - 200, 270 - TIME_S) / 8, 0, 1)


@cache
def abdomen(contracting=False, seed=0):
    script = [Episode("contraction", 200, 70, 10, 25)] if contracting else []
    return simulate(420, fs=FS, leads=3, seed=seed, episodes=script).uv


def spans(notices, name="contraction"):
    """Onsets and ends, after a check that the notices come in pairs that agree."""
    own = [notice for notice in notices if notice.name == name]
    assert [notice.state for notice in own] == ["start", "end"] * (len(own) // 2)
    assert all(notice.time_s <= notice.emitted_s for notice in own)
    for start, end in zip(own[::2], own[1::2], strict=True):
        assert end.duration_s == pytest.approx(end.time_s - start.time_s)
    return np.reshape([notice.time_s for notice in own], (-1, 2))


def state_at(output, time_s):
    return [notice.state for notice in output["notices"] if notice.name == "uterus" and notice.time_s < time_s][-1]


def belt(every_s, minutes, seconds=60, seed=0):
    """A tocometer at 4 Hz, with its first contraction at 100 s."""
    time_s = np.arange(minutes * 240) / 4
    since_s = (time_s - 100) % every_s
    bumps = np.sin(np.pi * since_s / seconds) ** 2 * (since_s < seconds) * (time_s > 100)
    return 15 + 50 * bumps + np.random.default_rng(seed).normal(0, 1.5, len(time_s))


def breathing(hz, size_uv):
    phase = 2 * np.pi * hz * TIME_S + 1.5 * np.sin(TIME_S / 5)
    return size_uv * DURING * (np.sin(phase) + np.sin(2 * phase) / 5) * [1, -0.7, 0.5]


def pops(every_s, size_uv):
    return size_uv * (DURING > 0) * np.exp(-(TIME_S % every_s))


def shaking(size_uv, high_hz=8):
    noise = np.random.default_rng(0).normal(size=(len(TIME_S), 3))
    noise = signal.sosfilt(signal.butter(2, high_hz, fs=FS, output="sos"), noise, axis=0)
    return size_uv * DURING * noise / noise.std()


@pytest.mark.parametrize(("fs", "leads", "seed"), [(125, 1, 0), (250, 2, 1), (360.5, 4, 2), (500, 3, 3), (125, 9, 4)])
def test_each_contraction_of_a_labour_is_found_at_its_time(fs, leads, seed):
    made = simulate(680, fs=fs, leads=leads, seed=seed)
    true = np.array([(e.start_s, e.end_s) for e in made.episodes if e.kind == "contraction"][:3])
    output = Uterus().run(fs, leads=made.uv + 300_000)
    assert spans(output["notices"])[:3] == pytest.approx(true, abs=15)
    assert len(output["activity"]) == 4 * 680
    assert np.isnan(output["activity"][:120]).all()
    assert state_at(output, 30) == "learning"
    assert ((output["activity"][200:] >= 0) & (output["activity"][200:] <= 100)).all()


@pytest.mark.parametrize(
    ("disturb", "state"),
    [
        pytest.param(lambda uv: uv + breathing(0.3, 100), None, id="deep breathing"),
        pytest.param(lambda uv: uv + breathing(0.5, 40), None, id="fast breathing"),
        pytest.param(lambda uv: uv + breathing(0.8, 300), None, id="panting"),
        pytest.param(lambda uv: uv + breathing(1.1, 100), None, id="her pulse"),
        pytest.param(lambda uv: uv + pops(5, 500), "movement", id="pops"),
        pytest.param(lambda uv: uv + pops(12, 5000), "movement", id="large pops"),
        pytest.param(lambda uv: uv + shaking(150), "movement", id="movement"),
        pytest.param(lambda uv: uv + shaking(300, 0.7) * [1, 0, 0], "known", id="one loose lead"),
        pytest.param(lambda uv: uv * np.where(DURING > 0, 4, 1), "movement", id="gain up and back"),
        pytest.param(lambda uv: uv * np.where(TIME_S > 200, 4, 1), "movement", id="gain up"),
        pytest.param(lambda uv: uv * np.where((TIME_S > 60) & (TIME_S < 240), 0.2, 1), None, id="gain down and back"),
        pytest.param(lambda uv: np.where(DURING > 0, np.nan, uv + 9000 * (TIME_S > 230)), "lost", id="missing"),
        pytest.param(lambda uv: np.where(DURING > 0, 32767, uv), "lost", id="railed"),
    ],
)
def test_a_disturbance_is_no_contraction_and_the_trace_returns(disturb, state):
    output = Uterus().run(FS, leads=disturb(abdomen()))
    assert not len(spans(output["notices"]))
    if state:
        assert state_at(output, 250) == state
        assert np.isnan(output["activity"][250 * 4, 0]) == (state != "known")
    assert output["activity"][-1, 0] < 22


@pytest.mark.parametrize(
    "disturb",
    [
        pytest.param(lambda uv: uv + breathing(0.6, 40), id="fast breathing"),
        pytest.param(lambda uv: uv + 3000 * (TIME_S > 235), id="a pop"),
        pytest.param(lambda uv: np.where((TIME_S > 210) & [True, False, False], np.nan, uv), id="a lead lost"),
        pytest.param(lambda uv: np.where(TIME_S % 3 < 0.1, np.nan, uv), id="dropped packets"),
        pytest.param(lambda uv: uv / 1000, id="millivolts"),
    ],
)
def test_a_contraction_is_found_in_spite_of(disturb):
    found = spans(Uterus().run(FS, leads=disturb(abdomen(contracting=True)))["notices"])
    assert found == pytest.approx(np.array([[200, 270]]), abs=15)


@pytest.mark.parametrize(("corner_hz", "state", "count"), [(0.1, "known", 1), (1.5, "filtered", 0), (5, "filtered", 0)])
def test_a_band_that_was_filtered_away_is_unknown_not_flat(corner_hz, state, count):
    uv = signal.sosfilt(signal.butter(2, corner_hz, "high", fs=FS, output="sos"), abdomen(contracting=True), axis=0)
    output = Uterus().run(FS, leads=uv)
    assert (state_at(output, 420), len(spans(output["notices"]))) == (state, count)
    assert np.isnan(output["activity"]).all() == (state == "filtered")


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (0.001, -2), (800, 1e5)])
def test_a_tocometer_in_any_unit_takes_the_place_of_the_leads(scale, offset):
    toco = scale * belt(180, 12) + offset
    toco[1500:1512] += 80 * scale  # a cough
    output = Uterus().run(4, toco=toco)
    assert spans(output["notices"]) == pytest.approx(np.add.outer(100 + 180 * np.arange(4), [8, 52]), abs=9)
    assert np.nanmedian(output["activity"]) == pytest.approx(11, abs=2)
    assert [measure.values["per_10_min"] for measure in output["measures"][::20]] == [None, 3]


def test_a_tocometer_that_rests_at_zero_shows_each_contraction():
    for every_s in (150, 400):
        toco = np.maximum(0, belt(every_s, 20) - 22).round()
        assert len(spans(Uterus().run(4, toco=toco)["notices"])) == len(range(100, 1170, every_s))


def test_a_tocometer_that_is_idle_or_off_shows_no_contraction():
    toco = 15 + np.random.default_rng(0).normal(size=4800)
    toco[1200:2400], toco[3000:3400], toco[4200:4560] = 0, np.nan, 0
    output = Uterus().run(4, toco=toco)
    assert not len(spans(output["notices"]))
    assert [state_at(output, time_s) for time_s in (200, 500, 700, 800, 1000)] == ["known", "lost"] * 2 + ["known"]


@pytest.mark.parametrize(("every_s", "minutes", "count"), [(90, 25, 1), (90, 14, 0), (125, 40, 0), (110, 40, 1)])
def test_tachysystole_is_more_than_five_in_ten_minutes_that_last(every_s, minutes, count):
    toco = np.concatenate([belt(every_s, minutes), belt(400, 15)])
    found = spans(Uterus().run(4, toco=toco)["notices"], "tachysystole")
    assert len(found) == count
    assert (found[:, 1] <= 60 * minutes + 180).all()


def test_contractions_without_a_full_rest_between_them_are_counted_apart():
    finder = Contractions(lag_s=0)
    trace = [10] * 10 + [80] * 30 + [30] * 5 + [80] * 30 + [10] * 10
    notices = [notice for k, activity in enumerate(trace) for notice in finder.step(2.0 * k, activity)]
    assert spans(notices) == pytest.approx(np.array([[20, 80], [80, 150]]), abs=2)


@pytest.mark.parametrize("seed", range(20))
def test_any_trace_gives_whole_contractions_in_order(seed):
    rng, finder = np.random.default_rng(seed), Contractions(lag_s=16)
    levels = rng.choice([None, 5, 25, 40, 90], 300)
    trace = np.repeat(levels, rng.choice([1, 3, 15, 40, 200], 300, p=[0.3, 0.3, 0.2, 0.17, 0.03]))
    notices = [notice for k, activity in enumerate(trace) for notice in finder.step(2.0 * k, activity)]
    found = spans(notices + finder.close(2.0 * len(trace)))
    assert len(found) > 5
    assert (np.diff(found.ravel()) >= 0).all()
    assert 20 <= np.diff(found).min() <= np.diff(found).max() <= 325


@pytest.mark.parametrize(("port", "fs"), [("leads", 360.5), ("leads", 11_025), ("toco", 4), ("toco", 250)])
def test_each_sample_of_the_trace_comes_on_time_whatever_the_blocks(port, fs):
    seconds, rng = 44 if fs > 1000 else 230, np.random.default_rng(0)
    made = simulate(seconds, fs=max(fs, 500 if fs == 4 else 0), leads=1, toco=True).uv[:: 125 if fs == 4 else 1]
    x = made[:, 1:] if port == "toco" else made[:, :1]
    graph = Graph({port: Stream.numbered(fs, 1)}, {"uterus": Wiring(Uterus(), {port: [f"input.{port}"]})})
    tap, trace, events = graph.tap("uterus.activity"), [], []
    while graph.samples < len(x):
        events += graph.push(**{port: x[graph.samples :][: int(rng.choice([1, 3, fs // 50 + 1, fs, 5 * fs]))]})
        graph.catch_up()
        trace += tap.read()[:, 0].tolist()
        assert len(trace) == int((graph.samples - 1) / fs * 4) + 1
    whole = Uterus().run(fs, **{port: x})
    assert np.isfinite(trace[-1])
    np.testing.assert_array_equal(trace, whole["activity"][:, 0])
    assert [event for event in events if isinstance(event, Notice)] == whole["notices"]


def test_the_engine_puts_the_trace_in_its_rates():
    uv = abdomen(contracting=True)[150 * FS : 300 * FS]
    events = events_of(uv, FS, pipeline="lean")
    shown = np.array([event.activity for event in events if isinstance(event, Rate)], float)
    np.testing.assert_array_equal(shown, Uterus().run(FS, leads=uv)["activity"][:, 0])
    assert len(spans([event for event in events if isinstance(event, Notice)])) == 1


def test_without_an_input_there_is_no_trace_and_a_wrong_one_is_refused():
    assert Uterus().run(4) == {"notices": [], "measures": []}
    with pytest.raises(ValueError, match="one channel"):
        Uterus().run(4, toco=np.zeros((8, 2)))
    with pytest.raises(ValueError, match="not 4"):
        Uterus().run(4, leads=np.zeros((8, 2)))
    node = Uterus()
    node.setup(leads=Stream.numbered(FS, 2))
    with pytest.raises(ValueError, match=r"not \(8, 2\)"):
        node.process(leads=np.zeros((8, 9)))


def test_quantile_selects_as_sorting_does():
    rng = np.random.default_rng(0)
    for _ in range(300):
        values, share = rng.choice([np.nan, *range(6)], rng.integers(1, 30)), rng.uniform()
        known = np.sort(values[~np.isnan(values)])
        expected = known[int(share * (len(known) - 1) + 0.5)] if len(known) else np.nan
        np.testing.assert_equal(quantile(values, share, np.empty(30)), expected)


@pytest.mark.parametrize("seed", range(5))
def test_a_tachysystole_is_not_backdated_into_the_one_before(seed):
    rng, finder, frequency = np.random.default_rng(seed), Contractions(lag_s=0), Frequency()
    rests = rng.choice([12, 130], 200, p=[0.85, 0.15])
    notices = []
    for k, activity in enumerate(np.concatenate([[80] * 25 + [10] * rest for rest in rests])):
        notices += frequency.step(2.0 * k, True, finder.step(2.0 * k, activity))
    found = spans(notices + frequency.close(2.0 * k), "tachysystole")
    assert len(found) > 1
    assert (np.diff(found.ravel()) >= 0).all()
