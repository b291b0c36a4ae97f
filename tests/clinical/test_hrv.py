import copy
from dataclasses import replace

import numpy as np
import pytest

from streamfecg.clinical.hrv import Hrv, variability
from streamfecg.events import Beat, Measure


def beats_with(tones, duration_s=300.0, rr_ms=430.0):
    """Beats whose interval swings by the given {Hz: ms}."""
    times = [0.3]
    while times[-1] < duration_s - 2:
        swing = sum(size * np.sin(2 * np.pi * hz * times[-1]) for hz, size in tones.items())
        times.append(times[-1] + (rr_ms + swing) / 1000)
    return [Beat(time, time + 0.9, "fetal", 1.0) for time in times]


def last_values(beats, clock=300.0, qt=(), **settings):
    return Hrv(**settings).run(250, beats=beats, qt=qt, clock=clock)["measures"][-1].values


@pytest.mark.parametrize("rr_ms", [330.0, 430.0])
def test_each_tone_lands_in_its_band_with_its_power(rr_ms):
    values = last_values(beats_with({0.09: 8, 0.3: 4, 0.8: 2}, rr_ms=rr_ms))
    assert [values[f"{band}_ms2"] for band in ("lf", "mf", "hf")] == pytest.approx([32, 8, 2], rel=0.04)
    assert (values["mf_from_hz"], values["mf_to_hz"]) == (0.15, 0.5)
    assert values["mean_rr_ms"] == pytest.approx(rr_ms, abs=0.5)
    assert values["sdnn_ms"] == pytest.approx(42**0.5, rel=0.03)


def test_components_find_the_tones():
    values = last_values(beats_with({0.1: 8, 0.7: 6}))
    peaks = [values[f"component{number}_hz"] for number in (1, 2, 3)]
    assert peaks == pytest.approx([0.1, 0.7, None], abs=0.02)
    assert values["component1_ms2"] == pytest.approx(32, rel=0.15)
    assert values["component2_ms2"] == pytest.approx(18, rel=0.15)


def test_gaps_and_stray_beats_add_no_power():
    beats = beats_with({0.09: 8, 0.8: 1})
    broken = [beat for index, beat in enumerate(beats) if not 100 < beat.time_s < 160 and index != 120]
    broken[-110] = replace(broken[-110], time_s=broken[-110].time_s - 0.15)
    whole, values = last_values(beats), last_values(broken)
    assert values["valid_s"] == pytest.approx(whole["valid_s"] - 62, abs=2)
    for key in ("lf_ms2", "hf_ms2", "rmssd_ms"):
        assert values[key] == pytest.approx(whole[key], rel=0.05)


@pytest.mark.parametrize(
    "beats",
    [
        [],
        beats_with({0.1: 8}, duration_s=30),
        [beat for index, beat in enumerate(beats_with({0.1: 8})) if index % 40],
        [replace(beat, confidence=0.2) for beat in beats_with({0.1: 8})],
    ],
    ids=["none", "short", "broken", "doubtful"],
)
def test_without_an_unbroken_run_the_figures_are_blank(beats):
    values = last_values(beats)
    assert values["valid_s"] == 0
    assert {key for key, value in values.items() if value is not None and "_from_" not in key} == {
        "valid_s",
        *(f"{band}_to_hz" for band in ("lf", "mf", "hf")),
    }


def test_the_figures_blank_once_the_beats_have_left_the_window():
    measures = Hrv().run(250, beats=beats_with({0.1: 8}, duration_s=120), clock=430.0)["measures"]
    assert [measure.time_s for measure in measures] == [60, 120, 180, 240, 300, 360, 420, 430]
    assert [measure.values["lf_ms2"] is None for measure in measures] == [False] * 6 + [True] * 2


def test_a_metronome_has_no_power_and_no_components():
    values = variability(np.full(300, 400.0))
    assert values["lf_ms2"] == pytest.approx(0) and values["component1_hz"] is None


def test_a_band_beyond_half_the_beat_rate_is_blank():
    values = last_values(beats_with({0.1: 8}, rr_ms=1100.0))
    assert values["hf_ms2"] is None and values["lf_ms2"] == pytest.approx(32, rel=0.1)


def test_qt_brings_out_a_component_that_rr_alone_hides():
    beats = beats_with({0.08: 40, 0.3: 3}, rr_ms=800.0)
    qt = [Measure(b.time_s, b.emitted_s, "qt", {"qt_ms": 380 + 3 * np.sin(2 * np.pi * 0.3 * b.time_s)}) for b in beats]
    qt[::30] = [replace(measure, values={"qt_ms": None}) for measure in qt[::30]]
    alone, both = last_values(beats), last_values(beats, qt=qt)
    assert last_values(beats, qt=qt[::2]) == alone | {"qt_sd_ms": None}
    assert alone["component1_hz"] < 0.1 and alone["component2_hz"] is None
    assert both["component2_hz"] == pytest.approx(0.3, abs=0.02)
    assert both["qt_sd_ms"] == pytest.approx(3 / 2**0.5, rel=0.05)


def test_block_size_and_copying_change_nothing():
    beats = beats_with({0.1: 8, 0.7: 3}, duration_s=200)
    node, found = Hrv(), []
    node.setup()
    for second in range(200):
        node = copy.deepcopy(node) if second == 90 else node
        arrived = [beat for beat in beats if second < beat.emitted_s <= second + 1]
        found += node.process(beats=arrived, qt=(), clock=second + 1.0)["measures"]
    assert found + node.flush()["measures"] == Hrv().run(250, beats=beats, clock=200.0)["measures"]


@pytest.mark.parametrize(
    "settings", [{"edges_hz": [0.04, 0.15]}, {"edges_hz": [0.5, 0.4, 0.6, 1]}, {"segment_s": 5}, {"every_s": 0}]
)
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Hrv(**settings).setup()
