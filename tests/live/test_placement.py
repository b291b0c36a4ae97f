import numpy as np
import pytest

from streamfecg import Beat, Monitor, Notice, Rate
from streamfecg.live.placement import Placement
from streamfecg.pipelines.ctg_files import CtgMonitor
from streamfecg.sources.simulator import simulate

FS = 500
NOTHING = dict.fromkeys(("hum_uv", "mains_hz", "noise_uv", "fetal_uv", "advice"))


def hum(uv, hz, seconds, fs=FS):
    return uv * np.sin(2 * np.pi * hz * np.arange(round(seconds * fs)) / fs + 1)


def watched(uv, fs=FS, every_s=1, **options):
    monitor = Monitor(fs, uv.shape[1], **options)
    placement, readings, events = Placement(monitor), [], []
    for start in range(0, len(uv), round(every_s * fs)):
        events += (new := monitor.push(uv[start : start + round(every_s * fs)]))
        placement.add(new)
        readings.append(placement.read())
    return placement, readings, events


@pytest.fixture(scope="module")
def leads():
    """Four good leads; then one that hums, one of noise, one of the mother alone, a missing one and a thoracic one."""
    made, rng = simulate(20, fs=FS), np.random.default_rng(0)
    time_s = np.arange(20 * FS) / FS
    mother = 500 * np.exp(-(((time_s[:, None] - made.maternal_s) / 0.015) ** 2)).sum(axis=1)
    noise = rng.normal(size=(3, len(time_s)))
    spoiled = (
        made.uv[:, 0] + hum(5000, 60.2, 20),
        30 * noise[0],
        mother + noise[1],
        time_s * np.nan,
        3 * mother + noise[2],
    )
    return np.column_stack([made.uv, *spoiled])


def test_each_lead_gets_its_figures_and_the_first_thing_to_put_right(leads):
    _, readings, events = watched(leads, reference=[8])
    last = readings[-1]
    assert [lead["advice"] for lead in last.values()] == [*["good"] * 4, "hum", "noise", "weak", "no_signal", "good"]
    assert (last["ch5"]["hum_uv"], last["ch5"]["mains_hz"]) == (pytest.approx(5000, rel=0.01), 60)
    assert readings[0]["ch5"]["advice"] == "hum"
    assert last["ch6"]["noise_uv"] == pytest.approx(30 * np.sqrt(68 / 250), rel=0.2)  # its share of the band
    assert last["ch8"] == NOTHING | {"advice": "no_signal"}
    assert {reading[lead]["fetal_uv"] for reading in readings for lead in ("ch6", "ch7", "ch9")} == {None}
    assert readings[2]["ch1"]["advice"] == "searching"
    monitor = Monitor(FS, 9, reference=[8])
    unwatched = [event for second in np.split(leads, 20) for event in monitor.push(second)]
    assert [e for e in events if isinstance(e, Beat | Rate)] == [e for e in unwatched if isinstance(e, Beat | Rate)]


@pytest.mark.parametrize("pipeline", ["lean", "fastica"])
def test_the_strength_follows_the_signal_in_any_pipeline_however_seldom_it_is_read(leads, pipeline):
    _, (reading,), _ = watched(np.column_stack([leads[:, :4], 2 * leads[:, 2]]), every_s=20, pipeline=pipeline)
    assert 10 < reading["ch3"]["fetal_uv"] == pytest.approx(reading["ch5"]["fetal_uv"] / 2, rel=0.02)


@pytest.mark.parametrize(
    "doubt",
    [
        Rate(20, 20, None, 80.0, 0.0),
        Rate(20, 20, 82.0, 80.0, 1.0),
        Notice(20, 20, "technical", "interference", "start"),
    ],
)
def test_the_strength_goes_at_once_when_the_beats_may_be_no_fetus(leads, doubt):
    placement, readings, _ = watched(leads[:, :4], every_s=10, pipeline="lean")
    assert readings[-1]["ch3"]["fetal_uv"]
    placement.add([doubt])
    assert {(lead["fetal_uv"], lead["advice"]) for lead in placement.read().values()} == {(None, "searching")}


def test_beats_that_keep_step_with_a_tone_have_no_strength():
    placement, _, _ = watched(hum(100, 30, 10)[:, None], every_s=10, pipeline="lean")
    placement.add([*(Beat(0.4 * k, 10, "fetal", 1.0) for k in range(25)), Rate(10, 10, 150.0, None, 1.0)])
    placement.add([Notice(10, 10, "technical", "interference", "end")])
    assert placement.read()["ch1"]["fetal_uv"] is None


@pytest.mark.parametrize(("fs", "hz"), [(125, 60), (128, 50), (333.3, 49.6), (8000, 60.4)])
def test_hum_at_any_rate_beside_an_offset_and_with_no_filter_in_the_pipeline(tmp_path, fs, hz):
    (tmp_path / "bare.toml").write_text('nodes.uterus = { type = "uterus", inputs = { leads = "input.leads" } }')
    uv = hum(400, hz, 2, fs) + np.linspace(3e5, 3.1e5, round(2 * fs))
    _, readings, _ = watched(np.column_stack([uv, uv * np.inf]), fs, 0.5, pipeline=tmp_path / "bare.toml")
    assert readings[0]["ch1"] == readings[-1]["ch2"] == NOTHING
    humming = {"hum_uv": pytest.approx(400, rel=0.02), "mains_hz": round(hz, -1), "advice": "hum"}
    assert readings[-1]["ch1"] == NOTHING | humming


def test_advice_does_not_flicker_at_its_limit():
    uv = np.concatenate([hum(size, 50, 1) for size in (95, 105, 95, 85, 75, 95)])
    _, readings, _ = watched(uv[:, None], pipeline="lean")
    assert [reading["ch1"]["advice"] == "hum" for reading in readings] == [False, True, True, True, False, False]


def test_a_ctg_file_has_none():
    monitor = CtgMonitor(4, ["FHR", "UC"], "default", None)
    placement = Placement(monitor)
    placement.add(monitor.push(np.full((40, 2), 140.0)))
    assert placement.read() is None
