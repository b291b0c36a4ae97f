"""When a device's samples reach the host, on a made-up clock."""

import numpy as np

from streamfecg.sources.devices.rate_check import RateCheck

FS = 1000
POLL_S = 0.02
# How a device and its host may behave: keywords of `arrivals`.
MANNERS = {
    "smooth": {},
    "bursts": {"burst_s": 0.5},
    "long bursts": {"burst_s": 1.0},
    "bursts on a slow line": {"burst_s": 0.5, "line": 1.4},
    "jitter": {"burst_s": 0.1, "jitter_s": 0.05},
    "bursts and jitter": {"burst_s": 0.5, "jitter_s": 0.05},
    "dropouts": {"losses_every_s": 3.0},
    "bursts and dropouts": {"burst_s": 0.5, "losses_every_s": 8.0},
    "loaded host": {"stalls_every_s": 1.0},
    "backlogs": {"outages_every_s": 15.0, "line": 3.0},
}


def arrivals(
    true_fs,
    seconds,
    seed,
    burst_s=0.004,
    jitter_s=0.001,
    line=None,
    losses_every_s=0,
    stalls_every_s=0,
    outages_every_s=0,
):
    """Pairs (time, samples). `true_fs` is a rate or a function of time; `line` is the link's relative speed."""
    rng = np.random.default_rng(seed)
    taken_s = np.arange(0.004, seconds, 0.004)
    samples = np.diff(np.floor(np.cumsum(0.004 * (true_fs(taken_s) if callable(true_fs) else true_fs + 0 * taken_s))))
    taken_s = taken_s[1:]

    def spells(every_s, shortest_s, longest_s):
        start_s = rng.exponential(every_s) if every_s else seconds
        while start_s < seconds:
            end_s = start_s + rng.uniform(shortest_s, longest_s)
            yield start_s, end_s
            start_s = end_s + rng.exponential(every_s)

    burst = np.ceil(taken_s / burst_s - 1e-9).astype(int)
    sent_s = burst * burst_s + rng.exponential(jitter_s, burst[-1] + 1)[burst]
    for start_s, end_s in spells(outages_every_s, 0.5, 2.5):
        sent_s[(sent_s > start_s) & (sent_s < end_s)] = end_s
    on_line_s = taken_s / line if line else 0
    sent_s = np.maximum.accumulate(sent_s - on_line_s) + on_line_s
    for start_s, end_s in spells(losses_every_s, 0.2, 1.2):
        samples[(taken_s > start_s) & (taken_s < end_s)] = 0
    polls_s = np.cumsum(POLL_S + rng.exponential(0.001, round((seconds + 5) / POLL_S)))
    for start_s, end_s in spells(stalls_every_s, 0.05, 0.6):
        polls_s = polls_s[(polls_s < start_s) | (polls_s > end_s)]
    counts = np.bincount(np.searchsorted(polls_s, sent_s), samples)[: len(polls_s)].astype(int)
    return [(time_s, count) for time_s, count in zip(polls_s.tolist(), counts.tolist(), strict=False) if count]


def verdicts(pairs):
    """The times of the arrivals; whether the rate was then held to be right; the measured rate if wrong, else NaN."""
    check, rows = RateCheck(FS), []
    for time_s, count in pairs:
        check.add(count, time_s)
        rows.append((time_s, check.known and check.wrong_fs is None, check.wrong_fs))
    times_s, right, wrong_fs = np.array(rows, dtype=float).T
    return times_s, right > 0, wrong_fs
