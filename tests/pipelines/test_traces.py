"""What the default's cancellers take out of the traces, and what they must leave."""

from functools import cache

import numpy as np
import pytest
from running import beats_of, events_of, f1
from scipy.signal import butter, sawtooth, sosfiltfilt

from streamfecg import Monitor, Wave
from streamfecg.pipelines import loader
from streamfecg.sources.simulator import simulate

FS, SECONDS = 250, 30
T = np.arange(FS * SECONDS)[:, None] / FS
CHEST = [4, 5, 6]
FLUTTER = sawtooth(2 * np.pi * 4.7 * T, 0.8) * [20, -15, 25, 10, 150, -90, 120]


@cache
def scene(**settings):
    """The recording, and its fetal part."""
    made = simulate(SECONDS, fs=FS, thoracic=3, seed=13, **settings)
    return made, made.uv - simulate(SECONDS, fs=FS, thoracic=3, seed=13, fetal_uv=0, **settings).uv


def wave(events, name="fetal"):
    return np.concatenate([event.uv for event in events if isinstance(event, Wave) and event.name == name])


def sharp(uv):
    return sosfiltfilt(butter(2, 3, "high", fs=FS, output="sos"), uv, axis=0)


def trace(uv, pipeline="default"):
    return sharp(wave(events_of(uv, FS, reference=CHEST, pipeline=pipeline, waves=True)))


@pytest.mark.parametrize("nuisance", ["flutter", "interference", "ectopics"])
def test_what_also_reaches_the_chest_leaves_the_fetal_trace(nuisance):
    uv = scene()[0].uv
    spoiled = {
        "flutter": lambda: uv + FLUTTER,
        "interference": lambda: uv + 30 * np.sin(2 * np.pi * 16.7 * T) * [1, 1.2, -1, 0.8, 0.7, 0.5, -0.6],
        "ectopics": lambda: scene(maternal_ectopics=0.1)[0].uv,
    }[nuisance]()
    fetus = sharp(scene()[1][:, :4])
    clean, lean, default = ((x - fetus).std() for x in (trace(uv, "lean"), trace(spoiled, "lean"), trace(spoiled)))
    assert lean > 2 * clean
    left = 0.2 if nuisance == "ectopics" else 0.1  # weights for the first ectopic beat are learned as it passes
    assert default**2 - clean**2 < left * (lean**2 - clean**2)


@pytest.mark.parametrize("fault", ["noise", "step", "missing", "carries the fetus"])
def test_a_bad_thoracic_lead_does_not_spoil_the_trace_or_the_beats(fault):
    made, fetus = scene()
    uv, during = made.uv.copy(), (T > 12) & (T < 20)
    uv[:, 4:] += {
        "noise": during * 500 * np.random.default_rng(0).standard_normal((len(T), 3)),
        "step": during * 20_000.0,
        "missing": np.where(during, np.nan, 0),
        "carries the fetus": 0.5 * fetus[:, :3],
    }[fault]
    events = events_of(uv, FS, reference=CHEST, waves=True)
    errors = [(x - sharp(fetus[:, :4]))[10 * FS :].std() for x in (sharp(wave(events)), trace(uv, "lean"))]
    assert errors[0] < 1.05 * errors[1]
    assert f1(made.fetal_s, events) > 95


def test_her_flutter_does_not_hide_the_fetus_on_one_lead():
    made, fetus = scene()
    uv = (made.uv - fetus / 2 + FLUTTER)[:, [0, *CHEST]]
    lean, default = (f1(made.fetal_s, events_of(uv, FS, reference=[1, 2, 3], pipeline=p)) for p in ("lean", "default"))
    assert default > 90 and lean < 70


def test_with_thoracic_leads_blocks_change_nothing_and_a_lost_lead_stays_blank():
    uv = scene()[0].uv + 0.5 * np.roll(scene()[1], 4, axis=1) * [0, 0, 0, 0, 1, 0, 0] + FLUTTER
    uv[3000:4000, 1] = np.nan
    monitor = Monitor(FS, 7, reference=CHEST, waves=True)
    pieces = [event for k in range(0, len(uv), 13) for event in monitor.push(uv[k : k + 13])] + monitor.flush()
    whole = events_of(uv, FS, reference=CHEST, waves=True)
    for name in ("fecg", "fetal"):
        np.testing.assert_array_equal(wave(pieces, name), wave(whole, name))
    assert not wave(whole)[3010:4000, 1].any()


