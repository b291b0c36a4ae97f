"""The mother's beats and rate through motion."""

import numpy as np
import pytest
from scipy import signal

from streamfecg.clinical.pulse import MaternalPulse
from streamfecg.events import Beat
from streamfecg.graph import Stream
from streamfecg.nodes.condition import Condition
from streamfecg.nodes.sparse.maternal import MaternalDetector
from streamfecg.scoring import score
from streamfecg.sources.simulator import simulate

SECONDS, MOVES_FROM_S = 50, 15


def motion(fs, seed, leads=4):
    """Slow noise of unit size that moves the leads together."""
    rng = np.random.default_rng(seed)
    slow = signal.sosfilt(signal.butter(2, (2, 15), "band", fs=fs, output="sos"), rng.normal(size=round(SECONDS * fs)))
    return np.outer(slow / slow.std(), rng.choice([-1, 1], leads) * rng.uniform(0.6, 1, leads))


def bands_of(uv, fs):
    bands = Condition().run(fs, leads=uv)
    return {"leads": bands["narrow"], "wide": bands["wide"]}


def moving(seed):
    made = simulate(SECONDS, seed=seed)
    moves = np.arange(len(made.uv))[:, None] > MOVES_FROM_S * made.fs
    size = 0.5 * np.percentile(abs(made.uv - np.median(made.uv, axis=0)), 99.7)
    return made, bands_of(made.uv + size * moves * motion(made.fs, seed), made.fs)


def rates(beats, start_s, end_s=SECONDS):
    pulse = MaternalPulse(stale_s=4.0)
    pulse.arriving.extend(beats)
    return np.array([pulse.bpm(now_s) for now_s in np.arange(start_s, end_s, 0.25)], float)


@pytest.mark.parametrize("seed", range(4))
def test_her_beats_and_rate_are_right_through_motion(seed):
    made, bands = moving(seed)
    beats = MaternalDetector().run(250, **bands)["beats"]
    assert score(made.maternal_s, [beat.time_s for beat in beats]).f1 > 95
    bpm = rates(beats, MOVES_FROM_S + 8)  # a sudden start of motion makes a few false beats, which take time to pass
    assert bpm == pytest.approx(60 / np.median(np.diff(made.maternal_s)), rel=0.1)
    assert max(beat.emitted_s - beat.time_s for beat in beats if beat.time_s > MOVES_FROM_S) < 0.25


def test_no_beat_in_motion_comes_while_the_node_says_that_it_is_quiet():
    _, bands = moving(0)
    whole = MaternalDetector().run(250, **bands)["beats"]
    node = MaternalDetector()
    node.setup(**{name: Stream(250.0, tuple("abcd")) for name in bands})
    beats = []
    for t in range(len(bands["leads"])):
        quiet_until_s = node.quiet_until_s()
        new = node.process(**{name: rows[t : t + 1] for name, rows in bands.items()}).get("beats", [])
        assert all(beat.emitted_s >= quiet_until_s for beat in new)
        beats += new
    assert beats == whole[: len(beats)]
    assert len(beats) >= len(whole) - 1


@pytest.mark.parametrize("leads", [1, 4])
def test_motion_alone_gives_no_rate(leads):
    uv = 50 * motion(250, 0, leads) + np.random.default_rng(1).normal(size=(SECONDS * 250, leads))
    assert np.isnan(rates(MaternalDetector().run(250, **bands_of(uv, 250))["beats"], 0)).all()


@pytest.mark.parametrize(("confidence", "shown"), [(0.7, False), (1.0, True)])
def test_beats_with_no_rhythm_give_a_rate_only_if_they_are_clear(confidence, shown):
    times_s = np.cumsum([0.5, 0.9, 0.62, 1.1, 0.75] * 4)
    beats = [Beat(time_s, time_s, "maternal", confidence) for time_s in times_s]
    assert (np.isfinite(rates(beats, 6, 15)) == shown).all()
