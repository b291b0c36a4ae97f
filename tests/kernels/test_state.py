"""A kernel sees a state's own arrays and numbers, and a copy's are the copy's."""

import copy
import pickle

import numpy as np
import pytest

from streamfecg.kernels.dsp import records
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.state import State


class Inner(State):
    own: np.ndarray
    gain: float


class Outer(State):
    empty: np.ndarray
    inner: Inner
    cube: np.ndarray
    doubled: bool
    plane: int


@helper
def count_call(inner, by=1):
    inner.own[0].calls += by
    return inner.gain


@block_kernel
def scale(state):
    column = state.cube[state.plane, :, 1]
    gain = count_call(state.inner) * (2 if state.doubled else 1)
    for i in range(len(column)):
        column[i] *= gain
    return state.empty.shape[1]


def made(cube, gain=-1.5, doubled=True):
    return Outer(np.empty((0, 7)), Inner(records(1, calls=0), gain), cube, doubled, 1)


@pytest.mark.parametrize(("gain", "doubled"), [(-1.5, True), (3, False)])
def test_a_kernel_works_on_the_state_in_place(gain, doubled):
    expected = np.arange(24.0).reshape(2, 3, 4)
    state = made(expected.copy(), gain, doubled)
    expected[1, :, 1] *= gain * (1 + doubled)
    assert scale(state) == 7
    np.testing.assert_array_equal(state.cube, expected)
    assert state.inner.own["calls"] == 1


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda state: pickle.loads(pickle.dumps(state))])
def test_a_copy_leaves_the_original_alone(duplicate):
    state = made(np.ones((2, 3, 4)))
    scale(state)
    other = duplicate(state)
    scale(other)
    assert (state.cube[1, 0, 1], other.cube[1, 0, 1]) == (-3, 9)


def test_what_a_kernel_would_misread_is_refused():
    scale(made(np.ones((2, 3, 4))))
    with pytest.raises(TypeError, match="cube is not contiguous"):
        scale(made(np.ones((2, 3, 8))[:, :, ::2]))
    with pytest.raises(AttributeError):
        scale(())
