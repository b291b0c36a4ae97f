"""Twins, from the pipeline to the results, the wire and a recording."""

import csv
import json
from dataclasses import replace

import edfio
import numpy as np
import pytest
from live_rigs import ANY_PORT, matching, receive_until, steady_pipeline

from streamfecg import InputError, Measure, Monitor, Notice, Subscriber, analyze
from streamfecg.cli import main
from streamfecg.formats.labels import read_beats
from streamfecg.live import loop
from streamfecg.live.bed import Bed
from streamfecg.live.ward.file import read_ward
from streamfecg.pipelines import loader
from streamfecg.pipelines.ctg_files import CtgMonitor
from streamfecg.pipelines.twins import for_twins
from streamfecg.recording.folder import results_folder
from streamfecg.scoring import score
from streamfecg.sources.simulator import simulate
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def trace(rng, minutes=10):
    """A rate that keeps to one level for a while, or is lost."""
    levels = np.repeat(rng.choice([140, 140, 140, 90, 82, 185, 0], minutes), 240)
    return np.where(levels, levels + 3 * np.sin(np.arange(len(levels)) / 9), 0)


def clinical(channels, columns, block):
    monitor, table = CtgMonitor(4, channels, "default", None), np.column_stack(columns)
    events = [event for start in range(0, len(table), block) for event in monitor.push(table[start : start + block])]
    return [event for event in events + monitor.flush() if isinstance(event, Notice | Measure)]


@pytest.mark.parametrize("seed", range(2))
def test_each_twin_is_read_as_if_it_were_alone_and_what_they_share_comes_once(seed):
    rng = np.random.default_rng(seed)
    first, second, mother, toco = trace(rng), trace(rng), np.full(2400, 80), 40 * np.sin(np.arange(2400) / 200) ** 8
    both = clinical(["FHR", "FHR2", "MHR", "UC"], [first, second, mother, toco], 7)
    assert both == clinical(["FHR", "FHR2", "MHR", "UC"], [first, second, mother, toco], 1000)
    for heart, name, fhr in (("fetal", "Twin 1: ", first), ("fetal2", "Twin 2: ", second)):
        own = [event for event in both if event.heart in (heart, None)]
        assert all(e.text.startswith(name) == (e.heart == heart) for e in own if isinstance(e, Notice))
        plain = [replace(e, text=e.text.removeprefix(name)) if isinstance(e, Notice) else e for e in own]
        assert [replace(e, heart=None) for e in plain] == clinical(["FHR", "MHR", "UC"], [fhr, mother, toco], 32)
    names = {(event.name, bool(event.heart)) for event in both}
    assert {("contraction", False), ("baseline", True), ("low_fhr", True), ("coincidence", True)} <= names


def test_both_twins_can_have_one_alarm_and_each_ends_by_itself():
    with Publisher(ANY_PORT) as publisher:
        channel = Channel([publisher], "a")
        channel.describe({"fetuses": 2})
        channel.publish([Notice(1, 1, "patient", "low_fhr", "start", heart=heart) for heart in ("fetal", "fetal2")])
        channel.publish([Notice(2, 2, "patient", "low_fhr", "end", heart="fetal")])
    assert [alarm.heart for alarm in channel.alarms.values()] == ["fetal2"]
    assert channel.blank_rate(3, 3).state2 == "lost"


@pytest.mark.parametrize("name", loader.names())
def test_every_pipeline_connects_the_second_twin(name):
    connections = Monitor(250, 4, reference=[3], pipeline=name, fetuses=2).graph.connections
    assert (
        connections["rate"]["fetal2"] == connections["ctg"]["beats2"] == connections["hrv"]["beats2"] == "fetus.beats2"
    )
    assert connections["rate"]["tracking2"] == "fetus.tracking2"


