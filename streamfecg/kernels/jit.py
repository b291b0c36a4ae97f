"""Compiles kernels with numba."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np

from streamfecg.kernels import helpers, lanes_lowering, progress, state
from streamfecg.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# `_nrt` and the cache's hooks are private to numba, which is why pyproject.toml bounds its version.
_LEAN: dict[str, Any] = {"_nrt": False, "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}
_FLOAT = np.dtype(np.float64)


def kernel(function: Function) -> Function:
    """A loop that holds no GIL and allocates nothing: an attempt to allocate does not compile.

    Sums may be reordered, so that they vectorise, but tests for NaN are kept.
    Without numba's runtime there is no reference counting either, so passing state to helpers is free.
    """
    return _compile(function, **_LEAN)


def block_kernel(function: Function) -> Function:
    """A kernel that runs for every block, and is always given the types of its first call: use `as_block`.

    numba's look-up by type takes ten times as long as the rest of a call, so it is done only once.
    """
    dispatcher: Any = kernel(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    compiled = None

    @wraps(function)
    def call(*args: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = dispatcher.compile(tuple(numba.typeof(arg) for arg in args))
        return compiled(*args)

    return cast(Function, call)


def as_block(samples: Any, shape: tuple[int, int] | None = None) -> Any:
    """The samples in the one layout that a `block_kernel` is compiled for. It checks no bounds, so give the `shape`."""
    block = np.ascontiguousarray(samples, _FLOAT)
    if shape and block.shape != shape:
        raise ValueError(f"a block has the shape {block.shape}, not {shape}")
    return block


def helper(function: Function) -> Function:
    """Part of a kernel. It compiles faster, since it gets no Python wrapper: called from Python, it is Python."""
    helpers.register(function, _LEAN | {"error_model": "numpy"})
    return function


def allocating_kernel(function: Function) -> Function:
    """A compiled function that may create arrays, for work outside the per-sample path."""
    return _compile(function)


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        unnamed = {"helpers": _LEAN, "state": state.read_field, "lanes": lanes_lowering.SOURCE}
        dispatcher._cache = KernelCache(function, options | unnamed)
        progress.dispatchers.append(dispatcher)
    return cast(Function, dispatcher)
