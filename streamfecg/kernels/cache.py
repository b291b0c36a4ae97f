"""Keeps compiled kernels on disk, each under a digest of everything that was compiled into it.

numba's own cache misses a change to a callee in another file, and raises on a damaged file or a full disk.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

KEEP_UNUSED_S = 30 * 86_400
_LIBRARIES = ("numba", "numpy")  # their version stands for their code
_DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):
    """A file for each compiled form of one kernel: a checksum, then numba's pickle."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if not (path := self._path(signature, context.codegen())):
            return None
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:  # damaged machine code would load, and then crash
            return None
        with contextlib.suppress(OSError):
            path.touch()
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path = self._path(signature, compiled.codegen)
        if not path or compiled.library.has_dynamic_globals:  # such code holds addresses of this process
            return
        payload = serialize.dumps(compiled._reduce())
        with contextlib.suppress(OSError):
            _remove_unused(path.parent)
        with contextlib.suppress(OSError):
            path.write_bytes(hashlib.sha256(payload).digest() + payload)

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        config: Any = numba.config
        toolchain = (sys.version, numba.__version__, llvmlite.__version__, np.__version__, codegen.magic_tuple())
        switches = (repr(config.OPT), config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT, self._options)
        digest = fingerprint(self._function, tuple(signature), toolchain, switches)
        return folder / f"{self._function.__name__}-{digest}.kernel" if (folder := cache_folder()) else None


@cache
def cache_folder() -> Path | None:
    """The folder for compiled kernels, or None when there is none that can be read or made."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "streamfecg")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return folder if any(folder.glob("*.kernel")) else None  # kernels in a read-only image still serve
    return folder


def _remove_unused(folder: Path) -> None:
    for path in folder.glob("*.kernel"):
        if time.time() - path.stat().st_mtime > KEEP_UNUSED_S:
            path.unlink()


def fingerprint(*values: Any) -> str:
    """A digest of the values, and of every function and constant that the functions among them can reach.

    It follows the objects that the compiler will see, so it does not matter how or from where they were imported.
    """
    return hashlib.sha256("\n".join(_describe(values, (), set())).encode()).hexdigest()[:24]


def code_size(function: Any) -> int:
    """A measure of all the code that it can reach."""
    return sum(1 for _ in _describe(function, (), set()))


def _describe(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    """`names` are those that the code at hand uses: the only attributes of a module that it can reach."""
    value = getattr(value, "py_func", value)
    parts: Any = ()
    if isinstance(value, FunctionType | ModuleType | type):
        home = value.__name__ if isinstance(value, ModuleType) else value.__module__
        yield f"{home} {getattr(value, '__qualname__', '')}"
        visit = (value, names if isinstance(value, ModuleType) else ())
        if visit in seen or home.partition(".")[0] in (*_LIBRARIES, *sys.stdlib_module_names):
            return
        seen.add(visit)
        if isinstance(value, FunctionType):
            names = _names(value.__code__)
            used = {name: value.__globals__[name] for name in names if name in value.__globals__}
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = (value.__code__, value.__defaults__, value.__kwdefaults__, cells, used)
        else:
            parts = (getattr(value, "_fields", ()), {name: vars(value)[name] for name in names if name in vars(value)})
    elif isinstance(value, CodeType):
        parts = (value.co_code, value.co_argcount, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, numba.types.Type):
        parts = (type(value), value.key)
    elif isinstance(value, np.ndarray):
        parts = (str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest())
    elif isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, set | frozenset):
        parts = sorted(map(repr, value))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        parts = value
    else:
        yield repr(value)  # one that holds an address costs a recompile, never a stale kernel
    for part in parts:
        yield from _describe(part, names, seen)


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant))
    return (*code.co_names, *inner)
