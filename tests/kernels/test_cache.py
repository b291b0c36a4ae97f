"""The kernel cache never serves stale code, and never stops a start."""

import importlib
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from streamfecg.kernels import cache

MAIN = """
from streamfecg.kernels.jit import kernel
{imports}

@kernel
def outer(x):
    return {call}(x)
"""
INNER = """
import numpy as np
from streamfecg.kernels.jit import helper, kernel
from .constants import GAIN

TABLE = np.array([0.0, {table}])

@{decorator}
def inner(x, offset={offset}):
    return GAIN * x {sign} TABLE[1] + offset
"""
FIRST = {"gain": 2, "table": 10, "offset": 100, "sign": "+"}


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Writes a package with a kernel whose callee is in another folder, and imports it afresh."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    cache.cache_folder.cache_clear()
    (tmp_path / "made" / "deep").mkdir(parents=True)

    def load(imports="from .deep import inner", call="inner", decorator="helper", main=MAIN, **changes):
        values = FIRST | changes
        files = {
            "__init__.py": main.format(imports=imports, call=call),
            "deep/__init__.py": "from .callee import inner",
            "deep/callee.py": INNER.format(decorator=decorator, **values),
            "deep/constants.py": f"GAIN = {values['gain']}",
        }
        for name, text in files.items():
            (tmp_path / "made" / name).write_text(text)
        for name in [name for name in sys.modules if name.partition(".")[0] == "made"]:
            del sys.modules[name]
        importlib.invalidate_caches()
        return importlib.import_module("made")

    yield load
    cache.cache_folder.cache_clear()


def hits(module):
    return sum(module.outer.stats.cache_hits.values())


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"decorator": "kernel"},
        {"imports": "from . import deep", "call": "deep.inner"},
        {"imports": "import made.deep.callee", "call": "made.deep.callee.inner"},
        {"imports": "from made.deep.callee import inner as other", "call": "other"},
    ],
    ids=str,
)
def test_any_change_to_a_callee_is_seen_however_it_is_imported(project, style):
    assert project(**style).outer(1.0) == 112
    again = project(**style)
    assert (again.outer(1.0), hits(again)) == (112, 1)
    for change, result in (({"gain": 3}, 113), ({"table": 20}, 122), ({"offset": 200}, 212), ({"sign": "-"}, 92)):
        assert project(**style, **change).outer(1.0) == result


def test_the_order_of_a_state_s_fields_is_seen(project):
    main = """
from collections import namedtuple
from streamfecg.kernels.jit import kernel
State = namedtuple("State", "{imports}")

@kernel
def outer(state):
    return state.a
"""
    for fields in ("a b", "b a"):
        module = project(imports=fields, main=main)
        assert module.outer(module.State(a=1.0, b=2.0)) == 1


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_file_costs_one_recompile(project, damage):
    project().outer(1.0)
    (path,) = cache.cache_folder().iterdir()
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    flipped = whole ^ (np.arange(len(whole)) == len(whole) // 2)
    path.write_bytes({"empty": whole[:0], "cut": whole[:-9], "flipped": flipped}[damage].tobytes())
    for expected_hits in (0, 1):
        module = project()
        assert (module.outer(1.0), hits(module)) == (112, expected_hits)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_costs_a_recompile(project, monkeypatch):
    write = Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", lambda path, data: write(Path("/dev/full"), data))
    for _ in range(2):
        module = project()
        assert (module.outer(1.0), hits(module)) == (112, 0)


def test_kernels_work_with_no_cache_folder(project, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    assert project().outer(1.0) == 112
    assert cache.cache_folder() is None


def test_kernels_that_are_no_longer_used_are_removed(project):
    project().outer(1.0)
    (old,) = cache.cache_folder().iterdir()
    os.utime(old, (0, time.time() - cache.KEEP_UNUSED_S - 1))
    project(gain=3).outer(1.0)
    (new,) = cache.cache_folder().iterdir()
    assert new != old
