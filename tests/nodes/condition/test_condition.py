import numpy as np
import pytest
from scipy import signal

from streamfecg.graph import Stream
from streamfecg.nodes.condition import Condition
from streamfecg.sources.simulator import simulate


def bands(x):
    """The two bands of a 250 Hz signal, in scipy's words."""
    high, low = signal.butter(2, 12, "high", fs=250), signal.butter(2, 80, fs=250)
    return signal.lfilter(*low, signal.lfilter(*high, x)), signal.lfilter(*signal.butter(2, 0.5, "high", fs=250), x)


def tones(t):
    """They have no common period, or they would be a source that repeats."""
    return np.sin(2 * np.pi * 17.03 * t) + np.sin(2 * np.pi * 31.01 * t)


@pytest.mark.parametrize("fs", [125, 250, 256.3, 360, 1000, 2048, 44100, 48000])
def test_any_rate_gives_the_same_bands_on_input_time(fs):
    out = Condition(mains=False).run(fs, leads=5e4 + tones(np.arange(round(4 * fs)) / fs))
    assert abs(len(out["narrow"]) - 1000) <= 1
    for name, expected in zip(("narrow", "wide"), bands(tones(np.arange(1000) / 250)), strict=True):
        np.testing.assert_allclose(out[name][100:950, 0], expected[100:950], atol=0.02)


def test_what_would_alias_is_removed():
    assert (
        abs(Condition(mains=False).run(1000, leads=np.sin(2 * np.pi * 0.22 * np.arange(4000)))["wide"][500:950]).max()
        < 0.01
    )


def test_the_mains_canceller_is_its_equations():
    """Over the first samples, before the oscillators are steered."""
    x = np.random.default_rng(0).normal(size=60)
    x[0] = 0
    leads = Condition(mains=False, baseline_hz=1e-9).run(250, leads=x)["wide"][:10, 0]
    b, a = signal.butter(2, 12, "high", fs=250)
    hz = np.outer([50, 60], [1, 2, 3]).ravel()
    amplitudes, level, clean = np.zeros(6, complex), 0.0, []
    for n, value in enumerate(leads):
        phasors = np.exp(2j * np.pi * hz * (n + 1) / 250)
        clean.append(value - (amplitudes * phasors.conj()).real.sum())
        error, step = signal.lfilter(b, a, clean)[-1], 1 / (0.5 * (n + 1) + 12)
        level += step * (abs(error) - level)
        amplitudes += 2 * step * error / (1 + (error / (3 * level)) ** 4) * phasors
    np.testing.assert_allclose(Condition(baseline_hz=1e-9).run(250, leads=x)["wide"][:10, 0], clean, atol=1e-8)


@pytest.mark.parametrize("hz", [49.3, 50, 50.2, 59.9, 60.6])
def test_mains_is_followed(hz):
    ecg = simulate(12, mains_uv=0).uv
    phase = 2 * np.pi * hz * np.arange(len(ecg))[:, None] / 1000 + np.arange(4)
    hummed = ecg + 200 * np.sin(phase) + 30 * np.sin(2 * phase) + 30 * np.sin(3 * phase)
    left = Condition().run(1000, leads=hummed)["wide"] - Condition().run(1000, leads=ecg)["wide"]
    assert left[1500:-20].std() < 1


@pytest.mark.parametrize("status", ["missing", "flat", "railed", "noisy"])
def test_a_bad_lead_is_named_and_comes_back_without_a_step(status):
    uv = simulate(60).uv
    noise = np.random.default_rng(0).normal(0, 300, 20_000)
    uv[10_000:30_000, 2] = {"missing": np.nan, "flat": 0, "railed": 3000, "noisy": noise}[status]
    uv[30_000:, 2] += 0 if status == "noisy" else 2e4
    out = Condition().run(1000, leads=uv)
    assert [notice.state for notice in out["status"] if notice.lead == "ch3"] == ["good", status, "good"]
    assert [notice.state for notice in out["status"] if notice.lead != "ch3"] == ["good"] * 3
    assert out["usable"][:, [0, 1, 3]].all()
    if status != "noisy":
        assert not out["usable"][2550:7500, 2].any()
        assert not out["narrow"][2550:7500, 2].any()
        assert abs(out["narrow"][7500:, 2]).max() < 300


def test_a_few_missing_samples_are_bridged():
    uv = simulate(4).uv
    uv[2000:2010] = np.nan
    assert Condition().run(1000, leads=uv)["usable"].all()


def test_bands_that_make_no_sense_are_refused():
    with pytest.raises(ValueError, match="low_hz < high_hz"):
        Condition(low_hz=90).setup(Stream.numbered(1000, 1))


@pytest.mark.parametrize("fs", [250, 1000])
@pytest.mark.parametrize("at_s", [0, 0.004, 1.5])
def test_a_lone_wild_sample_leaves_no_trace(fs, at_s):
    uv = simulate(4, fs=fs, leads=2).uv
    clean = Condition().run(fs, leads=uv)["wide"]
    uv[round(at_s * fs), 0] = 1e7
    assert abs(Condition().run(fs, leads=uv)["wide"] - clean).max() < 0.2 * abs(clean).max()


def test_a_real_step_gets_through():
    uv = simulate(4, leads=1).uv
    uv[2000:] += 1e6
    assert Condition().run(1000, leads=uv)["wide"][503, 0] > 9e5
