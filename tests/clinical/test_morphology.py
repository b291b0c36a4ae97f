import copy
from dataclasses import astuple, replace

import numpy as np
import pytest
from known_beats import both_hearts

from streamfecg.clinical.morphology import Morphology
from streamfecg.graph import Stream
from streamfecg.nodes.condition import Condition
from streamfecg.sources.simulator import simulate

FS = 250
CLEAN = {"noise_uv": 0, "drift_uv": 0, "mains_uv": 0}


def recording(duration_s=80, **settings):
    """The node's inputs."""
    made = simulate(duration_s, **({"episodes": ()} | settings))
    return {"leads": Condition(mains=False).run(made.fs, leads=made.uv)["wide"], **both_hearts(made)}


def latest(found, heart):
    return [template for template in found["templates"] if template.heart == heart][-1]


def rms(uv):
    return np.sqrt(np.mean(uv**2))


@pytest.mark.parametrize("settings", [{}, {"maternal_bpm": 55}, {"maternal_bpm": 125}])
def test_the_fetal_trace_is_the_lead_less_the_mother(settings):
    inputs = recording(**settings, **CLEAN)
    fetus = recording(maternal_uv=0, **settings, **CLEAN)["leads"]
    found = Morphology().run(FS, **inputs)
    assert np.allclose(found["maternal"] + found["fetal"], inputs["leads"])
    settled = slice(30 * FS, -FS)
    assert rms((found["fetal"] - fetus)[settled]) < 0.1 * rms((inputs["leads"] - fetus)[settled])
    assert np.corrcoef(found["fetal"][settled].ravel(), fetus[settled].ravel())[0, 1] > 0.8


def test_maternal_ectopic_beats_are_removed_by_an_average_of_their_own():
    inputs = recording(maternal_ectopics=0.15, fetal_bpm=None, **CLEAN)
    left = Morphology().run(FS, **inputs)["fetal"]
    peaks = [round(beat.time_s * FS) for beat in inputs["maternal"] if beat.atypical]
    assert len(peaks) > 8
    for peak in peaks[3:-1]:
        around = slice(peak - 25, peak + 75)
        assert np.ptp(left[around], axis=0).max() < 0.2 * np.ptp(inputs["leads"][around], axis=0).max()


def test_the_mother_is_removed_from_the_start_and_with_no_fetal_beats():
    inputs = recording(10, fetal_bpm=None, **CLEAN)
    found = Morphology().run(FS, **inputs)
    assert np.abs(found["fetal"][FS:-FS]).max() < 0.1 * np.abs(inputs["leads"]).max()
    assert {template.heart for template in found["templates"]} == {"maternal"}


@pytest.mark.parametrize(("heart", "other", "t_ms"), [("fetal", "maternal", 165), ("maternal", "fetal", 255)])
def test_the_average_and_its_figures_match_the_heart_before_filtering(heart, other, t_ms):
    template = latest(Morphology().run(FS, **recording(mains_uv=0, maternal_ectopics=0.1)), heart)
    alone = simulate(20, episodes=(), **{f"{other}_uv": 0}, **CLEAN)
    peaks = np.rint(1000 * getattr(alone, f"{heart}_s")[2:-2]).astype(int)
    true = np.mean([alone.uv[peak - 400 : peak + 700] for peak in peaks], axis=0)  # 1 kHz, the R peak at 400
    sizes = np.ptp(true[340:460], axis=0)
    rows = 400 + 4 * (np.arange(len(template.uv)) - template.r_index)
    assert (np.abs(template.uv - true[rows]).max(axis=0) < 0.1 * sizes).all()
    t_wave = np.abs(true[400 + t_ms - 30 : 400 + t_ms + 30]).max(axis=0)
    assert np.abs(template.t_qrs) == pytest.approx(t_wave / sizes, abs=0.025)
    steep = np.abs(np.gradient(true[300:500], axis=0))
    widths_ms = [np.ptp(np.flatnonzero(lead > 0.1 * lead.max())) for lead in steep.T]
    assert template.qrs_ms == pytest.approx(widths_ms, abs=6)


