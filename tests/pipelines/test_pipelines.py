import numpy as np
import pytest
from running import events_of, times_of

from streamfecg import InputError, Monitor, Wave
from streamfecg.cli import main
from streamfecg.pipelines import loader
from streamfecg.sources.simulator import simulate

OWN_NODE = """
from dataclasses import dataclass
from streamfecg.graph import SIGNAL, Node

class Gain(Node):
    inputs, outputs = {"x": SIGNAL}, {"y": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        gain: float = 1.0

    def setup(self, x):
        return {"y": x}

    def process(self, x):
        return {"y": self.settings.gain * x}
"""


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "mine.toml"
        path.write_bytes(text.encode(encoding))
        return path

    return write


def trace(events, name):
    return np.concatenate([event.uv for event in events if isinstance(event, Wave) and event.name == name])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_adds_a_users_node_and_removes_another(file, tmp_path, encoding):
    (tmp_path / "gain.py").write_text(OWN_NODE)
    text = """extends = "default"  # in µV
    nodes.hrv = false
    nodes.loud = { type = "gain.py:Gain", gain = 2, inputs = { x = "condition.wide" } }
    waves.loud = "loud.y"
    """
    path = file(text.replace("\n", "\r\n"), encoding)
    assert "hrv" not in loader.load(path).nodes
    events = events_of(simulate(10).uv, 1000, pipeline=path, waves=True)
    assert len(trace(events, "raw")) == 2500
    np.testing.assert_array_equal(trace(events, "loud"), 2 * trace(events, "raw"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nodes.fetus.delay = 1", "node 'fetus': unknown setting 'delay'"),
        ("nodes.fetus.delay_s = 0.3", "node 'fetus': delay_s must be from"),
        ('nodes.mother.inputs.leads = "fetus.residual"', "cycle"),
        ('nodes.mother.inputs.leads = "input.leads"', "node 'mother': its inputs differ in rate"),
        ('nodes.mother.inputs.usable = "condition.reference"', "node 'mother': the input 'usable' has 1 channels"),
        ("nodes.mother.inputs.leads = 3", "node 'mother'.*must be"),
        ('nodes.new.type = "nothing"', "node 'new': unknown type"),
        ('nodes.new.type = "absent.py:Node"', "node 'new': cannot load"),
        ("nodes.new.taps = 3", "node 'new' needs a type"),
        ("nodes.narrow_chest.shares = 3", "node 'narrow_chest': shares must be a list"),
        ("nodes.mother.delay_s = 9", "node 'mother': delay_s must be from"),
        ("nodes.new = false", "no node 'new' to remove"),
        ('waves.extra = "mother.beats"', "no signal 'mother.beats'"),
        ("format = 2", "needs another release"),
        ("colour = 2", "unknown key 'colour'"),
        ("nodes = [", "not valid TOML"),
        ("".join(f'nodes.n{k}.type = "hrv"\n' for k in range(100)), "the limit is 100"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_refused_with_its_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        Monitor(1000, 5, reference=[4], pipeline=file(f'extends = "default"\n{text}'), waves=True)


def test_a_file_cannot_extend_itself(file):
    with pytest.raises(InputError, match="extends itself"):
        loader.load(file('extends = "mine.toml"'))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((100, 4), {}, "from 125 to 48000"),
        ((1000, "abc"), {}, "list of names"),
        ((1000, 4.0), {}, "whole number"),
        ((1000, np.array(["a", "a"])), {}, "a name of its own"),
        ((1000, 4), {"reference": 3}, r"such as \[3\]"),
        ((1000, 4), {"settings": {"fetus.silent": "false"}}, "true or false"),
        ((1000, 65), {}, "from 1 to 64"),
        ((1000, ["a"]), {"reference": ["a"]}, "at least one must be abdominal"),
        ((1000, 2), {"reference": ["chest"]}, "no lead 'chest'"),
        ((1000, 2), {"pipeline": "anc"}, "needs a thoracic reference"),
        ((1000, 2), {"pipeline": "best"}, "no pipeline 'best'"),
        ((1000, 2), {"settings": {"delay_s": 1}}, "NODE.SETTING"),
    ],
)
def test_a_wrong_monitor_is_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        Monitor(*arguments, **options)


def test_a_wrong_block_is_refused_and_changes_nothing():
    uv = simulate(12).uv
    monitor = Monitor(1000, 4)
    with pytest.raises(InputError, match=r"\(samples, 4\)"):
        monitor.push(uv.T)
    events = monitor.push(uv[:0]) + monitor.push(np.asfortranarray(uv)) + monitor.flush()
    np.testing.assert_array_equal(times_of(events), times_of(events_of(uv, 1000)))
    with pytest.raises(InputError, match="flushed"):
        monitor.push(uv)


@pytest.mark.parametrize("samples", [0, 1, 30, 3000])
def test_a_very_short_input_ends_cleanly(samples):
    events = events_of(simulate(3).uv[:samples], 1000, waves=True)
    assert not len(times_of(events))
    assert sum(len(e.uv) for e in events if isinstance(e, Wave) and e.name == "fetal") == -(-samples // 4)


@pytest.mark.parametrize("fs", [360, 1000])
def test_the_whole_graph_gives_the_same_events_in_any_blocks(fs):
    uv = simulate(20, fs=fs).uv
    monitor = Monitor(fs, 4)
    events = [event for k in range(0, len(uv), 7) for event in monitor.push(uv[k : k + 7])] + monitor.flush()
    assert list(map(repr, events)) == list(map(repr, events_of(uv, fs)))


def test_the_command_shows_each_graph(capsys):
    assert main(["pipelines"]) == 0
    listing = capsys.readouterr().out
    assert all(f"{name}: " in listing for name in ("default", "cascade", "sparse", "anc-kf-nga", "damuse"))
    assert main(["pipelines", "default"]) == 0
    assert "leads <- mother.residual" in capsys.readouterr().out
