"""The ANC bank and the Volterra nodes, against plain statements of their equations and against padasip."""

import copy
from functools import reduce
from itertools import pairwise

import numpy as np
import padasip
import pytest

from streamfecg.graph import Stream
from streamfecg.nodes.adaptive.anc import AncBank
from streamfecg.nodes.adaptive.volterra import PRESETS, VolterraCanceller, VolterraPredictor, aic

FS = 250
PLAIN = {"normalised": False, "warm_up_s": 0, "unit_uv": 1}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def recent(signal, taps, lag):
    """Row n is signal[n - lag], signal[n - lag - 1], ..."""
    margin = taps + abs(lag)
    padded = np.pad(signal, margin)
    return padded[np.arange(len(signal))[:, None] + margin - lag - np.arange(taps)]


def products(x, order):
    """The full kernel, every permutation included."""
    return reduce(np.multiply.outer, [x] * order).ravel()


def pulses(seconds, period_s, width_s, first_s=0.3):
    phase = ((np.arange(seconds * FS) / FS - first_s + period_s / 2) % period_s - period_s / 2) / width_s
    return (1 - phase**2) * np.exp(-(phase**2) / 2)


def pregnancy(seconds=30):
    """An abdominal lead, a thoracic one, and what the first holds besides the mother."""
    chest = 900 * pulses(seconds, 0.77, 0.012)
    rest = 12 * pulses(seconds, 0.43, 0.006) + noise(len(chest))
    return 0.1 * np.roll(chest, -1) + 0.05 * chest + rest, chest, rest


def rms(signal):
    return np.sqrt(np.mean(signal**2))


def test_the_papers_anc_bank_follows_equations_21_to_24():
    reference = noise(500)
    leads = np.outer(reference, [1, -2, 0.5]) + 0.1 * noise(500, 3, seed=1)
    weights, expected = np.zeros(3), []
    for x, n1 in zip(leads, reference, strict=True):
        expected.append(x - weights * n1)
        weights = weights + 0.01 * n1 * expected[-1]
    found = AncBank(taps=1, lookahead=0, **PLAIN).run(FS, leads=leads, reference=reference)
    np.testing.assert_allclose(found["residual"], expected, atol=1e-12)
    np.testing.assert_allclose(found["residual"] + found["estimate"], leads, atol=1e-12)


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_follow_equations_8_to_12_with_full_kernels(preset):
    table = PRESETS[preset]
    mv = np.sin(np.arange(400) / 3) ** 3 + 0.2 * noise(400)
    kernels = [np.zeros(table["taps"] ** (k + 1)) for k in range(table["order"])]
    expected = np.zeros((len(mv), 3))
    for n, x in enumerate(recent(mv, table["taps"], table["delay"])):
        for k, kernel in enumerate(kernels):
            expected[n, k] = kernel @ products(x, k + 1)
        error = mv[n] - expected[n].sum()
        for k, kernel in enumerate(kernels):
            kernel += 2 * table["steps"][k] * error ** (3 if table["rule"] == "lmf" else 1) * products(x, k + 1)
    found = VolterraPredictor(preset=preset).run(FS, leads=1000 * mv)
    np.testing.assert_allclose(np.c_[found["linear"], found["quadratic"], found["cubic"]], 1000 * expected, atol=1e-8)
    np.testing.assert_allclose(sum(found.values())[:, 0], 1000 * mv, atol=1e-8)


