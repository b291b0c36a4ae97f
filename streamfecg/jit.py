"""Compiles kernels with numba, and caches them safely."""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_KERNEL_IMPORT = re.compile(r"^from streamfecg\.((?:nodes|clinical|jit)[\w.]*) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """A loop that holds no GIL and allocates nothing: an attempt to allocate does not compile.

    Sums may be reordered, so that they vectorise, but tests for NaN are kept.
    Without numba's runtime there is no reference counting either, so passing state to helpers is free.
    """
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract", "nsz"})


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