def test_figures_are_blank_in_noise_and_do_not_depend_on_scale_or_polarity():
    noisy = latest(Morphology().run(FS, **recording(noise_uv=60)), "fetal")
    assert noisy.qrs_ms + noisy.t_qrs == (None,) * 8
    inputs = recording(mains_uv=0)
    usual = latest(Morphology().run(FS, **inputs), "fetal")
    scaled = latest(Morphology().run(FS, **inputs | {"leads": -1e-3 * inputs["leads"]}), "fetal")
    assert scaled.qrs_ms + scaled.t_qrs == pytest.approx(usual.qrs_ms + usual.t_qrs, abs=0.002)


def test_artefacts_and_atypical_beats_stay_out_of_the_average():
    inputs = recording(mains_uv=0)
    usual = latest(Morphology().run(FS, **inputs), "fetal")
    inputs["leads"][70 * FS : 71 * FS] += np.random.default_rng(0).normal(0, 2000, (FS, 4))
    for k in range(5, len(inputs["fetal"]), 5):
        inputs["fetal"][k] = replace(inputs["fetal"][k], time_s=inputs["fetal"][k].time_s + 0.02, atypical=True)
    disturbed = latest(Morphology().run(FS, **inputs), "fetal")
    first, second = (template.uv[template.r_index - 30 :][:90] for template in (usual, disturbed))
    assert np.abs(second - first).max() < 0.08 * np.ptp(first)


def test_a_lost_lead_is_blank_and_a_changed_one_is_learned_again():
    inputs = recording(120, mains_uv=0)
    usable = np.ones_like(inputs["leads"])
    usable[60 * FS :, 0] = 0
    inputs["leads"][60 * FS :, 1] *= -3
    found = Morphology().run(FS, **inputs, usable=usable)
    assert not found["fetal"][60 * FS :, 0].any() and not found["maternal"][60 * FS :, 0].any()
    assert [width is None for width in latest(found, "maternal").qrs_ms] == [True, False, False, False]
    assert rms(np.diff(found["fetal"][100 * FS : -FS, 1])) < 0.6 * rms(np.diff(inputs["leads"][100 * FS : -FS, 1]))


@pytest.mark.parametrize("value", [0.0, 1e300, np.nan])
def test_beats_on_a_dead_signal_give_finite_blanks(value):
    inputs = recording(30)
    found = Morphology().run(FS, **inputs | {"leads": np.full_like(inputs["leads"], value)})
    assert np.isfinite(found["fetal"]).all() and np.isfinite(found["maternal"]).all()
    assert all(np.isfinite(t.uv).all() and t.qrs_ms + t.t_qrs == (None,) * 8 for t in found["templates"])


def test_blocks_and_copies_change_nothing_and_the_declared_delay_holds():
    inputs = recording(60, maternal_ectopics=0.1)
    inputs["fetal"] = [replace(b, emitted_s=32.0) if 20 < b.time_s < 31 else b for b in inputs["fetal"]]
    waiting = {heart: [b for b in inputs[heart] if b.emitted_s < 59.9] for heart in ("maternal", "fetal")}
    whole = Morphology().run(FS, **inputs | waiting)
    node, rng, parts, taken = Morphology(), np.random.default_rng(0), [], 0
    stream = node.setup(Stream.numbered(FS, 4))["fetal"]
    while taken < len(inputs["leads"]):
        block = inputs["leads"][taken : taken + rng.choice([0, 1, 5, 33, 300])]
        taken += len(block)
        known = {heart: [b for b in beats if b.emitted_s <= (taken - 1) / FS] for heart, beats in waiting.items()}
        waiting = {heart: beats[len(known[heart]) :] for heart, beats in waiting.items()}
        parts.append(node.process(block, **known))
        assert sum(len(part["fetal"]) for part in parts) == (taken - stream.delay if taken > stream.hold else 0)
        node = copy.deepcopy(node) if len(parts) % 50 == 0 else node
    parts.append(node.flush())
    assert np.array_equal(np.concatenate([part["fetal"] for part in parts]), whole["fetal"])
    templates = [template for part in parts for template in part["templates"]]
    np.testing.assert_equal([astuple(t) for t in templates], [astuple(t) for t in whole["templates"]])


@pytest.mark.parametrize("shapes", [((9, 5), (9, 5)), ((9, 4), (8, 4))])
def test_a_block_of_another_shape_is_refused(shapes):
    node = Morphology()
    node.setup(Stream.numbered(FS, 4), Stream.numbered(FS, 4))
    with pytest.raises(ValueError, match=r"not \(9, 4\)"):
        node.process(*map(np.ones, shapes))
