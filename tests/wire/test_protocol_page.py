"""docs/protocol.md against what an engine really sends."""

import json
import re
from pathlib import Path

import msgpack
import pytest

from streamfecg.live.bed import Bed
from streamfecg.live.config import BedConfig
from streamfecg.wire import schema
from streamfecg.wire.archive import Archive
from streamfecg.wire.channel import Channel
from streamfecg.wire.validation import unpack

PAGE = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")
ENVELOPE = {"v", "bed", "run", "seq", "time_s", "acquired_ns"}
EXAMPLES = [
    ("rate" if heading == "Messages" else heading.lower(), json.loads(example))
    for heading, section in re.findall(r"^##+ (.*?)\n(.*?)(?=^##|\Z)", PAGE, re.DOTALL | re.MULTILINE)
    for example in re.findall(r"```json\n(.*?)```", section, re.DOTALL)
]


@pytest.fixture(scope="module")
def sent():
    """By kind, as msgpack gives them."""

    class Everything:
        def wants(self, topic):
            return True

        def send(self, topic, payload):
            messages.setdefault(unpack([topic, payload])["kind"], []).append(msgpack.unpackb(payload))
            if topic.startswith(b"rate/"):
                archive.keep(topic, payload, 0.0)

    messages, archive, config = {}, Archive(), BedConfig("sim", speed=1e6, duration=35)
    bed = Bed(config, config.make_source(), Channel([Everything()], config.name), lambda: None)
    bed.start()
    while not bed.ended:
        bed.step()
    bed.finish()
    bed.close()
    archive.ask(schema.PageRequest(config.name, 0))
    Everything().send(*archive.answer(0.0))
    return messages


def alike(example, real, name=""):
    """The same fields with the same types. Nil fits any type, and a map by lead may have other leads."""
    if example is None or real is None or name == "data":
        return True
    if type(example) is not type(real):
        return False
    if isinstance(example, dict) and name in ("leads", "placement"):
        return all(alike(example[lead], real[lead]) for lead in example)
    if isinstance(example, dict):
        return example.keys() == real.keys() and all(alike(example[key], real[key], key) for key in example)
    return True


def test_every_kind_has_an_example():
    assert {kind for kind, _ in EXAMPLES} == {*schema.KINDS, schema.HISTORY}


@pytest.mark.parametrize(("kind", "example"), EXAMPLES, ids=[kind for kind, _ in EXAMPLES])
def test_an_example_is_like_the_real_thing(kind, example, sent):
    real = [message for message in sent[kind] if message.get("name") == example.get("name")][-1]
    assert alike(example, {key: value for key, value in real.items() if key in example or key not in ENVELOPE})


def test_the_measures_and_the_waves_are_all_listed(sent):
    rows = re.findall(r"^\| \[`(\w+)`\].*\|.*\| (`.*`) \|$", PAGE, re.MULTILINE)
    measures = {event["name"]: set(event["values"]) for event in sent["event"] if event["category"] == "measure"}
    assert {name: set(re.findall(r"`(\w+)`", keys)) for name, keys in rows} == measures
    waves = re.findall(r"^\| `(\w+)` \| [^`]", PAGE.partition("### wave")[2].partition("###")[0], re.MULTILINE)
    assert {(wave["name"], wave["fs"]) for wave in sent["wave"]} == {(name, 250) for name in waves if name != "name"}