def test_a_node_on_the_mothers_beats_is_not_doubled(tmp_path):
    (tmp_path / "own.toml").write_text('extends = "lean"\n[nodes.hrv.inputs]\nbeats = "mother.beats"\n')
    wirings = loader.load(tmp_path / "own.toml", fetuses=2).single_wirings()
    doubled = for_twins(loader.load(tmp_path / "own.toml").nodes, wirings)
    assert {name for name in wirings if doubled[name].node is not wirings[name].node} == {"ctg", "alarms"}


def test_a_setting_makes_twins_too_and_what_cannot_says_so(tmp_path):
    assert Monitor(250, 4, settings={"fetus.fetuses": 2}).pipeline.nodes["rate"]["fetuses"] == 2
    assert Monitor(250, 4, settings={"fetus.fetuses": 2}, fetuses=1).fetuses == 1
    with pytest.raises(InputError, match="twins need a node of the type 'fetal'"):
        Monitor(250, 4, pipeline=steady_pipeline(tmp_path), fetuses=2)
    with pytest.raises(InputError, match="must be 1 or 2"):
        Monitor(250, 4, fetuses=3)


def test_a_ward_bed_of_twins_is_published_recorded_replayed_and_exported(tmp_path):
    made = simulate(40, fs=250, seed=1, fetuses=2, fetal2_bpm=165, episodes=[])
    made.uv[30 * 250 :, 3] = 0
    np.save(tmp_path / "twins.npy", made.uv)
    bed = 'name = "a"\nsource = "twins.npy"\nfs = 250\nfetuses = 2\nspeed = 1000\nrecord = "rec"'
    (tmp_path / "ward.toml").write_text(f"[[bed]]\n{bed}\n")
    (config,), control = read_ward(tmp_path / "ward.toml").beds, loop.Control()
    with Publisher(ANY_PORT) as publisher, Subscriber(publisher.endpoint) as feed:
        loop.wait_for_subscriber(publisher, control)
        loop.serve(Bed(config, config.make_source(), Channel([publisher], "a"), control.wake), [publisher], control)
        messages = receive_until(feed, kind="status", state="ended")
    assert matching(messages, kind="meta")[0]["fetuses"] == 2 and messages[-1]["tracking2"] == "tracking"
    rate = matching(messages, kind="rate", time_s=29.0)[0]
    assert sorted([rate["fhr_bpm"], rate["fhr2_bpm"]]) == pytest.approx([140, 165], abs=10)
    assert [alarm.get("heart") for alarm in matching(messages, name="lead_off")] == [None]
    assert {measure["heart"] for measure in matching(messages, category="measure", name="ctg")} == {"fetal", "fetal2"}

    (header,) = (tmp_path / "rec").glob("*.hea")
    live, result = results_folder(header), analyze(header)
    found = [read_beats(live / "beats.csv", heart=heart) for heart in ("fetal", "fetal2")]
    assert all(max(score(truth, beats).f1 for beats in found) > 90 for truth in (made.fetal_s, made.fetal2_s))
    np.testing.assert_allclose(result.beat_times("fetal2"), found[1], atol=1e-6)
    np.testing.assert_allclose(read_beats(live / f"{header.stem}.fqrs2"), found[1], atol=1 / 250)
    last = [list(rows(live / name)[0])[-1] for name in ("fhr.csv", "events.csv", "measures.csv")]
    assert last == ["fhr2_bpm", "heart", "heart"]
    assert json.loads((live / "summary.json").read_text())["fetal2"]["beats"] == len(found[1])

    assert main(["export", str(header), "--out", str(tmp_path / "a.edf")]) == 0
    texts = [note.text for note in edfio.read_edf(tmp_path / "a.edf", lazy_load_data=False).annotations]
    assert texts.count("fetal2 beat") == len(found[1])


def test_the_twins_variability_sleeps_until_its_next_report():
    node = loader.load("lean", fetuses=2).wirings()["hrv"].node
    node.setup()
    measures = node.process(beats=[], beats2=[], qt=(), clock=61.0)["measures"]
    assert [(measure.time_s, measure.heart) for measure in measures] == [(60, "fetal"), (60, "fetal2")]
    assert node.quiet_until_s() == 120
