"""Things that tempt the detector into a false rate, a halved one or a blank. None of these scenes was fitted on."""

import hearts
import mimics
import numpy as np
import pytest
from running import beats_of, events_of, f1, rates_of

from streamfecg import Monitor, Notice
from streamfecg.sources.simulator import simulate

FS = 500


def mother(seconds=40, **scene):
    return simulate(seconds, fs=FS, fetal_bpm=None, **scene).uv


def with_fetus(uv, beats_s, seed, size_uv=22):
    wave = hearts.modelled_fetus(np.random.default_rng(seed), uv.shape[1])
    return uv + size_uv * hearts.train(wave, beats_s, FS, len(uv), 0.28)


def steady(bpm, seconds, seed=0):
    return hearts.beat_times(np.random.default_rng(seed), seconds, lambda t, n: bpm, 0.8)


def alarms(events, name):
    return [event.state for event in events if isinstance(event, Notice) and event.name == name]


def assert_rate(events, bpm, from_s, field="fhr_bpm"):
    times_s, shown = rates_of(events, field)
    assert not (abs(shown / bpm - 1) > 0.12).any()
    assert np.isfinite(shown[times_s > from_s]).mean() > 0.95


@pytest.mark.parametrize("leads", [1, 4])
@pytest.mark.parametrize("kind", mimics.MACHINES)
def test_a_machine_is_no_fetus(kind, leads):
    uv = mother(30, leads=leads, seed=1)
    events = events_of(uv + 40 * mimics.machine(np.random.default_rng(1), kind, FS, *uv.shape)[0], FS)
    assert_her_alone(events)
    assert leads == 1 or alarms(events, "interference") == ["start"]


def assert_her_alone(events):
    assert np.isnan(rates_of(events)[1]).all()
    assert np.isfinite(rates_of(events, "mhr_bpm")[1]).mean() > 0.7


@pytest.mark.parametrize("kind", ["motor unit", "tremor", "hiccups", "tapping"])
def test_her_own_body_is_no_fetus(kind):
    uv = mother(seed=2)
    assert_her_alone(events_of(uv + 20 * mimics.body(np.random.default_rng(2), kind, FS, *uv.shape)[0], FS))


@pytest.mark.parametrize("flutter", [True, False])
def test_her_atrial_waves_are_no_fetus(flutter):
    uv = mother(seed=2)
    assert_her_alone(events_of(uv + 20 * hearts.atrial_waves(np.random.default_rng(2), flutter, FS, *uv.shape), FS))


@pytest.mark.parametrize("seed", range(4))
def test_a_heart_that_stops_while_she_walks_is_blank_and_alarmed(data, seed):
    beats_s, uv = steady(140, 30, seed), mother(80, seed=seed)
    steps = 80 * mimics.body(np.random.default_rng(seed), "steps", FS, *uv.shape)[0]
    steps[: 15 * FS] = 0
    events = events_of(with_fetus(uv, beats_s, seed, 30) + steps, FS)
    times_s, bpm = rates_of(events)
    assert np.isfinite(bpm[(times_s > 10) & (times_s < 30)]).mean() > 0.8
    assert np.isnan(bpm[times_s > 35]).all()
    assert alarms(events, "fetal_heart_lost") == ["start"]


def test_interference_is_named_in_words_that_cover_her_movement_and_say_why():
    uv = mother(30, seed=2)
    events = events_of(uv + 60 * mimics.body(np.random.default_rng(2), "tremor", FS, *uv.shape)[0], FS)
    (text,) = [event.text for event in events if isinstance(event, Notice) and event.name == "interference"]
    assert "movement" in text and "is not a heart's" in text


@pytest.mark.parametrize("kind", ["spike", "ringing", "square", "relay", "chirp"])
def test_a_large_machine_is_not_her_heart_and_she_is_not_the_fetus(kind):
    made = simulate(40, fs=FS, seed=1, fetal_bpm=None, maternal_bpm=105)
    events = events_of(made.uv + 400 * mimics.machine(np.random.default_rng(2), kind, FS, *made.uv.shape)[0], FS)
    times_s, bpm = rates_of(events, "mhr_bpm")
    assert np.isnan(rates_of(events)[1]).all()
    assert (abs(bpm[times_s > 12] - 105) > 12).mean() < 0.05
    assert kind == "square" or np.isfinite(bpm[times_s > 12]).mean() > 0.5  # its slow tails hide her


