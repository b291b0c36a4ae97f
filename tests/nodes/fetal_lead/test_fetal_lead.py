"""The fetal lead, on made-up leads whose fetal part is known."""

import numpy as np
import pytest

from streamfecg import Beat
from streamfecg.nodes.fetal_lead import FetalLead

FS = 250
T = np.arange(40 * FS) / FS
PEAKS = np.arange(75, len(T) - 50, 107)
HERE, THERE = np.array([-20.0, 12, 8, -3]), np.array([9.0, 20, -14, 6])


def heart():
    phase = ((np.arange(len(T)) - PEAKS[0] + 50) % 107 - 50) / 1.5
    return np.exp(-(phase**2) / 2) - 0.3 * np.exp(-((phase - 2.5) ** 2) / 2)


def noise(seed=0):
    """Each lead's own, and a larger one that they share."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal((len(T), 4)) + 6 * rng.standard_normal((len(T), 1))


def fecg(leads, peaks=PEAKS):
    beats = [Beat(at / FS, at / FS + 0.5, "fetal", 1.0, 1.0, False) for at in peaks]
    out = FetalLead().run(FS, leads=leads, beats=beats)["fecg"]
    assert out.shape == (len(leads), 1)
    return out[:, 0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sign", [1, -1])
def test_it_is_upright_from_the_first_beat_at_the_size_of_the_strongest_lead_and_quieter_than_any(seed, sign):
    out = fecg(sign * np.outer(heart(), HERE) + noise(seed))
    np.testing.assert_allclose(out[PEAKS], 20, atol=5)
    assert (out - 20 * heart()).std() < 1.3


def test_it_is_measured_signal():
    """A beat that is reported but did not happen is not drawn, and one that was missed is."""
    source = heart()
    source[PEAKS[50] - 20 : PEAKS[50] + 20] = 0
    out = fecg(np.outer(source, HERE) + noise(), np.delete(PEAKS, 60))
    assert abs(out[PEAKS[50]]) < 5 and out[PEAKS[60]] > 15


@pytest.mark.parametrize("lead", range(4))
def test_a_lead_that_rails_is_lost_and_returns_leaves_no_mark(lead):
    leads = np.outer(heart(), HERE) + noise()
    leads[15 * FS : 15 * FS + 38, lead] = 3000
    leads[15 * FS + 38 : 25 * FS, lead] = 0
    out = fecg(leads)
    assert out[PEAKS].mean() == pytest.approx(20, abs=2)
    assert np.abs(out - 20 * heart()).max() < 12


def test_a_gap_in_every_lead_is_as_short_as_it_is():
    leads = np.outer(heart(), HERE) + noise()
    leads[3000:4000] = 0
    np.testing.assert_array_equal(np.flatnonzero(fecg(leads) == 0), np.arange(3000, 4000))


def test_it_follows_a_baby_that_turns():
    turned = np.clip((T[:, None] - 12) / 20, 0, 1)
    spread = (1 - turned) * HERE + turned * THERE
    sizes = fecg(heart()[:, None] * spread + noise())[PEAKS]
    assert sizes.min() > 6 and sizes.max() < 28
    assert sizes[-5:].mean() == pytest.approx(20, abs=3)


@pytest.mark.parametrize("after", [THERE, -HERE])
@pytest.mark.parametrize("reported", [True, False])
def test_it_finds_the_heart_within_five_seconds_of_a_sudden_turn_with_or_without_beats(after, reported):
    leads = heart()[:, None] * np.where(T[:, None] < 20, HERE, after) + noise()
    out = fecg(leads, PEAKS if reported else PEAKS[PEAKS < 20 * FS])
    assert out[PEAKS[PEAKS > 25 * FS]].min() > 10
    assert np.abs(out).max() < 35


def test_before_a_fetus_is_found_it_shows_clear_spikes_and_does_not_magnify_noise():
    assert fecg(np.outer(heart(), HERE) + noise(), [])[PEAKS].min() > 12
    assert 0.3 < fecg(noise(), []).std() < 1.2 * noise().std()


@pytest.mark.parametrize("samples", [0, 1, 74, 75, 76, 100, 1874, 1875, 1876, 1950])
def test_one_lead_is_passed_whole_at_any_length(samples):
    lead = 20 * heart()[:samples] + noise()[:samples, 0] / 6
    np.testing.assert_allclose(fecg(lead[:, None])[50:], lead[50:], rtol=0.02)
