"""Whatever arrives is refused, or is safe to use."""

import copy
import dataclasses
import json
import math
import threading
import time

import msgpack
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from live_rigs import ANY_PORT, PATIENCE_S

from streamfecg import Measure, Notice
from streamfecg.cli import listen, main
from streamfecg.graph import Event
from streamfecg.wire import schema
from streamfecg.wire.channel import Channel
from streamfecg.wire.continuity import Continuity
from streamfecg.wire.publisher import Publisher
from streamfecg.wire.validation import MalformedError, unpack

ENVELOPE = {"v": 1, "bed": "a", "run": "r", "seq": 0, "time_s": 1.0, "acquired_ns": 10**18, "emitted_s": 1.0}
ALARM = {"time_s": 1.0, "category": "patient", "name": "low_fhr", "state": "start", "lead": None, "text": "Low"}


def array(*shape, dtype="<f4", data=None):
    return {"dtype": dtype, "shape": list(shape), "data": bytes(4 * math.prod(shape)) if data is None else data}


GOOD = {
    kind: ENVELOPE | fields
    for kind, fields in {
        "meta": {"fs": 500.0, "channels": ["A"], "reference": [], "toco": None, "speed": 1.0, "limits": {"low_bpm": 1}},
        "status": {"state": "running", "leads": {"A": "good"}, "alarms": [ALARM], "placement": {"A": {"hum_uv": 1}}},
        "beat": {"heart": "fetal", "confidence": 0.9},
        "rate": {"fhr_bpm": 140.0, "mhr_bpm": None, "quality": 0.9, "state": "tracking"},
        "event": ALARM | {"values": {"bpm": 1.0}},
        "wave": {"name": "raw", "fs": 250.0, "leads": ["A", "B"], "uv": array(3, 2)},
        "template": {"heart": "fetal", "fs": 250.0, "leads": ["A"], "uv": array(3, 1), "qrs_ms": [None]},
        "later": {"news": [1, {"a": 2}]},
    }.items()
}
GOOD["history"] = {"v": 1, "bed": "a", "run": "r", "next": "history/a/9/", "dropped_ns": None, "sent_ns": 1}
GOOD["history"] |= {"meta": GOOD["meta"], "rates": [GOOD["rate"]], "events": [GOOD["event"]]}


def framed(kind, message):
    return [b"history/a/0/" if kind == "history" else f"{kind}/a/".encode(), msgpack.packb(message)]


def changed(kind, **fields):
    return framed(kind, GOOD[kind] | fields)


def with_raw(kind, field, raw):
    """For what msgpack's own packer would not write."""
    topic, payload = changed(kind, **{field: "HERE"})
    return [topic, payload.replace(msgpack.packb("HERE"), raw)]


BAD = {
    "array in status.state": changed("status", state=array(2)),
    "array in event.state": changed("event", state=array(2)),
    "array in event.category": changed("event", category=array(2)),
    "array in meta.reference": changed("meta", reference=array(2)),
    "arrays in meta.reference": changed("meta", reference=[array(2)]),
    "array for a version": changed("beat", v=array(1, dtype="<i4", data=b"\x01\0\0\0")),
    "list 1000 deep": with_raw("rate", "extra", b"\x91" * 1000 + b"\x00"),
    "list 100000 deep": with_raw("later", "extra", b"\x91" * 100_000 + b"\x00"),
    "map 1000 deep": with_raw("status", "extra", b"\x81\xa1a" * 1000 + b"\x00"),
    "a million items": with_raw("beat", "extra", b"\xdd\x00\x0f\x42\x40" + b"\xc0" * 10**6),
    "a list that claims 4 billion": with_raw("beat", "extra", b"\xdd\xff\xff\xff\xff"),
    "huge empty wave": changed("wave", uv=array(2 * 10**9, 0), leads=[]),
    "huge empty wave in floats": changed("wave", uv=array(2e9, 0, data=b""), leads=[]),
    "huge empty array in an unknown field": changed("beat", extra=array(4000, 4000, 0)),
    "open shape": changed("wave", uv=array(-1, 2, data=bytes(24))),
    "flat wave": changed("wave", uv=array(6)),
    "wave with other leads": changed("wave", leads=["A"]),
    "no sampling rate": changed("wave", fs=0),
    "surrogate": with_raw("event", "text", b"\xa3\xed\xa0\x80"),
    "infinite rate": changed("rate", fhr_bpm=math.inf),
    "endless time": changed("rate", time_s=1e308),
    "count beyond 63 bits": changed("rate", seq=2**63),
    "alarm that is a number": changed("status", alarms=[1]),
    "a report's name": framed("stale", ENVELOPE),
    "no bed": [b"beat//", msgpack.packb(GOOD["beat"] | {"bed": ""})],
    "page of another bed": changed("history", rates=[GOOD["rate"] | {"bed": "b"}]),
    "page that leads to itself": changed("history", next="history/a/0/"),
}


def use(message):
    """Does to a message what subscribers do, and checks what they rely on."""
    if message["kind"] != "history":
        for same_clock in (True, False):
            Continuity("e", "a", 2.5, same_clock, 0.0).hear(message, 1.0)
        assert math.isfinite(message["time_s"])
    json.loads(listen._json(message), parse_constant=pytest.fail)
    if message["kind"] in ("status", "rate") or (message["kind"] == "event" and message["category"] != "custom"):
        assert isinstance(message.get("state"), str | None)
    if message["kind"] == "meta":
        assert all(name.encode() is not None for name in message.get("reference", ()))
    if message["kind"] == "status":
        json.dumps([[alarm.get(name) for name in ALARM] for alarm in message.get("alarms", ())], allow_nan=False)
    if message["kind"] in ("wave", "template"):
        assert message["uv"].ndim == 2 and math.isfinite(len(message["uv"]) / message["fs"])