def normalised_rule(lead, references, taps, lookahead, order, fourth, adapt_s):
    """Levels are medians over the last three segments of 1.5 s. Nothing is learned in the first."""
    rows = [recent(column, taps, -lookahead) for column in references.T]
    weights = np.zeros(len(rows) * sum(taps**p for p in range(1, order + 1)))
    steps, peak, residual = np.zeros(len(weights)), 0, []
    for n, wanted in enumerate(lead):
        if (seen := n + lookahead) % 375 == 0 and seen:
            last = [slice(375 * max(k, 0), 375 * max(k, 0) + 375) for k in range(seen // 375 - 3, seen // 375)]
            peak = np.median([np.abs(lead[part]).max() for part in last])
            peaks = np.median([np.abs(references[part]).max(axis=0) for part in last], axis=0)
            powers = np.median([np.mean(references[part] ** 2, axis=0) for part in last], axis=0)
            steps = np.concatenate(
                [
                    np.full(taps**p, 1 / (adapt_s * FS * len(rows) * taps**p * power * size ** (2 * p - 2)))
                    for size, power in zip(peaks, powers, strict=True)
                    for p in range(1, order + 1)
                ]
            )
        x = np.concatenate([products(row[n], p) for row in rows for p in range(1, order + 1)])
        limit = 2.5 * max(peak, abs(wanted))
        residual.append(wanted - np.clip(weights @ x, -limit, limit))
        error = wanted - weights @ x
        if peak and abs(wanted) <= 2.5 * peak:
            shape = min(1, (error / (0.1 * peak)) ** 2) if fourth else 1
            weights += np.clip(error, -peak, peak) * shape * steps * x / (1 + x @ (steps * x))
    return residual


@pytest.mark.parametrize(
    ("node", "order", "fourth"),
    [
        (AncBank(taps=11, lookahead=4, warm_up_s=0), 1, False),
        (VolterraCanceller(taps=10, lookahead=0, warm_up_s=0), 2, True),
        (VolterraCanceller(taps=3, lookahead=1, order=3, rule="lms", warm_up_s=0), 3, False),
        (VolterraCanceller(taps=1, lookahead=0, order=3, warm_up_s=0), 3, True),
    ],
)
def test_the_normalised_rule_follows_its_equations(node, order, fourth):
    references = noise(1700, 2) * [1, 300]
    lead = references[:, 0] + 0.3 * references[:, 0] ** 2 + np.roll(references[:, 1], 1) / 200
    lead[1300] = 100  # not to be learned from
    references[1400, 0] = 500  # not to be passed on
    s = node.settings
    expected = normalised_rule(lead, references, s.taps, s.lookahead, order, fourth, s.adapt_s)
    np.testing.assert_allclose(node.run(FS, leads=lead, reference=references)["residual"][:, 0], expected, atol=1e-8)


@pytest.mark.parametrize(("rule", "theirs"), [("lms", padasip.filters.FilterLMS), ("lmf", padasip.filters.FilterLMF)])
def test_plain_rules_agree_with_padasip(rule, theirs):
    reference = 0.5 * noise(1500)
    rows = recent(reference, 27, 0)
    lead = rows @ noise(27, seed=1) / 5 + 0.01 * noise(1500, seed=2)
    _, expected, _ = theirs(27, mu=0.02, w="zeros").run(lead, rows)
    node = VolterraCanceller(rule=rule, order=1, taps=27, lookahead=0, steps=(0.01,), **PLAIN)
    np.testing.assert_allclose(node.run(FS, leads=lead, reference=reference)["residual"][:, 0], expected, atol=1e-10)
    assert rms(expected[-200:]) < rms(lead) / 2


def test_the_plain_lmf_rule_diverges_on_large_input_and_says_so():
    node = VolterraPredictor(preset="abdominal-lmf-cubic")
    found = node.run(FS, leads=20 * pregnancy(10)[1])
    assert node.restarts > 0
    assert all(np.isfinite(part).all() for part in found.values())


@pytest.mark.parametrize("kind", [AncBank, VolterraCanceller])
class TestCancellers:
    def test_the_mother_is_gone_from_the_first_beat_and_the_fetus_stays(self, kind):
        lead, chest, rest = pregnancy(10)
        residual = kind().run(FS, leads=lead, reference=chest)["residual"][:, 0]
        assert rms((residual - rest)[:FS]) < 0.1 * rms(lead)
        assert residual @ rest / (rest @ rest) == pytest.approx(1, abs=0.1)

    def test_scale_and_polarity_change_nothing(self, kind):
        lead, chest, _ = pregnancy(10)
        usual = kind().run(FS, leads=lead, reference=chest)["residual"]
        scaled = kind().run(FS, leads=-1e-6 * lead, reference=1e5 * chest)["residual"]
        np.testing.assert_allclose(-1e6 * scaled, usual, atol=1e-8)

    def test_paired_leads_are_filtered_as_if_alone(self, kind):
        leads, references = noise(1200, 3), noise(1200, 3, seed=1)
        together = kind(paired=True).run(FS, leads=leads, reference=references)["estimate"]
        for k in range(3):
            alone = kind().run(FS, leads=leads[:, k], reference=references[:, k])["estimate"]
            np.testing.assert_allclose(together[:, [k]], alone, atol=1e-12)

    @pytest.mark.parametrize("struck", ["leads", "reference"])
    @pytest.mark.parametrize("fault", ["flat", "faint", "missing", "burst", "huge", "gain up", "gain down"])
    def test_it_recovers_within_ten_seconds(self, kind, struck, fault):
        lead, chest, rest = pregnancy()
        inputs = {"leads": lead.copy(), "reference": chest.copy()}
        gain = {"gain up": 30, "gain down": 1 / 30}.get(fault, 1)
        inputs[struck][15 * FS :] *= gain
        if gain == 1:
            sizes = {"flat": 0, "faint": 1e-6, "missing": np.nan, "burst": 2e4, "huge": 1e300}
            inputs[struck][8 * FS : 15 * FS] = sizes[fault] * noise(7 * FS, seed=3)
        residual = kind().run(FS, **inputs)["residual"][:, 0]
        assert np.isfinite(residual).all()
        left = residual / (gain if struck == "leads" else 1) - rest
        assert rms(left[25 * FS :]) < 0.15 * rms(lead)

    @pytest.mark.parametrize("length", [0, 1, 100, 1300])
    def test_blocks_and_copies_change_no_bit_and_the_declared_timing_holds(self, kind, length):
        leads, references = noise(length, 2), noise(length, 3, seed=1)
        node = kind()
        declared = node.setup(Stream.numbered(FS, 2), Stream.numbered(FS, 3))["residual"]
        cuts = np.unique(np.r_[0, np.random.default_rng(0).integers(0, length + 1, 60), length])
        pieces = []
        for start, stop in pairwise(cuts):
            node = copy.deepcopy(node)
            pieces.append(node.process(leads[start:stop], references[start:stop])["residual"])
            assert sum(map(len, pieces)) == (stop - declared.delay if stop > declared.hold else 0)
        pieces.append(node.flush()["residual"])
        whole = kind().run(FS, leads=leads, reference=references)["residual"]
        assert whole.shape == leads.shape
        np.testing.assert_array_equal(np.concatenate(pieces), whole)


def test_only_volterra_terms_cancel_a_distorted_reference():
    _, chest, rest = pregnancy()
    lead = 0.1 * chest + 1e-4 * chest**2 + rest
    linear, quadratic = (
        rms((node.run(FS, leads=lead, reference=chest)["residual"][:, 0] - rest)[-10 * FS :])
        for node in (AncBank(), VolterraCanceller())
    )
    assert quadratic < linear / 2


def test_aic_is_equation_13_and_finds_the_order_of_an_autoregression():
    signal = noise(4000)
    for n in range(3, len(signal)):
        signal[n] += signal[n - 3 : n] @ [0.4, -0.6, 0.9]
    above_best = aic(signal, 8) - aic(signal, 8).min()
    assert above_best[2] < 2 < 100 < above_best[1]  # the criterion cannot tell orders within 2 of the best apart
    errors = [np.linalg.lstsq(recent(signal, taps, 2)[9:], signal[9:])[1][0] for taps in range(1, 9)]
    np.testing.assert_allclose(aic(signal, 8, delay=2), 3991 * np.log(np.divide(errors, 3991)) + 2 * np.arange(1, 9))


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (AncBank, {"paired": True}, "one reference for each of the 2 leads"),
        (AncBank, {"taps": 2}, "lookahead"),
        (AncBank, {"taps": 10**9}, "taps must be"),
        (AncBank, {"adapt_s": 0}, "adapt_s"),
        (AncBank, {"rule": "lmf"}, "'lms' or 'rls'"),
        (AncBank, {"rule": "rls", "normalised": False}, "no plain form"),
        (AncBank, {"guard_s": -1}, "guard_s"),
        (AncBank, {"min_reference": 1}, "needs guard_s"),
        (AncBank, {"warm_up_s": 1e9}, "warm_up_s"),
        (VolterraCanceller, {"rule": "rls"}, "rule"),
        (VolterraCanceller, {"order": 3, "taps": 200}, "fewer taps"),
        (VolterraCanceller, {"normalised": False, "steps": [0.1]}, "each of the 2 orders"),
        (VolterraCanceller, {"normalised": False, "unit_uv": 1e-300}, "unit_uv"),
        (VolterraPredictor, {"preset": "navel"}, "the presets are"),
        (VolterraPredictor, {"delay": 0}, "delay"),
    ],
)
def test_bad_settings_are_named(kind, settings, message):
    inputs = {"leads": noise(5, 2), "reference": noise(5)}
    with pytest.raises(ValueError, match=message):
        kind(**settings).run(FS, **{port: inputs[port] for port in inputs if port in kind.inputs})


