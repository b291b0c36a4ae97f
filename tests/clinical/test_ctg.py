import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import wfdb
from known_beats import beats, bpm_at_4_hz, rates

from streamfecg.clinical.ctg import Ctg
from streamfecg.clinical.ctg.scoring import count_matches, madi, settled_baseline, spans_s
from streamfecg.events import Notice
from streamfecg.sources.simulator import Episode, simulate

KINDS = ("early_deceleration", "late_deceleration", "variable_deceleration")


def trace(*stretches, swing_bpm=4.0):
    """(seconds, bpm) pairs, with a 10 s oscillation, which is too quick to be sinusoidal."""
    bpm = np.concatenate([np.full(4 * seconds, float(level)) for seconds, level in stretches])
    return bpm + swing_bpm * np.sin(2 * np.pi * np.arange(len(bpm)) / 40)


def read(bpm, **more):
    return Ctg().run(4, rates=rates(bpm), **more)


def findings(found, *names):
    """(name, start, end, size) of the findings that are named, or of all but the kinds of deceleration."""
    starts, whole = {}, []
    for notice in found["notices"]:
        assert notice.time_s <= notice.emitted_s
        if notice.state == "start":
            assert notice.name not in starts
            starts[notice.name] = notice.time_s
        else:
            assert notice.duration_s == pytest.approx(notice.time_s - starts[notice.name], abs=0.26)
            whole.append((notice.name, starts.pop(notice.name), notice.time_s, notice.size_bpm))
    assert not starts
    return [finding for finding in whole if (finding[0] in names if names else finding[0] not in KINDS)]


def values(found, key):
    return np.array([measure.values[key] for measure in found["measures"] if key in measure.values], float)


@pytest.mark.parametrize("seed", range(2))
def test_every_episode_of_a_simulated_labour_is_found_at_its_time_and_size(seed):
    made = simulate(3600, fs=125, leads=1, seed=seed)
    found = read(bpm_at_4_hz(made.fetal_s, 3600), beats=beats(made.fetal_s, "fetal", 0.9))
    true = [episode for episode in made.episodes if episode.kind != "contraction" and episode.end_s < 3590]
    seen = sorted((finding for finding in findings(found) if finding[1] < true[-1].end_s), key=lambda f: f[1])
    assert [finding[0] for finding in seen] == [episode.kind for episode in true]
    for (_, start_s, end_s, size_bpm), episode in zip(seen, true, strict=True):
        assert (start_s, end_s) == pytest.approx((episode.start_s, episode.end_s), abs=8)
        assert size_bpm == pytest.approx(episode.size_bpm, abs=8)  # the variability rides on the peak
    assert np.nanmax(np.abs(values(found, "baseline_bpm") - 140)) < 2
    assert values(found, "variability_bpm")[-1] == pytest.approx(10, abs=2)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("size_bpm", "seconds", "count"), [(16, 16, 1), (14, 60, 0), (40, 14, 0)])
def test_the_limits_are_15_bpm_and_15_s(sign, size_bpm, seconds, count):
    found = read(trace((600, 140), (seconds, 140 + sign * size_bpm), (60, 140), swing_bpm=0))
    name = "acceleration" if sign > 0 else "deceleration"
    assert findings(found) == [(name, 600, 600 + seconds, pytest.approx(size_bpm, abs=0.2))] * count


@pytest.mark.parametrize(("before_s", "seconds"), [(600, 170), (600, 190), (180, 480), (1200, 570)])
def test_a_long_deceleration_is_prolonged_and_does_not_drag_the_baseline(before_s, seconds):
    found = read(trace((before_s, 140), (seconds, 90), (600, 140)))
    names = ["prolonged_deceleration"] * (seconds > 180) + ["deceleration"]
    onset_s = pytest.approx(before_s, abs=5)  # the oscillation was already below the baseline
    assert [finding[:3] for finding in findings(found)] == [(name, onset_s, before_s + seconds) for name in names]
    assert np.nanmax(np.abs(values(found, "baseline_bpm") - 140)) < 1


