import numba
import numpy as np
import pytest

from streamfecg.kernels import cache, lanes_lowering
from streamfecg.kernels.jit import kernel
from streamfecg.kernels.lanes import (
    any_of,
    fours,
    larger,
    logarithm,
    padded,
    product_of,
    read,
    root,
    smaller,
    sum_of,
    where,
    write,
)


@kernel
def everything(block, scratch, out):
    total, large, small = 0.0, False, True
    for four in fours(block.shape[1]):
        a, b = read(block, 0, four), read(block, 1, four)
        scratch[0, 1, four] = where((a < b) & ~(a == 0) | (a != a), -b, 2 - (b > 0))
        scratch[0, 1, four] += smaller(abs(b), 1) / (1 + root(larger(b, 0.5)))
        scratch[0, 1][four] *= where(len(block) > 1, 3, b) - larger(1, 2.0) * (b <= 0)
        write(out, 0, four, scratch[0, 1, four])
        total += b
        large |= b >= 1
        small &= b < 1
    return sum_of(total), any_of(large), any_of(small & (total == total))


@pytest.mark.parametrize("run", [everything, everything.py_func], ids=["compiled", "python"])
@pytest.mark.parametrize("width", [1, 2, 3, 4, 5, 7, 8, 31, 32])
def test_lanes_agree_with_numpy_and_stay_within_their_row(run, width):
    a, b, beyond = block = np.random.default_rng(width).normal(size=(3, width))
    a[2::5], a[3::5], beyond[:] = np.nan, 0, np.nan
    out = np.full((2, width), 7.0)
    folded = run(block, np.zeros((1, 2, padded(width))), out)
    chosen = np.where((a < b) & (a != 0) | np.isnan(a), -b, 2 - (b > 0))
    expected = (chosen + np.minimum(abs(b), 1) / (1 + np.maximum(b, 0.5) ** 0.5)) * np.where(b <= 0, 1, 3)
    np.testing.assert_allclose(out, [expected, [7] * width])
    assert folded == pytest.approx((b.sum(), (b >= 1).any(), any((b[lane::4] < 1).all() for lane in range(4))))


def test_a_four_can_be_moved_along():
    @kernel
    def later(array):
        found = 1.0
        for four in fours(8):
            found *= product_of(logarithm(array[four + 3]))
        return found

    array = np.arange(2.0, 13)
    assert later(array) == pytest.approx(np.log(array[3:]).prod())


def total(array):
    found = 0.0
    for four in fours(len(array)):
        found += sum_of(array[four])
    return found


@pytest.mark.parametrize("array", [np.zeros(8)[::2], np.zeros(4, np.float32), np.zeros((4, 4))])
def test_an_array_that_lanes_do_not_fit_does_not_compile(array):
    with pytest.raises(numba.TypingError):
        kernel(total)(array)


def test_the_bounds_check_finds_an_array_that_is_not_padded():
    checked = numba.njit(boundscheck=True)(total)
    assert checked(np.ones(8)) == 8
    with pytest.raises(IndexError):
        checked(np.ones(7))


def test_a_change_to_the_lowering_outdates_the_cached_kernels(monkeypatch, tmp_path):
    def compiles():
        fresh = kernel(total)
        fresh(np.ones(4))
        return bool(fresh.stats.cache_misses)

    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    assert compiles() and not compiles()
    monkeypatch.setattr(lanes_lowering, "SOURCE", b"changed")
    assert compiles()
