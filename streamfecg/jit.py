"""Compiles kernels with numba, and caches them safely."""

from __future__ import annotations

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_KERNEL_IMPORT = re.compile(r"^from streamfecg\.((?:nodes|clinical|jit)[\w.]*) import", re.MULTILINE)
_LEAN: dict[str, Any] = {"_nrt": False, "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}


class _CompileNotice(event.Listener):
    """Explains the wait, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            kept = "later starts are quick" if cache_root() else "set NUMBA_CACHE_DIR to a writable folder to keep them"
            logging.getLogger("streamfecg").info("Compiling the kernels, which takes about a minute; %s.", kept)

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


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


def as_block(samples: Any) -> Any:
    """The samples in the one layout that a `block_kernel` is compiled for."""
    return np.ascontiguousarray(samples, np.float64)


def helper(function: Function) -> Function:
    """Part of a kernel. It compiles faster, since it gets no Python wrapper: called from Python, it is Python."""
    return cast(Function, register_jitable(error_model="numpy", **_LEAN)(function))


def allocating_kernel(function: Function) -> Function:
    """A compiled function that may create arrays, for work outside the per-sample path."""
    return _compile(function)


def _compile(function: Function, **options: Any) -> Function:
    root = cache_root()
    config: Any = numba.config
    usual = config.CACHE_DIR
    if root:
        # numba misses changes to a callee in another file, so each version of the sources has its own folder.
        config.CACHE_DIR = str(root / _fingerprint(Path(function.__code__.co_filename)))
    try:
        return cast(Function, numba.njit(cache=bool(root), nogil=True, error_model="numpy", **options)(function))
    finally:
        config.CACHE_DIR = usual


@cache
def cache_root() -> Path | None:
    """The folder for compiled kernels, or None when it cannot be written."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "streamfecg")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@cache
def _fingerprint(source: Path) -> str:
    """A digest of a source file and of every kernel file that it imports from."""
    text = source.read_text(encoding="utf-8")
    imported = (_PACKAGE / f"{name.replace('.', '/')}.py" for name in _KERNEL_IMPORT.findall(text))
    text += "".join(_fingerprint(path) for path in imported if path.exists() and path != source)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