def test_decelerations_that_fill_most_of_the_trace_stay_decelerations():
    found = read(trace((600, 150), *[(80, 95), (40, 150)] * 20))
    assert [finding[0] for finding in findings(found)] == ["deceleration"] * 20


def test_a_slow_drift_is_followed_without_findings():
    found = read(trace((3600, 0)) + np.linspace(115, 155, 4 * 3600))
    assert findings(found) == []
    assert values(found, "baseline_bpm")[-1] == pytest.approx(155, abs=1.5)


@pytest.mark.parametrize(("name", "bpm"), [("bradycardia", 100), ("tachycardia", 172)])
def test_a_shift_that_lasts_ten_minutes_is_a_new_baseline(name, bpm):
    found = read(trace((1500, 135), (1500, bpm), (1500, 135)))
    [(_, start_s, end_s, _)] = findings(found, name)
    assert (start_s, end_s) == pytest.approx((1500, 3000), abs=45)
    assert 2100 < next(notice.emitted_s for notice in found["notices"] if notice.name == name) < 2200
    assert values(found, "baseline_bpm")[2400 // 15] == pytest.approx(bpm, abs=1)
    assert findings(read(trace((1500, 135), (540, bpm), (900, 135))), name) == []


@pytest.mark.parametrize(
    ("name", "swing_bpm", "minutes"), [("reduced_variability", 1.5, 50), ("increased_variability", 14, 30)]
)
def test_variability_must_last(name, swing_bpm, minutes):
    assert findings(read(trace((60 * (minutes - 1), 140), swing_bpm=swing_bpm))) == []
    found = read(trace((60 * (minutes + 4), 140), swing_bpm=swing_bpm))
    assert [finding[0] for finding in findings(found)] == [name]
    assert values(found, "variability_bpm")[-1] == pytest.approx(2 * swing_bpm, abs=0.1)


def test_short_term_variation_is_the_mean_step_between_epochs_outside_decelerations():
    interval_ms = np.repeat(np.tile([425.0, 433.0], 160), 15)
    assert values(read(60_000 / interval_ms), "stv_ms")[-1] == pytest.approx(8)
    interval_ms[2500:2700] += 150
    interval_ms[3500:4000] = np.nan
    assert values(read(60_000 / interval_ms), "stv_ms")[-1] == pytest.approx(8)


def test_short_term_variation_comes_from_the_beats_and_ignores_ectopic_ones():
    steady = simulate(600, fs=125, leads=1, episodes=()).fetal_s
    epochs, interval_ms = (steady[1:] // 3.75).astype(int), 1000 * np.diff(steady)
    expected_ms = np.abs(np.diff(np.bincount(epochs, interval_ms) / np.bincount(epochs))).mean()
    ectopic = simulate(600, fs=125, leads=1, episodes=(), fetal_ectopics=0.03).fetal_s
    for times_s in (steady, ectopic):
        found = read(np.full(2400, 140.0), beats=beats(times_s, "fetal", 0.9))
        assert values(found, "stv_ms")[-1] == pytest.approx(expected_ms, rel=0.05)


def test_blanks_never_count_as_data():
    assert findings(read(trace((600, 140), (6, 100), (20, np.nan), (6, 100), (60, 140), swing_bpm=0))) == []
    cut_short = read(trace((600, 140), (60, 100), (300, np.nan), (240, 140), swing_bpm=0))
    assert [finding[:3] for finding in findings(cut_short)] == [("deceleration", 600, 660)]
    assert values(cut_short, "signal_loss_percent")[-1] == 50
    assert findings(read(trace((300, 100), (240, np.nan), (200, 100)))) == []
    lost = read(trace((300, 140), (3700, np.nan)))["measures"][-1].values
    assert lost == dict.fromkeys(lost) | {"signal_loss_percent": 100}


def test_nothing_is_claimed_of_a_short_or_empty_trace():
    assert np.isnan(values(read(trace((110, 140))), "baseline_bpm")).all()
    assert Ctg().run(4, rates=[]) == {"notices": [], "measures": []}
    assert findings(read(np.tile([np.inf, -5.0, 1e300, 0.0], 600))) == []


def test_irregular_beats_are_counted_and_a_deceleration_is_regular():
    script = [Episode("deceleration", 200, 90, 70)]
    for share in (0, 0.05):
        made = simulate(540, fs=125, leads=1, episodes=script, fetal_ectopics=share)
        found = read(bpm_at_4_hz(made.fetal_s, 540), beats=beats(made.fetal_s, "fetal", 0.9))
        true_percent = 100 * len(made.fetal_ectopic_s) / len(made.fetal_s)
        assert values(found, "irregular_percent")[-1] == pytest.approx(true_percent, rel=0.1)
        runs = findings(found, "irregular_beats")
        assert bool(runs) == bool(share)
        assert all(start_s in made.fetal_ectopic_s for _, start_s, _, _ in runs)


def test_missed_beats_are_no_arrhythmia_but_pauses_are():
    for long_s, count in ((0.86, 0), (0.68, 1)):
        times_s = np.cumsum(np.tile([0.43] * 19 + [long_s], 10))
        found = read(np.full(400, 140.0), beats=beats(times_s, "fetal", 0.9))
        assert len(findings(found, "irregular_beats")) == count


def test_blocks_change_nothing_and_the_state_is_bounded():
    made = simulate(5400, fs=125, leads=1, fetal_ectopics=0.01)
    inputs = {"rates": rates(bpm_at_4_hz(made.fetal_s, 5400)), "beats": beats(made.fetal_s[:-3], "fetal", 0.9)}
    whole = Ctg().run(4, **inputs)
    node, parts, sizes = Ctg(), [], []
    node.setup()
    edges_s = np.r_[-1, np.sort(np.random.default_rng(0).uniform(0, 5400, 400)), 5400]
    cuts = {port: np.searchsorted([e.emitted_s for e in events], edges_s, "right") for port, events in inputs.items()}
    for k in range(len(edges_s) - 1):
        parts.append(node.process(**{port: inputs[port][cut[k] : cut[k + 1]] for port, cut in cuts.items()}))
        if k % 100 == 50:
            sizes.append(len(pickle.dumps(vars(node) | {"settings": None})))
            node = copy.deepcopy(node)
    parts.append(node.flush())
    assert {port: [event for part in parts for event in part[port]] for port in whole} == whole
    assert sizes[-1] < sizes[0] + 1000


def test_a_real_labour_reads_as_it_looks(data):
    """Record 1004, model-labelled from its plot: quiet for half an hour, then decelerations, the last one prolonged."""
    bpm = wfdb.rdrecord(str(data / "ctu-uhb" / "1004")).p_signal[:, 0]
    found = read(np.where(bpm > 0, bpm, np.nan))
    assert min(finding[1] for finding in findings(found)) > 30 * 60
    assert len(findings(found, "deceleration")) >= 10
    assert [finding[2] > 69 * 60 for finding in findings(found, "prolonged_deceleration")] == [True]
    baseline_bpm = values(found, "bpm")
    assert 130 < np.nanmin(baseline_bpm) < np.nanmax(baseline_bpm) < 160


def test_the_settled_baseline_covers_the_trace_and_is_never_ten_minutes_late():
    found = read(trace((400, 140), (90, np.nan), (717, 146)))
    settled = [measure for measure in found["measures"] if measure.name == "baseline"]
    assert [measure.time_s for measure in settled] == list(np.arange(7.5, 1200, 15))
    assert all(0 <= measure.emitted_s - measure.time_s < 580 for measure in settled)
    bpm = values(found, "bpm")
    assert np.flatnonzero(np.isnan(bpm)).tolist() == list(range(27, 32))
    assert (bpm[5], bpm[-5]) == pytest.approx((140, 146), abs=1)


@pytest.mark.parametrize(("usual", "low", "minutes"), [(140, 90, 12), (135, 70, 25), (158, 120, 12)])
def test_the_baseline_comes_back_with_the_rate_after_a_long_fall(usual, low, minutes):
    back_s = 240 + 60 * minutes
    bpm = trace((240, usual), (60 * minutes - 5, low), (125, usual), *[(45, usual - 45), (135, usual)] * 3)
    bpm[4 * back_s - 50 : 4 * back_s - 10] = np.linspace(low, usual, 40)
    found = read(bpm)
    after = [(name, start_s - back_s) for name, start_s, *_ in findings(found) if start_s > back_s - 30]
    assert after == [("deceleration", pytest.approx(start_s, abs=5)) for start_s in (120, 300, 480)]
    assert values(found, "bpm")[back_s // 15 + 2 :] == pytest.approx(usual, abs=3)


@pytest.mark.parametrize("seconds", [90, 180, 300])
def test_the_end_of_a_long_acceleration_is_no_deceleration(seconds):
    found = read(trace((600, 135), (seconds, 162), (420, 135)))
    assert findings(found, "deceleration") == []
    assert seconds > 180 or len(findings(found, "acceleration")) == 1


@pytest.mark.parametrize("seed", range(2))
def test_ectopic_beats_are_neither_variability_nor_the_peak_of_an_acceleration(seed):
    random, bpm = np.random.default_rng(seed), trace((300, 135), (40, 160), (260, 135))
    for tick in range(20, len(bpm), 50):
        bpm[tick : tick + random.integers(1, 11)] = random.choice([75, 110, 200, 250])
    found = read(bpm)
    [(name, _, _, size_bpm)] = findings(found)
    assert (name, size_bpm) == ("acceleration", pytest.approx(29, abs=2))
    assert np.nanmax(values(found, "variability_bpm")) < 10


def hump(time_s, start_s, seconds):
    return np.sin(np.pi * np.clip((time_s - start_s) / seconds, 0, 1)) ** 2


@pytest.mark.parametrize(("name", "size_bpm"), [("acceleration", 20), ("deceleration", -20)])
def test_the_15_s_run_from_onset_to_return(name, size_bpm):
    bpm = trace((600, 130), swing_bpm=1) + size_bpm * hump(np.arange(2400) / 4, 300, 28)
    assert np.count_nonzero(np.abs(bpm - 130) > 15) < 4 * 11
    found = read(bpm)
    assert [finding[0] for finding in findings(found)] == [name]
    assert all(notice.emitted_s < 328 + 180 for notice in found["notices"])


def test_a_plain_deceleration_is_reported_while_it_lasts():
    start, end = (n for n in read(trace((300, 140), (90, 100), (300, 140)))["notices"] if n.name == "deceleration")
    assert (start.emitted_s < 335, end.emitted_s < 410) == (True, True)


def test_the_baseline_stops_when_the_heart_does():
    found = read(trace((600, 140), (300, np.nan), (60, 140)))
    for key in ("baseline_bpm", "variability_bpm"):
        assert (15 + 15 * np.flatnonzero(np.isnan(values(found, key)[10:]))[[0, -1]] + 150).tolist() == [630, 900]
    assert np.isnan(values(found, "bpm")[40:60]).all()


@pytest.mark.parametrize(
    ("lag_s", "seconds", "depth_bpm", "kind"),
    [(0, 90, 22, "early"), (35, 90, 22, "late"), (30, 100, 45, "late"), (35, 40, 45, "variable"), (0, 90, 50, None)],
)
def test_a_deceleration_is_classed_by_its_shape_and_its_contraction(lag_s, seconds, depth_bpm, kind):
    time_s = np.arange(2400) / 4
    bpm = trace((600, 140), swing_bpm=3) - depth_bpm * hump(time_s, 300 + lag_s, seconds)
    activity = 80 * hump(time_s, 305, 90)
    shown = [replace(rate, activity=value) for rate, value in zip(rates(bpm), activity, strict=True)]
    contraction = [
        Notice(305, 365, "ctg", "contraction", "start"),
        Notice(385, 445, "ctg", "contraction", "end", None, 80),
    ]
    for given in (shown, rates(bpm)):
        found = Ctg().run(4, rates=given, contractions=contraction)
        [deceleration] = findings(found)
        assert findings(found, *KINDS) == [(f"{kind}_deceleration", *deceleration[1:])] * bool(kind)
    assert len(findings(read(bpm), *KINDS)) == (kind == "variable")


def wave(minutes, per_minute, swing_bpm, seed=0):
    """Its period wanders, and it has a little noise."""
    random, minute = np.random.default_rng(seed), np.arange(240 * minutes) / 240
    phase = 2 * np.pi * per_minute * minute + np.sin(minute)
    return 145 + swing_bpm / 2 * np.sin(phase) + random.normal(0, 0.5, len(minute))


@pytest.mark.parametrize(("per_minute", "swing_bpm"), [(3, 6), (5, 15)])
def test_a_regular_wave_for_half_an_hour_is_sinusoidal(per_minute, swing_bpm):
    found = read(wave(33, per_minute, swing_bpm))
    assert [finding[:2] for finding in findings(found)] == [("sinusoidal", pytest.approx(0, abs=60))]
    assert found["notices"][0].emitted_s >= 1800


def test_a_wave_with_an_acceleration_or_of_another_pace_is_not_sinusoidal():
    reactive = wave(33, 4, 10) + 25 * hump(np.arange(33 * 240) / 4, 900, 50)
    assert [finding[0] for finding in findings(read(reactive))] == ["acceleration"]
    assert findings(read(wave(33, 2, 10))) == []


def test_the_reading_stays_close_to_the_experts(data):
    """Every tenth labour of FHRMA, which is all that a test has time for; bench/ctg.py reads them all."""
    discordance, counts = [], np.zeros(3)
    for header in sorted((data / "fhrma").glob("*.hea"))[::10]:
        bpm, experts = wfdb.rdrecord(str(header.with_suffix(""))).p_signal[:, 0], np.load(header.with_suffix(".npz"))
        found = read(bpm)
        discordance.append(madi(bpm, experts["baseline"], settled_baseline(found["measures"], len(bpm))))
        for name in ("acceleration", "deceleration"):
            counts += count_matches(bpm, experts[name], spans_s(found["notices"], name))
    matched, missed, extra = counts
    assert np.median(discordance) < 7
    assert 200 * matched / (2 * matched + missed + extra) > 70


@pytest.mark.parametrize("seed", range(2))
def test_any_trace_gives_whole_findings_in_time_and_a_baseline_within_its_range(seed):
    random = np.random.default_rng(seed)
    levels = random.choice([30, 60, 100, 125, 140, 140, 140, 165, 350, np.nan, np.nan], 30)
    bpm = np.repeat(levels, random.choice([1, 8, 60, 150, 400, 900], 30))
    bpm += random.normal(0, random.choice([0, 2, 8]), len(bpm))
    found = read(bpm)
    for name in ("acceleration", "deceleration"):
        edges_s = np.ravel([finding[1:3] for finding in findings(found, name)])
        assert (np.diff(edges_s) >= 0).all()
    assert all(
        notice.emitted_s - notice.time_s < 180
        for notice in found["notices"]
        if (notice.name, notice.state) == ("deceleration", "end")
    )
    baseline_bpm = np.r_[values(found, "bpm"), values(found, "baseline_bpm")]
    assert not ((baseline_bpm < np.nanmin(bpm) - 5) | (baseline_bpm > np.nanmax(bpm) + 5)).any()


@pytest.mark.parametrize("false_bpm", [70, 95, 280])
@pytest.mark.parametrize("blank_s", [0, 4])
def test_scraps_of_a_deceleration_or_of_a_false_rate_are_no_variability(false_bpm, blank_s):
    minute = (50 - 2 * blank_s, 140), (blank_s, np.nan), (10, false_bpm), (blank_s, np.nan)
    assert values(read(trace((185, 140), *minute * 8)), "variability_bpm")[-1] == pytest.approx(8, abs=1)


def test_a_wide_swing_is_variability_though_the_trace_has_gaps():
    bpm = trace((720, 140), swing_bpm=20)
    bpm[np.arange(len(bpm)) % 130 < 8] = np.nan
    assert values(read(bpm), "variability_bpm")[-1] == pytest.approx(40, abs=1)
