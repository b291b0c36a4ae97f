"""A pytest plugin: the real recordings, and `--require-floors`, under which no test of them may be left out."""

import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("STREAMFECG_DATA") or Path(__file__).parents[3] / "shared" / "data")


class NeverEmptyPath(type(Path())):
    """A search that finds nothing fails, so that no floor passes by looping over nothing."""

    def glob(self, pattern):
        return self._some(super().glob(pattern), pattern)

    def rglob(self, pattern):
        return self._some(super().rglob(pattern), pattern)

    def iterdir(self):
        return self._some(super().iterdir(), "*")

    def _some(self, paths, pattern):
        if not (found := list(paths)):
            pytest.fail(f"no recordings match {self / pattern}")
        return iter(found)


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    if not DATA.is_dir():
        pytest.skip(f"no recordings in {DATA}: get them as docs/accuracy.md describes and set STREAMFECG_DATA")
    return NeverEmptyPath(DATA)


def is_required(item):
    return item.config.getoption("--require-floors") and "data" in item.fixturenames and not _is_parameter(item)


def _is_parameter(item):
    return hasattr(item, "callspec") and "data" in item.callspec.params


def pytest_addoption(parser):
    parser.addoption("--require-floors", action="store_true", help="fail unless every test of real recordings runs")


def pytest_deselected(items):
    if left_out := [item.nodeid for item in items if is_required(item)]:
        raise pytest.UsageError(f"floors were deselected: {', '.join(left_out)}")


def pytest_collection_finish(session):
    if session.config.getoption("--require-floors") and not any(map(is_required, session.items)):
        raise pytest.UsageError("no floor was collected")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    """A module that is skipped whole may hold floors."""
    report = yield
    if report.skipped and collector.config.getoption("--require-floors"):
        report.outcome, report.longrepr = "failed", f"floors may not have run: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and is_required(item):
        report.outcome, report.longrepr = "failed", f"a floor was not held: {report.longrepr}"
        vars(report).pop("wasxfail", None)
    return report
