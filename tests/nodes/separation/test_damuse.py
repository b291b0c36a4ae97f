import numpy as np
import pytest
import scipy.linalg

from streamfecg.errors import InputError
from streamfecg.nodes.separation.amuse import amuse, damuse
from streamfecg.nodes.separation.damuse import Damuse

TIME = np.arange(2000)
TONES = np.column_stack([np.sin(2 * np.pi * cycles * TIME) for cycles in (0.013, 0.11, 0.31)])
MIXING = np.array([[1.0, 0.6, 0.3], [0.5, 1.0, -0.4], [-0.3, 0.7, 1.0]])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def lines():
    """A dominant complex line and a weak one, in four channels."""
    strong, weak = (np.exp(2j * np.pi * cycles * TIME)[:, None] for cycles in (0.1, -0.23))
    gains = noise(2, 4) + 1j * noise(2, 4, seed=1)
    return 50 * strong * gains[0], weak * gains[1]


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_pencil_agrees_with_scipys_generalised_eigensolver(imaginary):
    data = TONES @ MIXING.T + 0.3 * noise(2000, 3) + imaginary * noise(2000, 3, seed=1)
    ours = damuse(data, 3, step=2, threshold=1.0, lag=4)
    data = data - data.mean(axis=0)
    trajectory = np.array([data[4 - 2 * k : 2000 - 2 * k, i] for i in range(3) for k in range(3)])
    zero_lag = trajectory @ trajectory.conj().T / 1996
    lagged = trajectory[:, 4:] @ trajectory[:, :-4].conj().T / 1992
    values, vectors = scipy.linalg.eigh((lagged + lagged.conj().T) / 2, zero_lag)
    assert ours.eigenvalues == pytest.approx(values[::-1], abs=1e-9)
    assert np.abs(ours.unmixing @ zero_lag @ vectors[:, ::-1]) == pytest.approx(np.eye(9), abs=1e-6)


def test_amuse_recovers_the_sources():
    found = amuse(TONES @ MIXING.T).sources
    assert np.abs(np.corrcoef(TONES.T, found.T)[:3, 3:]) == pytest.approx(np.eye(3), abs=0.01)


def test_the_threshold_keeps_two_components_a_tone_and_denoises():
    clean = TONES @ MIXING.T
    noisy = clean + 0.2 * noise(2000, 3)
    found = damuse(noisy, 20)
    assert found.sources.shape == (1981, 6)
    assert (found.reconstruct() - clean).std() < 0.3 * 0.2


def test_all_components_rebuild_the_input():
    data = 5 + noise(200, 2)
    assert damuse(data, 5, step=3, threshold=1.0).reconstruct() == pytest.approx(data)


def test_a_filtered_pencil_puts_the_chosen_line_first():
    strong, weak = lines()
    found = damuse(strong + weak + 0.01 * noise(2000, 4), 2, threshold=1.0, components=2, band=(0.1, 0.01))
    assert found.eigenvalues == pytest.approx([1, 0], abs=0.01)
    assert np.abs(found.reconstruct([1]) - weak).mean() < 0.05
    real = damuse(TONES @ MIXING.T, 1, threshold=1.0, band=(0.11, 0.01)).sources
    assert real.dtype == float and abs(np.corrcoef(real[:, 0], TONES[:, 1])[0, 1]) > 0.999


@pytest.mark.parametrize("data", [np.full((100, 2), np.nan), np.zeros((3, 2)), np.zeros((50, 2, 2))])
def test_unusable_arrays_are_refused(data):
    with pytest.raises(InputError, match="dAMUSE"):
        damuse(data)


def test_flat_data_has_no_components():
    found = damuse(np.full((100, 2), 3.0))
    assert found.sources.shape == (97, 0) and (found.reconstruct() == 3).all()


def test_the_node_gives_the_batch_result_on_its_first_window():
    data = TONES @ MIXING.T + 0.2 * noise(2000, 3)
    batch = damuse(data, 4, step=2, components=5).sources
    streamed = Damuse(step=2, components=5, warm_up_s=8).run(250, leads=data)["sources"][6:]
    assert np.abs(np.corrcoef(batch.T, streamed.T)[:5, 5:]) == pytest.approx(np.eye(5), abs=1e-6)


def test_the_streaming_node_denoises():
    clean = TONES @ MIXING.T
    found = Damuse(delays=20, window_s=2, warm_up_s=2).run(250, leads=clean + 0.2 * noise(2000, 3))
    assert (found["cleaned"] - clean)[20:].std() < 0.5 * 0.2
    assert not found["sources"][:, 6:].any()


def test_streamed_amuse_is_steady_in_order_and_sign():
    node = Damuse(delays=1, threshold=1, window_s=1, update_s=0.2, warm_up_s=1)
    found = node.run(250, leads=TONES @ MIXING.T + 0.02 * noise(2000, 3))["sources"]
    assert np.abs(np.corrcoef(TONES.T, found.T)[:3, 3:]).diagonal().min() > 0.98


def test_the_node_takes_complex_leads_and_holds_their_phase():
    strong, weak = lines()
    node = Damuse(complex=True, delays=1, threshold=1, components=2, centre_hz=25, width_hz=2, window_s=2, warm_up_s=2)
    found = node.run(250, leads=(strong + weak).view(float))["sources"].view(complex)
    assert abs(np.corrcoef(found[:, 0], strong[:, 0])[0, 1]) > 0.999
    assert abs(np.corrcoef(found[:, 1], weak[:, 0])[0, 1]) > 0.99