@pytest.mark.parametrize("kind", GOOD)
def test_good_messages_pass_with_their_unknown_fields(kind):
    message = unpack(changed(kind, extra={"a": [1, b"2", None]}, stamp=msgpack.Timestamp(1)))
    assert (message["kind"], message["extra"], message["stamp"]) == (kind, {"a": [1, b"2", None]}, None)
    use(message)


@pytest.mark.parametrize("name", BAD)
def test_bad_messages_are_refused(name):
    with pytest.raises(MalformedError):
        unpack(BAD[name])


def test_what_an_engine_may_send_is_never_refused():
    @dataclasses.dataclass(frozen=True)
    class Filter(Event):
        state: object
        values: object

    class Sent(list):
        def send(self, topic, payload):
            self.append(unpack([topic, payload]))

    channel = Channel([sent := Sent()], "a")
    channel.describe({"speed": math.inf})
    channel.publish([Filter(1, 1, np.eye(2), [math.nan]), Measure(1, 1, "own", {"a": math.nan, "b": 2})])
    channel.publish([Notice(1, 1, "patient", "own", "start", lead=3, text="x" * 10**5)])
    channel.heartbeat({})
    meta, custom, measure, _, status = sent
    assert meta["speed"] == math.inf and custom["state"].shape == (2, 2) and math.isnan(custom["values"][0])
    assert measure["values"] == {"a": None, "b": 2}
    assert [(alarm["name"], alarm["lead"], len(alarm["text"])) for alarm in status["alarms"]] == [("own", None, 4096)]


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


SCALARS = st.one_of(
    st.sampled_from([None, True, 0, -1, 2**64 - 1, math.nan, -math.inf, 1e308, 5e-324, "", "custom", [], {}]),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.text(max_size=4),
    st.binary(max_size=8),
    st.builds(msgpack.ExtType, st.integers(0, 127), st.binary(max_size=4)),
    st.lists(st.integers(0, 3), max_size=4).map(lambda shape: array(*shape)),
    st.binary(min_size=8, max_size=8).map(lambda data: array(1, 1, dtype="<f8", data=data)),
)
KEYS = st.text(max_size=3) | st.binary(max_size=2) | st.integers(0, 3)
VALUES = st.one_of(
    SCALARS, st.lists(SCALARS, max_size=2), st.dictionaries(KEYS, st.lists(SCALARS, max_size=1), max_size=2)
)


@st.composite
def damaged(draw):
    """A good message with one part replaced, added or removed, and perhaps with some bytes changed."""
    kind = draw(st.sampled_from(list(GOOD)))
    holder = [copy.deepcopy(GOOD[kind])]
    *path, last = draw(st.sampled_from(list(places(holder))[:0:-1]))  # the envelope last, as the least likely
    parent = holder
    for key in path:
        parent = parent[key]
    how = draw(st.sampled_from(["replace", "replace", "add", "remove"])) if isinstance(parent, dict) else "replace"
    if how == "remove":
        del parent[last]
    else:
        parent[draw(KEYS) if how == "add" else last] = draw(VALUES)
    topic, payload = framed(kind, holder[0])
    payload = bytearray(payload)
    for _ in range(draw(st.sampled_from([0, 0, 0, 1, 3]))):
        payload[draw(st.integers(0, len(payload) - 1))] = draw(st.integers(0, 255))
    return [topic, bytes(payload)]


def listened_to(messages, capsys):
    """What `listen` prints for these, on standard output and on standard error."""

    def send():
        deadline = time.monotonic() + PATIENCE_S
        while not publisher.new_subscriptions() and time.monotonic() < deadline:
            time.sleep(0.005)
        for frames in messages:
            publisher.send(*frames)
        Channel([publisher], "a").heartbeat({"state": "ended"})

    with Publisher(ANY_PORT) as publisher:
        (sender := threading.Thread(target=send)).start()
        try:
            assert main(["listen", publisher.endpoint, "--until-end"]) == 0
        finally:
            sender.join()
    out, err = capsys.readouterr()
    return [json.loads(line, parse_constant=pytest.fail) for line in out.splitlines()], err


def test_listen_skips_the_bad_and_prints_the_rest(capsys):
    bad = [frames for frames in BAD.values() if schema.read_request(frames[0]) is None]
    printed, said = listened_to([*bad, changed("later"), changed("beat")], capsys)
    assert [message["kind"] for message in printed] == ["later", "beat", "status"]
    assert f"Ignored {len(bad)} malformed" in said


def test_any_damage_is_refused_or_harmless(capsys):
    tried, passed = [], []

    @settings(max_examples=250, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
    @given(damaged())
    def fuzz(frames):
        tried.append(frames)
        try:
            message = unpack(frames)
        except MalformedError:
            return
        use(message)
        passed.append(message["kind"])

    fuzz()
    assert len(tried) / 10 < len(passed) < len(tried) * 0.9
    printed, _ = listened_to(tried, capsys)
    assert [message["kind"] for message in printed[:-1]] == [kind for kind in passed if kind != "history"]