@pytest.mark.parametrize("kind", ["spike", "ringing", "square"])
def test_a_fetus_is_tracked_beside_a_machine_and_blank_when_it_stops(kind):
    beats_s, uv = steady(140, 35), mother(55, seed=3)
    machine = 40 * mimics.machine(np.random.default_rng(3), kind, FS, *uv.shape)[0]
    events = events_of(with_fetus(uv, beats_s, 3) + machine, FS)
    times_s, bpm = rates_of(events)
    assert f1(beats_s, events) > 97
    assert np.isnan(bpm[times_s > 40]).all()
    assert alarms(events, "interference") == ["start"]


def test_the_interference_alarm_ends_with_the_machine():
    uv = mother(70, seed=4)
    uv[: 25 * FS] += 40 * mimics.machine(np.random.default_rng(4), "ringing", FS, 25 * FS, 4)[0]
    assert alarms(events_of(uv, FS), "interference") == ["start", "end"]


def test_what_shows_on_the_chest_is_no_fetus():
    """The same train, in every other way, passes for a fetus when the thoracic lead does not show it."""
    uv = mother(thoracic=1, seed=5)
    everywhere = with_fetus(uv, steady(140, 40), 5)
    everywhere[:, 4] = uv[:, 4] + 5 * (everywhere - uv)[:, 4]
    options = {"reference": [4], "pipeline": "lean"}  # whose cancellers do not take it out first
    assert np.isnan(rates_of(events_of(everywhere, FS, **options))[1]).all()
    assert_rate(events_of(np.c_[everywhere[:, :4], uv[:, 4]], FS, **options), 140, 12)


@pytest.mark.parametrize("ectopics", [0, 0.15])
@pytest.mark.parametrize("bpm", [140, 165])
def test_her_fast_pulse_is_hers(bpm, ectopics):
    made = simulate(40, fs=FS, seed=6, fetal_bpm=None, maternal_bpm=bpm, maternal_ectopics=ectopics)
    events = events_of(made.uv, FS)
    assert np.isnan(rates_of(events)[1]).all()
    assert f1(made.maternal_s, events, "maternal") > 90


def mother_in_bigeminy(rng, seconds):
    beats_s = hearts.beat_times(rng, seconds, lambda t, n: 120 if n % 2 else 45, 1)
    waves = [hearts.bumps(rng, 4, [(0, width_s, 120), (0.25, 0.05, 25)]) for width_s in (0.012, 0.025)]
    noise = rng.normal(0, 3, (seconds * FS, 4))
    return noise + sum(hearts.train(wave, beats_s[k::2], FS, len(noise), 0.45) for k, wave in enumerate(waves))


def test_her_bigeminy_is_no_fetus_and_seldom_hides_a_deceleration():
    shown = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        uv = mother_in_bigeminy(rng, 90)
        assert np.isnan(rates_of(events_of(uv, FS))[1]).all()
        beats_s = hearts.beat_times(rng, 90, lambda t, n: 140 - 70 * np.exp(-(((t - 55) / 15) ** 2)), 0.8)
        times_s, bpm = rates_of(events_of(with_fetus(uv, beats_s, seed), FS))
        shown.append(np.isfinite(bpm[abs(times_s - 55) < 20]).mean())
    assert np.mean(shown) > 0.75


@pytest.mark.parametrize(("bpm", "from_s"), [(32, 25), (40, 20), (300, 12), (340, 12)])
def test_the_whole_range_is_tracked(bpm, from_s):
    beats_s = steady(bpm, 50)
    events = events_of(with_fetus(mother(50, seed=7, maternal_bpm=91), beats_s, 7), FS)
    assert f1(beats_s, events) > 95
    assert_rate(events, bpm, from_s)


@pytest.mark.parametrize("bpm", [20, 400, 460, 600])
def test_a_rate_beyond_the_range_is_blank_and_alarmed(bpm):
    events = events_of(with_fetus(mother(45, seed=8), steady(bpm, 45), 8), FS)
    assert np.isnan(rates_of(events)[1]).all()
    assert alarms(events, "signal_lost") == ["start"]


@pytest.mark.parametrize("bpm", [280, 320, 440])
def test_a_sudden_tachycardia_is_never_shown_at_half_its_rate(bpm):
    beats_s = np.r_[steady(150, 20), 20.2 + steady(bpm, 30)]
    events = events_of(with_fetus(mother(50, seed=9), beats_s, 9), FS)
    times_s, shown = rates_of(events)
    assert np.isfinite(shown[(times_s > 12) & (times_s < 20)]).all()
    assert not (shown[times_s > 25] < 0.85 * bpm).any()
    assert alarms(events, "rate_out_of_range") == (["start"] if bpm > 350 else [])


