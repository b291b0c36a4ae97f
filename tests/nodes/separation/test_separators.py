"""The node contract, for the settings that the shared test of every node does not reach."""

import copy

import numpy as np
import pytest

from streamfecg.graph import Stream
from streamfecg.nodes.separation.damuse import Damuse
from streamfecg.nodes.separation.fastica import FastIca
from streamfecg.nodes.separation.infomax import Infomax

FS = 100
every_separator = pytest.mark.parametrize(
    "node",
    [
        FastIca(),
        Infomax(),
        Infomax(activation="paper"),
        Damuse(delays=3, step=2, components=5),
        Damuse(complex=True, centre_hz=10, width_hz=3),
    ],
    ids=["fastica", "infomax", "paper", "damuse", "complex"],
)


def noise(samples, seed=0):
    return np.random.default_rng(seed).laplace(size=(samples, 4))


@every_separator
def test_blocks_and_copies_change_nothing_and_the_hold_is_as_declared(node):
    leads = noise(12 * FS)
    whole = node.run(FS, leads=leads)
    hold = node.setup(Stream.numbered(FS, 4))["sources"].hold
    parts, pushed = [], 0
    for block in np.split(leads, np.sort([0, hold, hold + 1, *np.random.default_rng(1).integers(0, len(leads), 30)])):
        node = copy.deepcopy(node)
        parts.append(node.process(block))
        pushed += len(block)
        assert sum(len(part["sources"]) for part in parts) == (pushed if pushed > hold else 0)
    for port, expected in whole.items():
        np.testing.assert_array_equal(np.concatenate([part[port] for part in parts]), expected)


@every_separator
def test_output_is_finite_through_any_input_and_recovers(node):
    leads = noise(40 * FS)
    leads[:400] = 7.0
    leads[500:600] *= 1e300
    leads[700:1700] = np.nan
    leads[1750] = np.inf
    leads[1800:2800, 1] = leads[1800:2800, 0]
    found = node.run(FS, leads=leads)
    assert all(np.isfinite(signal).all() and 0.3 < signal[-200:].std() < 3 for signal in found.values())
    assert not found["sources"][:400].any()


@every_separator
@pytest.mark.parametrize("samples", [0, 1, 9, 150])
def test_input_shorter_than_the_warm_up_is_flushed(node, samples):
    found = node.run(FS, leads=noise(samples))
    assert all(len(signal) == samples and np.isfinite(signal).all() for signal in found.values())


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (FastIca, {"update_s": 0}),
        (FastIca, {"window_s": 1}),
        (FastIca, {"iterations": 0}),
        (Infomax, {"activation": "relu"}),
        (Infomax, {"rate": 2}),
        (Damuse, {"threshold": 0}),
        (Damuse, {"delays": 1000}),
        (Damuse, {"complex": True}),
        (Damuse, {"warm_up_s": 0.5, "lag": 60}),
    ],
)
def test_bad_settings_are_refused_by_name(kind, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        kind(**settings).setup(Stream.numbered(FS, 3))
