"""A device's samples are counted against the clock, which is made up here."""

from types import SimpleNamespace

import numpy as np
import pytest
from arrivals import FS, MANNERS, arrivals, verdicts

from streamfecg.sources.devices import device
from streamfecg.sources.devices.rate_check import RateCheck
from streamfecg.sources.spec import DEVICES


def alarms(true_fs, seconds, burst_s=0.02, stall=(0, 0), seed=0):
    """When each block arrived, and whether the rate was then held to be wrong. `true_fs` is a function of time."""
    check, rng, made, given, now_s = RateCheck(1000), np.random.default_rng(seed), 0.0, 0, 0.0
    rows = []
    for sent_s in np.arange(burst_s, seconds, burst_s):
        made += true_fs(sent_s) * burst_s
        now_s = max(now_s, sent_s + rng.exponential(0.02), stall[1] * (sent_s > stall[0]))
        check.add(int(made) - given, now_s)
        given = int(made)
        rows.append((now_s, check.wrong_fs is not None))
    return np.array(rows).T


@pytest.mark.parametrize(("fs", "within_s"), [(250, 3), (2000, 1.5), (4000, 1.2), (900, 6), (1050, 9), (960, 11)])
def test_a_wrong_rate_is_found_the_sooner_the_worse_it_is(fs, within_s):
    time_s, wrong = alarms(lambda _: fs, 60)
    assert wrong[time_s > within_s].all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("burst_s", [0.02, 0.5])
def test_bursts_stalls_and_a_crystal_that_is_a_little_off_are_no_wrong_rate(burst_s, seed):
    for stall in ((0, 3), (1.5, 4), (7, 9.9), (30, 32)):
        assert not alarms(lambda _: 990 + 10 * seed, 60, burst_s, stall, seed)[1].any(), stall


def test_a_rate_that_changes_is_found_and_must_then_be_right_for_a_while():
    time_s, wrong = alarms(lambda t: 500 if 40 < t < 60 else 1000, 100)
    assert 40 < time_s[wrong > 0][0] < 44 and 78 < time_s[wrong > 0][-1] < 84


@pytest.mark.parametrize("manner", MANNERS)
def test_a_right_rate_is_confirmed_and_never_doubted(manner):
    for seed in range(3):
        times_s, right, wrong_fs = verdicts(arrivals(990 + 10 * seed, 45, seed, **MANNERS[manner]))
        assert np.isnan(wrong_fs).all() and right[times_s > (3 if manner == "smooth" else 15)].all()


@pytest.mark.parametrize("manner", MANNERS)
def test_a_wrong_rate_is_never_held_to_be_right(manner):
    for seed, fs in enumerate([500, 800, 950, 1050, 1250]):
        _, right, wrong_fs = verdicts(arrivals(fs, 24, seed, **MANNERS[manner]))
        assert not right.any() and wrong_fs[-1] == pytest.approx(fs, abs=0.15 * abs(fs - FS) + 0.02 * FS)


@pytest.mark.parametrize("seed", range(3))
def test_stamps_that_jump_excuse_short_losses_but_no_slow_sender(seed):
    rng, lossy, slow, skipped_s = np.random.default_rng(seed), RateCheck(FS), RateCheck(FS), 0.0
    for time_s in np.arange(0, 40, 0.06):
        if rng.random() < 0.08:
            skipped_s += 0.06
        else:
            lossy.add(60, time_s + rng.uniform(0, 0.02), skipped_s)
            skipped_s = 0.0
        assert lossy.wrong_fs is None
    assert lossy.known
    for time_s in np.arange(0, 8, 0.5):
        slow.add(440, time_s + (late_s := rng.uniform(0, 0.02)), 0.06 + late_s)
        assert slow.wrong_fs or not slow.known
    assert slow.wrong_fs == pytest.approx(880, rel=0.01)


def test_every_device_is_read_through_the_one_check():
    assert {(kind.open, kind.read) for kind in DEVICES.values()} == {
        (device.DeviceSource.open, device.DeviceSource.read)
    }


class Scripted(device.DeviceSource):
    fs = FS

    def __init__(self, pairs):
        super().__init__("board", device.DeviceOptions())
        self.pairs = iter(pairs)

    def _connect(self):
        self._choose("board", ["ch1"])

    def _receive(self):
        return next((device.Batch(np.zeros((count, 1)), time_s) for time_s, count in self.pairs), None)

    def close(self):
        pass


def played(pairs):
    source = Scripted(pairs)
    source.open()
    blocks = []
    while (block := source.read(0)) is not None:
        blocks.append(block)
    return SimpleNamespace(source=source, missing=np.isnan(np.concatenate(blocks)[:, 0]))


def test_a_slow_board_that_sends_in_bursts_is_not_padded_into_a_right_one():
    result = played(arrivals(500, 30, 0, burst_s=0.5))
    assert "sends 500 samples a second, not 1000" in result.source.rate_error
    assert not result.missing[4 * FS :].any()


def test_a_board_that_loses_a_fifth_of_its_samples_has_gaps_and_a_right_rate():
    result = played([(time_s, count) for time_s, count in arrivals(FS, 30, 0) if time_s % 2.5 < 2])
    assert result.source.rate_known and not result.source.rate_error
    assert len(result.missing) == pytest.approx(29.5 * FS, rel=0.01)
    assert result.missing.sum() == result.source.losses.lost_samples == pytest.approx(5.5 * FS, rel=0.05)


def test_a_device_that_comes_back_is_checked_anew():
    source = played(arrivals(FS, 5, 0)).source
    assert source.rate_known
    source.open()
    assert not source.rate_known