@pytest.mark.parametrize("kind", ["flat", "bigeminy", "chaotic", "wenckebach", "sinusoidal"])
def test_an_unusual_rhythm_is_still_a_fetus(kind):
    beats_s = hearts.rhythm(np.random.default_rng(10), kind, 40)
    events = events_of(with_fetus(mother(seed=10), beats_s, 10), FS)
    assert f1(beats_s, events) > 95
    assert not alarms(events, "interference")


@pytest.mark.parametrize("bpm", [90, 105])
def test_only_an_early_beat_in_a_steady_rhythm_is_sent_late(bpm):
    beats_s = steady(bpm, 60)
    early = np.arange(len(beats_s)) % 15 == 14
    beats_s[early] -= 0.35 * 60 / bpm
    found = [beat for beat in beats_of(events_of(with_fetus(mother(60), beats_s, 1, 40), FS)) if 20 < beat.time_s < 58]
    which = [abs(beats_s - beat.time_s).argmin() for beat in found]
    assert which == np.flatnonzero((beats_s > 20) & (beats_s < 58)).tolist()
    delays_s = np.array([beat.emitted_s - beat.time_s for beat in found])
    assert 1.0 < delays_s[early[which]].max() < 1.3
    on_time = ~(early | np.roll(early, 1))  # the beat after the pause may wait to be borne out
    assert delays_s.min() > 0.88 and delays_s[on_time[which]].max() <= 0.93


def test_an_open_input_has_no_heart():
    """Mains, clipped at a rail and sampled at nearly a multiple of its frequency, leaves slow pulses."""
    hum = np.sin(2 * np.pi * 83.15 * np.arange(30_000) / 1000)
    events = events_of(np.round(np.clip(30 * hum - 15, 0, 4))[:, None], 1000)
    assert np.isnan([rates_of(events)[1], rates_of(events, "mhr_bpm")[1]]).all()
    assert alarms(events, "lead_off") == ["start"]


def test_a_noisy_mother_has_a_rate():
    events = events_of(mother(seed=11, maternal_uv=45, noise_uv=22), FS)
    times_s, bpm = rates_of(events, "mhr_bpm")
    assert (abs(bpm[times_s > 12] - 80) < 10).mean() > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_a_large_fetus_on_one_lead_does_not_raise_her_rate(seed):
    uv = simulate(40, fs=FS, leads=1, seed=seed, maternal_bpm=73, fetal_bpm=147, maternal_uv=40, fetal_uv=30).uv
    times_s, bpm = rates_of(events_of(uv, FS), "mhr_bpm")
    assert np.isfinite(bpm).mean() > 0.5
    assert np.nanmax(bpm[times_s > 10]) < 100  # until the two hearts have once overlapped, they can pass for one


@pytest.fixture(scope="module")
def twins():
    """Their rates cross twice."""
    first_s = steady(140, 70)
    second_s = hearts.beat_times(np.random.default_rng(1), 70, lambda t, n: 140 + 15 * np.cos(t / 12), 0.8)
    return with_fetus(with_fetus(mother(70, seed=12), first_s, 12), second_s, 13), (first_s, second_s)


def test_twins_keep_their_identities_when_their_rates_cross(twins):
    uv, truths = twins
    events = events_of(uv, FS, fetuses=2)
    scores = [
        [f1(truth, events, heart) for truth, heart in zip(order, ("fetal", "fetal2"), strict=True)]
        for order in (truths, truths[::-1])
    ]
    assert min(max(scores, key=sum)) > 97
    assert not alarms(events, "second_fetus")


def test_an_unexpected_twin_is_alarmed_and_the_rate_stays_with_one_heart(twins):
    uv, truths = twins
    events = events_of(uv, FS)
    assert max(f1(truth, events) for truth in truths) > 97
    assert alarms(events, "second_fetus") == ["start"]
    assert not beats_of(events, "fetal2")


@pytest.mark.parametrize("change", [lambda x: x, lambda x: -x[:, ::-1], lambda x: 3 * x])
def test_one_heart_is_never_shown_twice(change):
    made = simulate(60, fs=FS, seed=14, fetal_uv=50)
    made.uv[30 * FS :] = change(made.uv[30 * FS :])
    events = events_of(made.uv, FS, fetuses=2)
    assert f1(made.fetal_s, events) > 97
    assert np.isnan(rates_of(events, "fhr2_bpm")[1]).all()


