import copy
import csv
import pickle

import numpy as np
import pytest
import wfdb

from streamfecg.cli import main
from streamfecg.errors import InputError
from streamfecg.formats.labels import read_beats
from streamfecg.sources.simulator import Episode, Simulator, simulate

CLEAN = {"noise_uv": 0, "drift_uv": 0, "mains_uv": 0}


def bpm_between(times_s, start_s, end_s):
    return 60 / np.diff(times_s[(times_s >= start_s) & (times_s < end_s)]).mean()


@pytest.mark.parametrize("fs", [125, 360, 2048])
def test_any_read_sizes_give_the_same_signal_and_truth(fs):
    settings = {"fs": fs, "seed": 3, "thoracic": 1, "fetal_ectopics": 0.1, "maternal_ectopics": 0.1}
    whole = simulate(200, **settings)
    simulator, rng = Simulator(**settings), np.random.default_rng(0)
    blocks, fetal_s, episodes = [], [], set()
    while left := len(whole.uv) - simulator.samples:
        blocks.append(simulator.read(min(left, int(rng.choice([0, 1, 20, 997, 11 * fs])))))
        fetal_s += list(simulator.fetal_s)
        episodes.update(simulator.episodes)
    assert np.array_equal(np.concatenate(blocks), whole.uv)
    assert fetal_s == list(whole.fetal_s)
    assert episodes == set(whole.episodes)


def test_seeds_differ_and_a_copy_continues():
    simulator = Simulator(seed=1)
    assert not np.allclose(simulator.read(5000), Simulator(seed=2).read(5000))
    assert np.array_equal(copy.deepcopy(simulator).read(20_000), simulator.read(20_000))


@pytest.mark.parametrize(("heart", "other"), [("fetal", "maternal"), ("maternal", "fetal")])
def test_true_beats_lie_on_the_r_peaks(heart, other):
    made = simulate(20, leads=8, **{f"{other}_uv": 0}, **CLEAN)
    energy = np.sum(made.uv**2, axis=1)
    beats = np.rint(getattr(made, f"{heart}_s") * 1000).astype(int)[1:-1]
    assert len(beats) > 20
    assert all(abs(energy[beat - 150 : beat + 151].argmax() - 150) <= 2 for beat in beats)


def test_rates_follow_the_script():
    script = [Episode("deceleration", 60, 60, 40), Episode("acceleration", 150, 50, 25)]
    made = simulate(240, fs=125, fetal_bpm=150, maternal_bpm=70, variability_bpm=0, episodes=script)
    assert made.episodes == script
    for start_s, end_s, bpm in [(0, 60, 150), (70, 110, 110), (160, 190, 175), (200, 240, 150)]:
        assert bpm_between(made.fetal_s, start_s, end_s) == pytest.approx(bpm, abs=0.1)
    assert bpm_between(made.maternal_s, 0, 240) == pytest.approx(70, abs=1)


def test_the_default_labour_has_every_kind_of_episode_and_noisy_contractions():
    made = simulate(300, fs=250, fetal_uv=0, maternal_uv=0, drift_uv=0, mains_uv=0)
    assert {episode.kind for episode in made.episodes} == {"acceleration", "deceleration", "contraction"}
    contraction = next(episode for episode in made.episodes if episode.kind == "contraction")
    effort = contraction.envelope(np.arange(len(made.uv)) / made.fs)
    assert made.uv[effort > 0.9].std() > 1.5 * made.uv[effort == 0].std()


def test_an_absent_or_stopped_fetus_and_thoracic_leads_carry_no_fetal_signal():
    absent, stopping = simulate(20, fetal_bpm=None, thoracic=2), simulate(20, fetus_stops_s=10, thoracic=2)
    fetus = stopping.uv - absent.uv
    assert len(absent.fetal_s) == 0
    assert 9.5 < stopping.fetal_s[-1] < 10
    assert np.abs(fetus[:10_000]).max() == pytest.approx(25, rel=0.15)
    assert not fetus[10_500:].any()
    assert stopping.reference == stopping.channels[4:] == ("Thorax_1", "Thorax_2")
    assert not fetus[:, 4:].any()


def test_ectopic_beats_come_early_and_the_mothers_are_wide():
    made = simulate(120, episodes=(), fetal_ectopics=0.1, maternal_ectopics=0.1, fetal_uv=0, **CLEAN)
    for times_s, ectopic_s in ((made.fetal_s, made.fetal_ectopic_s), (made.maternal_s, made.maternal_ectopic_s)):
        intervals_s = np.diff(times_s)
        assert len(ectopic_s) > 5
        assert np.array_equal(times_s[1:][intervals_s < 0.8 * np.median(intervals_s)], ectopic_s)

    def width_ms(time_s):
        size = np.linalg.norm(made.uv[round(1000 * time_s) - 100 :][:200], axis=1)
        return np.count_nonzero(size > size.max() / 2)

    assert width_ms(made.maternal_ectopic_s[0]) > 1.5 * width_ms(made.maternal_s[0])