def test_a_block_of_the_wrong_shape_is_refused():
    node = AncBank(warm_up_s=0)
    node.setup(Stream.numbered(FS, 2), Stream.numbered(FS, 1))
    with pytest.raises(ValueError, match="shape"):
        node.process(noise(10, 2), noise(9, 1))


def test_the_least_squares_rule_finds_the_weak_part_of_a_reference_that_the_gradient_misses():
    strong, weak, rest = noise(3, 5000)
    references, lead = np.c_[strong + weak / 10, strong - weak / 10], weak + rest / 10
    left = {
        rule: rms(AncBank(rule=rule, adapt_s=4.0).run(FS, leads=lead, reference=references)["residual"][-2000:])
        for rule in ("rls", "lms")
    }
    assert left["rls"] < 0.13 and left["lms"] > 0.5


GUARDED = [(AncBank, {"rule": "rls"}), (AncBank, {}), (VolterraCanceller, {})]


@pytest.mark.parametrize(("kind", "rule"), GUARDED)
class TestTheGuard:
    @pytest.mark.parametrize("size", [300, 1e5])
    def test_a_burst_in_the_reference_stays_out_of_the_lead(self, kind, rule, size):
        shared, rest = 20 * noise(7500), noise(7500, seed=1)
        lead, chest = shared + rest, 5 * shared
        chest[2500:3500] += size * noise(1000, seed=2)
        residual = kind(taps=2, lookahead=0, guard_s=0.1, **rule).run(FS, leads=lead, reference=chest)["residual"][:, 0]
        assert rms(residual[2500:3500]) < 1.05 * rms(lead)
        assert np.abs(residual).max() < 1.5 * np.abs(lead).max()
        assert rms(residual[-2000:]) < 0.15 * rms(lead)

    def test_nothing_leaks_into_a_lead_that_is_out(self, kind, rule):
        lead, chest, _ = pregnancy(10)
        lead[1000:1500] = 0
        residual = kind(guard_s=0.1, **rule).run(FS, leads=lead, reference=chest)["residual"]
        assert not residual[1000:1500].any() and residual[1500:].all()

    def test_a_lead_that_is_larger_than_the_reference_is_left_alone(self, kind, rule):
        fetus = pregnancy(10)[2]
        leads = np.c_[fetus, fetus / 10]
        found = kind(guard_s=0.1, min_reference=1.25, **rule).run(FS, leads=leads, reference=0.6 * fetus)["residual"]
        np.testing.assert_array_equal(found[:, 0], fetus)
        assert rms(found[:, 1]) < 0.3 * rms(leads[:, 1])

    def test_thoracic_leads_take_the_place_of_paired_references_in_any_blocks(self, kind, rule):
        leads, own, chest = noise(1300, 3), noise(1300, 3, seed=1), noise(1300, 2, seed=2)
        leads += chest[:, :1]
        node = kind(paired=True, guard_s=0.1, **rule)
        node.setup(*(Stream.numbered(FS, width) for width in (3, 3, 2)))
        pieces = [node.process(*(x[k : k + 7] for x in (leads, own, chest)))["residual"] for k in range(0, 1300, 7)]
        whole = kind(guard_s=0.1, **rule).run(FS, leads=leads, reference=chest)["residual"]
        np.testing.assert_array_equal(np.concatenate([*pieces, node.flush()["residual"]]), whole)