def test_when_one_twin_stops_the_other_does_not_take_its_place(twins):
    _, (first_s, second_s) = twins
    uv = with_fetus(with_fetus(mother(70, seed=12), first_s[first_s < 35], 12), second_s, 13)
    times_s, *rates = [*rates_of(events := events_of(uv, FS, fetuses=2)), rates_of(events, "fhr2_bpm")[1]]
    assert sorted(np.isfinite(bpm[times_s > 40]).mean() for bpm in rates) == [0, 1]
    assert max(f1(second_s, events, heart) for heart in ("fetal", "fetal2")) > 97


@pytest.mark.parametrize("second_from_s", [8, 26])
@pytest.mark.parametrize("seed", range(3))
def test_an_unexpected_twin_never_takes_the_place_of_one_that_stops(seed, second_from_s):
    """The second may also come into view so late that it has not been noticed."""
    first_s, second_s = steady(140, 35, seed), steady(155, 130, seed + 10)
    uv = with_fetus(mother(130, seed=seed), first_s, seed, 35)
    events = events_of(with_fetus(uv, second_s[second_s > second_from_s], seed + 10), FS)
    times_s, bpm = rates_of(events)
    assert f1(first_s, events) > 97
    assert np.isnan(bpm[times_s > 40]).all()
    assert alarms(events, "fetal_heart_lost") == alarms(events, "second_fetus") == ["start"]


def test_a_twin_that_turns_does_not_take_the_place_of_one_that_stopped():
    first_s, second_s = steady(140, 35), steady(155, 130, 1)
    uv = with_fetus(mother(130), first_s, 0, 35)
    uv = with_fetus(with_fetus(uv, second_s[(second_s > 8) & (second_s < 80)], 1), second_s[second_s > 80], 2)
    times_s, bpm = rates_of(events_of(uv, FS))
    assert np.isfinite(bpm[(times_s > 12) & (times_s < 35)]).all()
    assert np.isnan(bpm[times_s > 40]).all()


@pytest.mark.parametrize("seed", range(3))
def test_after_a_loss_an_unlike_train_needs_more_proof_than_the_same_one(seed):
    beats_s, back_s = steady(140, 125, seed), []
    before = with_fetus(mother(125, seed=seed), beats_s[beats_s < 25], seed)
    for shape in (seed, seed + 20):
        events = events_of(with_fetus(before, beats_s[beats_s > 70], shape), FS)
        times_s, bpm = rates_of(events)
        back_s.append(times_s[(times_s > 30) & np.isfinite(bpm)].min())
        assert alarms(events, "fetal_heart_lost") == ["start", "end"]
    assert 70 < back_s[0] < 90 and back_s[0] + 3 < back_s[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_baby_that_turns_is_soon_found_again(seed):
    beats_s = steady(140, 60, seed)
    uv = with_fetus(with_fetus(mother(60, seed=seed), beats_s[beats_s < 30], seed), beats_s[beats_s > 30], seed + 20)
    events = events_of(uv, FS)
    assert f1(beats_s, events) > 97
    assert_rate(events, 140, 45)
    assert not alarms(events, "second_fetus")


def test_the_history_gives_the_same_events_for_any_block_size():
    """One twin stops and comes back turned, beside a machine. What is read from the rings then is at its oldest."""
    first_s, second_s = steady(140, 100), steady(155, 100, 1)
    uv = with_fetus(with_fetus(mother(100), first_s[first_s < 25], 0, 35), first_s[first_s > 60], 2)
    uv = (
        with_fetus(uv, second_s[second_s > 15], 1)
        + 30 * mimics.machine(np.random.default_rng(0), "ringing", FS, *uv.shape)[0]
    )
    monitor = Monitor(FS, 4, fetuses=2)
    blocked = [event for start in range(0, len(uv), 37) for event in monitor.push(uv[start : start + 37])]
    whole = events_of(uv, FS, fetuses=2)
    blocked += monitor.flush()
    assert [alarms(whole, name) for name in ("fetal_heart_lost", "interference")] == [["start", "end"], ["start"]]
    for heart in ("fetal", "fetal2", "maternal"):
        assert beats_of(blocked, heart) == beats_of(whole, heart)