def test_a_twin_adds_a_heart_that_crosses_the_first_and_changes_nothing_else():
    one, two = (simulate(600, fs=125, thoracic=1, fetuses=count, seed=2) for count in (1, 2))
    assert len(one.fetal2_s) == 0
    assert np.array_equal(one.fetal_s, two.fetal_s)
    assert one.episodes == [episode for episode in two.episodes if episode.fetus == 1] != two.episodes
    twin = two.uv - one.uv
    assert not twin[:, 4].any()
    at_r = twin[np.rint(two.fetal2_s[:-1] * 125).astype(int), :4].mean(axis=0)
    first = (one.uv - simulate(600, fs=125, thoracic=1, seed=2, fetal_uv=0).uv)[:, :4]
    first_at_r = first[np.rint(one.fetal_s[:-1] * 125).astype(int)].mean(axis=0)
    assert np.abs(at_r).max() > 10
    assert abs(at_r @ first_at_r) < 0.8 * np.linalg.norm(at_r) * np.linalg.norm(first_at_r)
    steady = simulate(140, fs=125, fetuses=2, episodes=[])
    apart = [bpm_between(steady.fetal2_s, t, t + 20) - bpm_between(steady.fetal_s, t, t + 20) for t in (0, 110)]
    assert apart[0] > 5 > -5 > apart[1]


def test_each_twin_follows_its_own_rate_and_script(tmp_path):
    call = ["simulate", str(tmp_path / "sim"), "--duration", "100", "--fetuses", "2", "--variability-bpm", "0"]
    assert main([*call, "--fetal-bpm", "30", "--fetal2-bpm", "350", "--episode", "deceleration,40,60,50,2"]) == 0
    first, second = (read_beats(tmp_path / f"sim.{suffix}") for suffix in ("fqrs", "fqrs2"))
    assert bpm_between(first, 0, 100) == pytest.approx(30, abs=0.1)
    assert [bpm_between(second, t, t + 40) for t in (0, 50)] == pytest.approx([350, 300], abs=0.1)
    assert (tmp_path / "sim.episodes.csv").read_text().splitlines()[1] == "deceleration,40.00,60.00,50.00,2"


@pytest.mark.parametrize("seed", range(3))
def test_the_first_three_contractions_bring_a_variable_a_late_and_an_early_deceleration(seed):
    made = simulate(700, fs=125, leads=1, seed=seed)
    contractions, falls = ([e for e in made.episodes if e.kind == kind][:3] for kind in ("contraction", "deceleration"))
    assert [fall.pattern for fall in falls] == ["variable", "late", "early"]
    variable, late, early = falls
    assert variable.ramp_s < 30 < min(late.ramp_s, early.ramp_s)
    assert late.start_s > contractions[1].start_s + 20
    assert early.start_s + early.ramp_s == pytest.approx(
        contractions[2].start_s + contractions[2].duration_s / 2, abs=2
    )


def test_a_contraction_is_a_burst_between_breathing_and_pulse_and_a_rise_of_the_tocometer():
    script = [Episode("contraction", 100, 100, 10)]
    made = simulate(200, fs=125, episodes=script, toco=True, uterus_uv=50, fetal_uv=0, maternal_uv=0, **CLEAN)
    rest, burst = made.uv[: 80 * 125], made.uv[110 * 125 : 190 * 125]
    power = np.abs(np.fft.rfft(burst[:, 0])) ** 2
    assert power[24:81].sum() > 0.25 * power.sum()  # 0.3 to 1 Hz
    assert power[81:160].sum() > 10 * power[170:].sum()  # its skirt ends at 2 Hz
    assert burst[:, :4].std() > 5 * rest[:, :4].std()
    assert made.channels[-1] == made.toco == "TOCO"
    assert burst[:, 4].min() > rest[:, 4].max() + 40


def test_memory_is_bounded():
    simulator, sizes = Simulator(125, 1), []
    for _ in range(120):
        simulator.read(125 * 120)
        sizes.append(len(pickle.dumps(simulator)))
    assert sizes[-1] < sizes[0] + 2000


@pytest.mark.parametrize(
    "wrong", [{"fs": 10}, {"leads": 65}, {"seed": -1}, {"fetal_bpm": 0}, {"noise_uv": np.nan}, {"fetuses": 3}]
)
def test_wrong_settings_are_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Simulator(**wrong)


def test_the_command_writes_a_record_with_its_truth_and_never_overwrites(tmp_path, capsys):
    stem = tmp_path / "new folder" / "sim"
    call = ["simulate", f"{stem}.hea", "--duration", "250", "--seed", "4", "--thoracic", "1", "--fetal-bpm", "150"]
    assert main([*call, "--episode", "deceleration,80,60,30"]) == 0
    made = simulate(250, seed=4, thoracic=1, fetal_bpm=150, episodes=[Episode("deceleration", 80, 60, 30)])
    record = wfdb.rdrecord(str(stem))
    assert (record.fs, tuple(record.sig_name)) == (1000, made.channels)
    assert np.abs(record.p_signal - made.uv).max() < 0.01
    assert read_beats(stem.with_suffix(".fqrs")) == pytest.approx(made.fetal_s, abs=0.0006)
    assert wfdb.rdann(str(stem), "mqrs").sample / 1000 == pytest.approx(made.maternal_s, abs=0.0006)
    rows = list(csv.reader(stem.with_suffix(".episodes.csv").read_text().splitlines()))
    assert rows[1:] == [["deceleration", "80.00", "60.00", "30.00"]]
    assert main(call) == 2
    assert "never overwritten" in capsys.readouterr().err


@pytest.mark.parametrize(
    "wrong",
    [
        ["--episode", "hiccup,1,2,3"],
        ["--fs", "5"],
        ["--fetal-bpm", "nan"],
        ["--fetal2-bpm", "150"],
        ["--fetuses", "2", "--no-fetus"],
    ],
)
def test_the_command_refuses_wrong_calls_and_writes_nothing(tmp_path, wrong):
    assert main(["simulate", str(tmp_path / "sim"), *wrong]) == 2
    assert not list(tmp_path.iterdir())
