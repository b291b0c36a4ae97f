"""The docs' examples and links, and what --help loads."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from streamfecg.cli import COMMANDS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- run by its own test -->\s*)?```(\w+)\n(.*?)```", re.DOTALL)
EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{k}")
    for page in PAGES
    for k, (elsewhere, language, code) in enumerate(BLOCK.findall(page.read_text(encoding="utf-8")))
    if language == "python" and not elsewhere
]


@pytest.mark.parametrize("code", EXAMPLES)
def test_python_example_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "__main__"})


def blocks(page, language):
    found = BLOCK.findall((ROOT / "docs" / page).read_text(encoding="utf-8"))
    return [code for _, written_in, code in found if written_in == language]


def test_the_first_analysis_of_getting_started(tmp_path):
    script = next(code for code in blocks("getting-started.md", "sh") if "streamfecg score" in code)
    for line in script.splitlines():
        words = line.partition("#")[0].split()
        done = subprocess.run([sys.executable, "-m", *words], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert float(re.search(r"F1\D+([\d.]+)", done.stdout)[1]) > 99
    assert (tmp_path / "out" / "first" / "report.pdf").stat().st_size > 10_000


def test_the_pipeline_files_of_the_docs_build(tmp_path):
    from streamfecg import Monitor

    for name, code in zip(("clipper.py", "pauses.py"), blocks("pipelines.md", "python"), strict=True):
        (tmp_path / name).write_text(code)
    for text in blocks("pipelines.md", "toml"):
        (tmp_path / "example.toml").write_text(text)
        assert "fetus" in Monitor(1000, 4, pipeline=tmp_path / "example.toml", waves=True).graph.connections


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("command", COMMANDS)
def test_help_loads_nothing_heavy(command):
    call = [sys.executable, "-X", "importtime", "-m", "streamfecg", command, "--help"]
    done = subprocess.run(call, capture_output=True, text=True, env=os.environ, check=True)
    assert "usage:" in done.stdout
    assert not re.search(r"\| +(numpy|numba|aiohttp|matplotlib)$", done.stderr, re.MULTILINE)
