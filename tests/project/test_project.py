"""The docs' examples, links, settings and figures, and what --help loads."""

import dataclasses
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


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """The file and the anchor of each."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path if path else page).resolve(), anchor) for path, anchor in found]


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), f"{target.name}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {target for target, _ in links(PAGES[0])}


def test_the_readmes_figures_are_those_of_the_evidence():
    number = re.compile(r"\d+\.\d+")
    quoted = number.findall(prose(PAGES[0]).partition("## Figures")[2].partition("\n## ")[0])
    evidence = "".join(prose(ROOT / "docs" / f"{name}.md") for name in ("accuracy", "ctg-accuracy", "performance"))
    assert quoted and set(quoted) <= set(number.findall(evidence))


def test_every_node_port_and_setting_is_in_the_manual():
    from streamfecg.pipelines.registry import BUILT_IN, node_class

    pages = [prose(ROOT / "docs" / f"{name}.md") for name in ("nodes", "adaptive-nodes", "separation-nodes", "ctg")]
    named = set(re.findall(r"`([\w-]+)`", "".join(pages)))
    for name in BUILT_IN:
        node = node_class(name)
        ports = [port for port, declared in (node.inputs | node.outputs).items() if declared.kind != "clock"]
        assert {name, *ports, *(field.name for field in dataclasses.fields(node.Settings))} <= named, name


@pytest.mark.parametrize("command", COMMANDS)
def test_help_loads_nothing_heavy(command):
    call = [sys.executable, "-X", "importtime", "-m", "streamfecg", command, "--help"]
    done = subprocess.run(call, capture_output=True, text=True, env=os.environ, check=True)
    assert "usage:" in done.stdout
    assert not re.search(r"\| +(numpy|numba|aiohttp|matplotlib)$", done.stderr, re.MULTILINE)
