"""Silences and overruns, on a made-up clock. Each sample's value is its true index."""

import numpy as np
import pytest

from streamfecg.live.timeline import SILENCE_S, Timeline

FS = 250
TICK_S = 0.02


def play(device, duration_s):
    """`device(now)` lists the values that arrive at that tick. Returns the rows out, and when it was silent."""
    timeline = Timeline(FS, 1, 0.0)
    rows, silent_s, count = [np.empty((0, 1))], [], 0
    for now in np.arange(1, round(duration_s / TICK_S)) * TICK_S:
        if len(values := np.array(device(now), float)):
            timeline.add(count, values[:, None], now)
            count += len(values)
        elif not timeline.has_rows and (gap := timeline.idle(now)) is not None:
            rows.append(gap)
        while (block := timeline.take()) is not None:
            assert len(block) <= FS
            rows.append(block)
        if timeline.silent:
            silent_s.append(now)
        assert sum(map(len, rows)) / FS > now - 2.5, "the bed's clock must go on"
    return np.concatenate(rows)[:, 0], silent_s


class Device:
    """Says nothing during each of `outages`. Then it has "lost" the samples, "counted" them, or "kept" them."""

    def __init__(self, outages, manner, burst_s=TICK_S):
        self.outages, self.manner, self.burst_s = outages, manner, burst_s
        self.sent, self.sent_s = 0, 0.0

    def __call__(self, now):
        if now < self.sent_s + self.burst_s - 1e-9 or any(start <= now < end for start, end in self.outages):
            return []
        values = np.arange(self.sent, int(now * FS), dtype=float)
        self.sent, self.sent_s = int(now * FS), now
        if self.manner != "kept":
            values[values < max((end for _, end in self.outages if end <= now), default=0) * FS] = np.nan
        return values[np.isfinite(values)] if self.manner == "lost" else values


@pytest.mark.parametrize("manner", ["lost", "counted", "kept"])
@pytest.mark.parametrize("seed", range(5))
def test_samples_keep_their_true_time_across_silences(manner, seed):
    rng = np.random.default_rng(seed)
    outages = [(start, start + rng.uniform(1.5, 8)) for start in (3 + rng.random(), 16 + rng.random())]
    rows, silent_s = play(Device(outages, manner, burst_s=rng.choice([TICK_S, 0.1, 0.5])), 30)
    present = np.flatnonzero(np.isfinite(rows))
    assert np.abs(rows[present] - present).max() <= (2 if manner == "lost" else 0)
    assert rows[-1] > 29 * FS and len(present) / FS > 27 - sum(end - start for start, end in outages)
    for start, end in outages:
        during = [now for now in silent_s if start < now < start + 12]
        assert during[0] <= start + SILENCE_S + TICK_S and during[-1] < end + 1.6


def test_half_second_bursts_are_no_silence():
    rows, silent_s = play(Device([], "kept", burst_s=0.5), 10)
    assert not silent_s and np.array_equal(rows, np.arange(len(rows)))


def test_a_device_that_starts_late_loses_no_sample():
    device = Device([], "kept")
    rows, silent_s = play(lambda now: device(now - 3) if now > 3 else [], 6)
    assert silent_s and np.array_equal(rows[np.isfinite(rows)], np.arange(device.sent))


def test_an_overrun_is_a_gap_of_the_exact_length():
    timeline = Timeline(FS, 1, 0.0)
    timeline.add(0, np.arange(5.0)[:, None], 0.02)
    timeline.add(1000, np.arange(1000.0, 1005)[:, None], 0.04)
    rows = np.concatenate([timeline.take() for _ in range(5)])[:, 0]
    assert np.array_equal(np.flatnonzero(np.isfinite(rows)), rows[np.isfinite(rows)])
    assert len(rows) == 1005 and timeline.overruns == 1