@pytest.mark.parametrize("name", loader.names())
def test_the_fetal_lead_is_every_pipelines_first_wave(name):
    assert next(iter(loader.load(name).waves)) == "fecg"


@pytest.mark.parametrize("fs", [125, 250, 360, 1000])
@pytest.mark.parametrize("settings", [{}, {"mother.delay_s": 0.112}, {"mother.delay_s": 0.13}], ids=str)
def test_the_whole_graph_is_as_prompt_as_the_lean_one(fs, settings):
    lean, default = (Monitor(fs, 7, reference=CHEST, pipeline=p, settings=settings).graph for p in ("lean", "default"))
    prompt = lean.streams[lean.connections["fetus"]["leads"]]
    for port in ("leads", "sources"):
        stream = default.streams[default.connections["fetus"][port]]
        assert (stream.delay, stream.hold) == (prompt.delay, prompt.hold)


@pytest.mark.parametrize("in_a_file", [False, True])
def test_the_two_delays_of_the_first_release_are_enough_with_thoracic_leads(tmp_path, in_a_file):
    path = tmp_path / "quick.toml"
    path.write_text('extends = "default"\nnodes.mother.delay_s = 0.13\nnodes.fetus.delay_s = 0.25')
    options = {"pipeline": path} if in_a_file else {"settings": {"mother.delay_s": 0.13, "fetus.delay_s": 0.25}}
    made = scene()[0]
    events = events_of(made.uv, FS, reference=CHEST, **options)
    assert f1(made.fetal_s, events) > 90
    assert np.median([beat.emitted_s - beat.time_s for beat in beats_of(events)]) < 0.27


def test_a_part_keeps_its_own_value_of_a_shared_setting():
    nodes = loader.load("default", {"mother.delay_s": 0.2, "narrow_chest.delay_s": 0.3}).nodes
    assert nodes["narrow_chest"]["delay_s"] == 0.3


def test_removing_morphology_removes_the_nodes_and_waves_that_are_part_of_it(tmp_path):
    path = tmp_path / "plain.toml"
    path.write_text('extends = "default"\nnodes.morphology = false\nwaves = { maternal = false, fetal = false }')
    assert list(Monitor(FS, 4, pipeline=path, waves=True).pipeline.waves) == ["raw"]


OWN_NODE = """
from streamfecg.graph import EVENTS, SIGNAL, Node

class Own(Node):
    inputs = {{"leads": SIGNAL}}
    outputs = {{"beats": EVENTS}} | dict.fromkeys({signals}, SIGNAL)

    def setup(self, leads):
        return dict.fromkeys({signals}, leads)

    def process(self, leads):
        return dict.fromkeys({signals}, leads)
"""


@pytest.mark.parametrize(
    ("name", "signals"), [("mother", ["residual"]), ("morphology", ["maternal", "fetal"]), ("uterus", ["mine"])]
)
def test_a_file_with_its_own_node_needs_no_port_that_the_first_default_did_not(tmp_path, name, signals):
    (tmp_path / "own.py").write_text(OWN_NODE.format(signals=signals))
    node = f'nodes.{name} = {{ type = "own.py:Own", inputs = {{ leads = "condition.narrow" }} }}'
    (tmp_path / "mine.toml").write_text(f'extends = "default"\n{node}')
    monitor = Monitor(250, 3, reference=[2], pipeline=tmp_path / "mine.toml", waves=True)
    events = monitor.push(np.random.default_rng(0).normal(size=(2500, 3))) + monitor.flush()
    assert {"raw", "maternal", "fetal"} <= {event.name for event in events if isinstance(event, Wave)}


def test_the_uterus_can_be_removed(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "default"\nnodes.uterus = false')
    assert "activity" not in Monitor(250, 3, pipeline=tmp_path / "mine.toml").graph.connections["rate"]
