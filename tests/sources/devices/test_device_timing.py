"""Samples keep their true time: through the decimator, and across losses that only a clock can measure."""

from argparse import Namespace

import numpy as np
import pytest
from device_rigs import ROOT, write_record
from numpy.testing import assert_allclose, assert_array_equal

from streamfecg.sources.devices.decimator import Decimator
from streamfecg.sources.devices.gaps import GapFinder

FS = 250


def tones(frequencies, fs, samples):
    return np.sin(2 * np.pi * np.outer(np.arange(samples) / fs, frequencies))


@pytest.mark.parametrize(("rate", "fs"), [(500, 500), (8000, 1000), (11025, 1225), (44100, 1050), (48000, 1000)])
def test_decimation_keeps_the_ecg_band_in_size_and_time(rate, fs):
    decimator = Decimator(rate)
    output = decimator.push(tones([1, 40, 200], rate, rate))
    assert decimator.fs == fs
    assert len(output) >= fs - 12
    assert_allclose(output[20:], tones([1, 40, 200], fs, len(output))[20:], atol=1e-3)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_what_would_alias_is_80_db_down(rate):
    decimator = Decimator(rate)
    frequencies = [*np.linspace(decimator.fs / 2, rate / 2, 30, endpoint=False) + 1, decimator.fs - 40]
    assert np.abs(decimator.push(tones(frequencies, rate, rate // 4))[20:]).max() < 1e-4


def test_decimation_does_not_depend_on_the_blocks():
    random = np.random.default_rng(0)
    signal = random.normal(size=(4000, 2))
    decimator = Decimator(8000)
    pieces = [decimator.push(piece) for piece in np.split(signal, [0, 0, 1, *sorted(random.integers(1, 4000, 200))])]
    assert_allclose(np.concatenate(pieces), Decimator(8000).push(signal), atol=1e-12)


@pytest.mark.parametrize(("recorded_fs", "fs"), [(1000, 250), (360, 250), (2048, 250), (125, 250), (1000, 8000)])
def test_the_emulators_play_any_rate_in_time(tmp_path, monkeypatch, recorded_fs, fs):
    monkeypatch.syspath_prepend(ROOT / "tools")
    from playback import Player

    record = write_record(tmp_path / "tones", 100 * tones([3, 21], recorded_fs, 4 * recorded_fs), recorded_fs)
    options = Namespace(recording=record, channels=None, reference=None, fs=None, override_fs=False, loop=False)
    played = np.concatenate(list(Player(options, fs).blocks()))
    assert_allclose(played[80:-80], 100 * tones([3, 21], fs, 4 * fs)[80:-80], atol=0.3)


def deliver(finder, arrivals):
    """Each arrival is (time, first sample, end); a sample's value is its index."""
    results = [finder.push(np.arange(first, end, dtype=float)[:, None], now) for now, first, end in arrivals]
    return np.concatenate([block for block, _ in results])[:, 0], sum(lost for _, lost in results)


def paced(first, end, size=5, late_s=0.0, drift=1.0):
    return [((k + size) / FS * drift + late_s, k, k + size) for k in range(first, end, size)]


def test_samples_that_were_only_held_up_leave_no_gap():
    backlog = [(5.0 + k / 1e5, k, k + 125) for k in range(500, 1250, 125)]
    values, lost = deliver(GapFinder(FS, 0.2), paced(0, 500) + backlog + paced(1250, 1500, late_s=0.02))
    assert lost == 0
    assert_array_equal(values, np.arange(1500))


@pytest.mark.parametrize("drift", [0.995, 1.0, 1.005])
def test_a_pause_that_is_not_made_up_is_a_gap(drift):
    values, lost = deliver(GapFinder(FS, 0.2), paced(0, 50_000, drift=drift) + paced(50_300, 51_000, drift=drift))
    assert abs(lost - 300) <= 4
    assert_array_equal(np.flatnonzero(np.isnan(values)), 50_000 + np.arange(lost))


@pytest.mark.parametrize("turns", [1, 2, 5])
@pytest.mark.parametrize("late_s", [-0.4, 0.0, 0.4])
def test_whole_turns_of_a_counter_are_found_despite_bursts(turns, late_s):
    resumed = 1000 + 256 * turns
    arrivals = paced(0, 1000, 125) + paced(resumed, resumed + 1000, 125, late_s)
    values, lost = deliver(GapFinder(FS, 0.55, quantum=256), arrivals)
    assert lost == 256 * turns
    assert_array_equal(values[resumed:], np.arange(resumed, resumed + 1000))


def test_a_reported_overflow_is_measured_however_short():
    finder = GapFinder(FS, 0.2)
    deliver(finder, paced(0, 500))
    assert len(finder.push(np.zeros((5, 1)), 515 / FS, overflowed=True)[0]) == 0
    assert deliver(finder, paced(515, 1000))[1] == 10
