"""With --require-floors, a floor that was not run fails the suite."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

FLOORS = """
import pytest

def test_held(data):
    assert list(data.glob("full/*.hea"))

def test_over_nothing(data):
    for path in (data / "empty").glob("*.hea"):
        pass

@pytest.mark.skip
def test_skipped(data): ...

@pytest.mark.xfail
def test_excused(data):
    assert False

@pytest.mark.skip
def test_no_floor(): ...
"""


@pytest.mark.parametrize(
    ("folder", "options", "status", "said"),
    [
        (".", "--require-floors", 1, "2 failed, 1 passed, 1 skipped, 1 error"),
        (".", "--require-floors -k held", 4, "floors were deselected"),
        (".", "--require-floors test_made.py::test_no_floor", 4, "no floor was collected"),
        ("absent", "--require-floors", 1, "1 skipped, 4 errors"),
        ("absent", "", 0, "5 skipped"),
    ],
)
def test_a_floor_cannot_be_left_out(tmp_path, folder, options, status, said):
    (tmp_path / "test_made.py").write_text(FLOORS)
    for name in ("full", "empty"):
        (tmp_path / name).mkdir()
    (tmp_path / "full" / "a.hea").touch()
    environment = os.environ | {
        "STREAMFECG_DATA": str(tmp_path / folder),
        "PYTHONPATH": str(Path(__file__).parents[1] / "helpers"),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    call = [sys.executable, "-m", "pytest", "-q", "-p", "floors", *options.split()]
    done = subprocess.run(call, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == status
    assert said in done.stdout + done.stderr
