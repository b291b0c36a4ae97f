"""All that a release made public still works. Each `surface.json` was written by that release; never edit one."""

import inspect
import json
import pkgutil
import urllib.request
from pathlib import Path

import public_surface
import pytest
from dashboard_kit import dashboard

import streamfecg
from streamfecg.pipelines.registry import node_class

RELEASES = {path.parent.name: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/surface.json")}
assert RELEASES


def released(section):
    return pytest.mark.parametrize(
        ("name", "then"),
        [
            pytest.param(name, then, id=f"{version}-{name}")
            for version, surface in RELEASES.items()
            for name, then in surface[section].items()
        ],
    )


def by_place(words):
    return words[: next((k for k, word in enumerate(words) if word.startswith("*")), None)]


@released("names")
def test_a_name_takes_the_same_calls(name, then):
    thing = pkgutil.resolve_name(name)
    now = public_surface.parameters(thing)
    assert set(then) - {"*"} <= set(now) | {word.partition("=")[0] for word in now}
    if callable(thing):
        names = [[word.partition("=")[0] for word in by_place(words)] for words in (then, now)]
        assert names[1][: len(names[0])] == names[0]
        assert [word for word in now if word not in then and "=" not in word and word[0] != "*"] == []


def test_completion_shows_the_public_names():
    names = {name for surface in RELEASES.values() for name in surface["names"] if name.startswith("streamfecg:")}
    assert {name.partition(":")[2].partition(".")[0] for name in names} <= set(dir(streamfecg))


@pytest.mark.parametrize(
    ("function", "members"),
    [
        ("scoring:score", "matched missed extra offset_ms rr_error_ms sensitivity precision f1"),
        ("nodes.amuse:damuse", "sources eigenvalues unmixing mixing reconstruct"),
        ("nodes.gibbs:learn", "templates trains ecg beats_s residual"),
    ],
)
def test_a_result_keeps_its_members(function, members):
    result = inspect.get_annotations(pkgutil.resolve_name(f"streamfecg.{function}"), eval_str=True)["return"]
    assert set(members.split()) <= {*dir(result), *result.__annotations__}


@released("nodes")
def test_a_node_keeps_its_class_ports_and_settings(name, then):
    now = public_surface.node(name)
    assert pkgutil.resolve_name(then["class"]) is node_class(name) is node_class(then["class"])
    assert then["outputs"].items() <= now["outputs"].items()
    for port, kind in then["inputs"].items():
        assert now["inputs"][port] in (kind, f"{kind}?")
    for port in now["inputs"].keys() - then["inputs"].keys():
        assert now["inputs"][port].endswith(("?", "clock")), f"no older pipeline connects {port}"
    node_class(name)(**then["settings"])


@released("pipelines")
def test_a_pipeline_keeps_the_names_that_settings_and_other_files_use(name, then):
    now = public_surface.pipeline(name)
    assert set(then["nodes"]) <= set(now["nodes"])
    assert set(then["waves"]) <= set(now["waves"])


@released("commands")
def test_a_command_keeps_its_options(name, then):
    assert name in public_surface.COMMANDS
    now = public_surface.options(name)
    wider = {"0": "0", "1": "1?+*", "?": "?*", "+": "+*"}
    for option, (count, _) in then.items():
        assert now[option][0] in wider.get(count, count), option
    for option, (_, required) in now.items():
        assert not required or (option in then and then[option][1]), option


def test_messages_keep_their_fields():
    now = public_surface.messages()
    for surface in RELEASES.values():
        for kind, fields in surface["messages"].items():
            for field, types in fields.items():
                assert field in now[kind], kind
                assert not types or set(now[kind][field].split()) <= set(types.split()), (kind, field)


def test_the_dashboard_keeps_its_addresses(tmp_path):
    """The addresses after `#` are the page's own, and are tested in a browser."""
    with dashboard(f"ipc://{tmp_path}/engine") as server:
        with urllib.request.urlopen(server.url) as page:
            assert page.headers.get_content_type() == "text/html"
        with urllib.request.urlopen(f"{server.url}health") as health:
            assert json.load(health).items() >= {"status": "ok", "beds": 0, "live": 0}.items()
