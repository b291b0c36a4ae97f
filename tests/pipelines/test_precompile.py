"""A first start shares its compiling with other processes, and says how far it has come."""

import os
import subprocess
import sys

import pytest

from streamfecg import kernels
from streamfecg.pipelines import loader, precompile

KERNELS = """
import logging
from streamfecg.kernels import at_first_compile
from streamfecg.kernels.jit import kernel

logging.basicConfig(level=logging.INFO, format="%(message)s")
at_first_compile.append(lambda: print("helped"))

@kernel
def double(x):
    return 2 * x

@kernel
def halve(x):
    return x / 2

assert halve(double(3.0)) == 3
"""


def test_only_a_first_start_tells_of_its_progress_and_asks_for_help(tmp_path):
    (tmp_path / "two.py").write_text(KERNELS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, tmp_path / "two.py"], env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    opening, halfway = first.stderr.splitlines()
    assert opening.startswith("Compiling the kernels")
    assert 40 <= int(halfway.removeprefix("Compiling:").rstrip("%")) <= 60
    assert first.stdout == "helped\n"
    assert (second.stdout, second.stderr) == ("", "")


@pytest.mark.parametrize("name", precompile.NODES)
def test_each_node_is_in_the_default_graph_and_takes_its_exercise(name):
    assert name in {table["type"] for table in loader.load("default").nodes.values()}
    assert any(map(len, precompile.exercise(name).values()))


def test_the_exercise_reaches_the_kernels_of_a_tracked_heart():
    assert len(precompile.exercise("fetal")["beats"]) > 20


@pytest.mark.parametrize(("cores", "processes"), [(1, 0), (2, 1), (64, precompile.MOST_PROCESSES)])
def test_spare_cores_share_the_nodes_and_their_processes_end_with_the_command(cores, processes, monkeypatch):
    started, popen = [], subprocess.Popen

    def noted(*args, **options):
        started.append(popen(*args, **options))
        return started[-1]

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    monkeypatch.setattr(subprocess, "Popen", noted)
    with precompile.on_spare_cores():
        assert not started
        (start,) = kernels.at_first_compile
        start()
    assert len(started) == processes
    assert all(process.returncode is not None for process in started)
    shared = sorted(name for process in started for name in process.args if name in precompile.NODES)
    assert shared == (sorted(precompile.NODES) if processes else [])
    assert not kernels.at_first_compile
