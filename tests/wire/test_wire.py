"""The protocol, on real sockets."""

import contextlib
import dataclasses
import stat
import time

import msgpack
import numpy as np
import pytest
import zmq
from live_rigs import ANY_PORT, matching, receive_until

from streamfecg import Beat, InputError, Measure, Notice, Rate, Subscriber, Template, Wave
from streamfecg.cli import main
from streamfecg.graph import Event
from streamfecg.live.loop import Control, wait_for_subscriber
from streamfecg.wire import keys, link, schema
from streamfecg.wire.channel import Channel
from streamfecg.wire.continuity import Continuity
from streamfecg.wire.endpoints import Endpoint
from streamfecg.wire.publisher import Publisher

BEAT = Beat(1.0, 2.0, "fetal", 0.9)
ENVELOPE = {"v": 1, "bed": "a", "run": "r", "seq": 0, "time_s": 0.0, "acquired_ns": 0}


def subscribed(publisher, kinds=schema.KINDS):
    deadline = time.monotonic() + 60
    while not all(publisher.wants(schema.topic(kind, "a")) for kind in kinds):
        assert time.monotonic() < deadline
        time.sleep(0.005)
        publisher.new_subscriptions()


@pytest.fixture
def publisher():
    with Publisher(ANY_PORT) as publisher:
        yield publisher


@pytest.fixture
def feed(publisher):
    with Subscriber(publisher.endpoint, stale_s=600) as feed:
        subscribed(publisher)
        yield feed


def test_every_event_arrives_with_its_own_fields(publisher, feed):
    uv = np.arange(6.0).reshape(3, 2)
    events = {
        "beat": Beat(1.0, 2.0, "fetal", np.float32(0.5), 1.0, np.True_),
        "rate": Rate(1.0, 1.0, None, 80.0, 0.0, activity=12.5, fhr2_bpm=150.0, state2="tracking"),
        "wave": Wave(1.0, 1.0, "raw", 250.0, ("a", "µ"), uv),
        "template": Template(1.0, 1.0, "fetal", 250.0, ("a", "b"), uv.T.copy().T, 1, 20, (None, 50.0), (0.1, None)),
        "event": Notice(1.0, 1.0, "ctg", "deceleration", "end", duration_s=20.0, heart="fetal2"),
    }
    channel = Channel([publisher], "<b>Zoë</b>")
    channel.publish(events.values())
    for kind, event in events.items():
        message = feed.receive(60)
        assert (message["kind"], message["bed"], message["v"], message["seq"]) == (kind, "<b>Zoë</b>", 1, 0)
        for name, value in dataclasses.asdict(event).items():
            assert np.array_equal(message[name], value), name


def test_the_fields_of_twins_are_sent_only_with_twins(publisher, feed):
    events = [Rate(1.0, 1.0, None, 80.0, 0.0), Notice(1.0, 1.0, "patient", "low_fhr", "start")]
    Channel([publisher], "a").publish(events)
    for event, absent in zip(events, [{"fhr2_bpm", "quality2", "state2"}, {"heart"}], strict=True):
        assert dataclasses.asdict(event).keys() - feed.receive(60).keys() == absent


def test_measures_and_a_users_events_are_events(publisher, feed):
    @dataclasses.dataclass(frozen=True)
    class Kick(Event):
        force: float
        seq: str = "cannot replace the envelope's"

    Channel([publisher], "a").publish([Measure(1, 1, "ctg", {"baseline_bpm": None}), Kick(2, 2, 3.0)])
    assert matching([feed.receive(60)], kind="event", category="measure", values={"baseline_bpm": None})
    assert matching([feed.receive(60)], kind="event", category="custom", name="Kick", force=3.0, seq=1)


def test_each_late_subscriber_learns_the_present_state(publisher, feed):
    channel = Channel([publisher], "a")
    channel.describe({"fs": 500.0})
    channel.heartbeat({"state": "running"})
    channel.publish(
        [
            Notice(1, 1, "state", "tracking", "lost"),
            Notice(1, 1, "state", "lead", "flat", "Abd1"),
            Notice(2, 2, "patient", "low_rate", "start"),
            Notice(2, 2, "technical", "lead_off", "start", "Abd1"),
            Notice(2, 2, "technical", "lead_off", "start", "Abd2"),
            Notice(3, 3, "technical", "lead_off", "end", "Abd2"),
        ]
    )
    with Subscriber(publisher.endpoint, kinds=["meta", "status"], stale_s=600) as late:
        prefixes = []
        while len(prefixes) < 2:
            prefixes += publisher.new_subscriptions()
            time.sleep(0.005)
        channel.greet(prefixes)
        meta, status = late.receive(60), late.receive(60)
    assert meta["fs"] == 500 and status["tracking"] == "lost" and status["leads"] == {"Abd1": "flat"}
    assert [(alarm["name"], alarm["lead"]) for alarm in status["alarms"]] == [("low_rate", None), ("lead_off", "Abd1")]


def test_gaps_and_restarts_are_reported(publisher, feed):
    channel = Channel([publisher], "a")
    channel.publish([BEAT])
    channel.skip("beat")
    channel.skip("beat")
    channel.publish([BEAT])
    Channel([publisher], "a").publish([BEAT])
    messages = [feed.receive(60) for _ in range(5)]
    assert [message["kind"] for message in messages] == ["beat", "gap", "beat", "restart", "beat"]
    assert (messages[1]["of"], messages[1]["missed"]) == ("beat", 2)


def test_silence_and_old_data_are_stale(publisher):
    with Subscriber(publisher.endpoint, stale_s=0.2) as feed:
        assert matching([feed.receive(60)], kind="stale", bed=None, reason="silent")
        subscribed(publisher)
        channel = Channel([publisher], "a")
        channel.acquired_ns -= 10**9
        channel.publish([BEAT])
        assert matching([feed.receive(60)], kind="stale", bed="a", reason="late")
        receive_until(feed, kind="stale", reason="silent")
        channel.heartbeat({"state": "ended"})
        reports = receive_until(feed, kind="stale", reason="ended")
        assert [report["kind"] for report in reports] == ["fresh", "status", "stale"]


def test_age_is_judged_across_clocks_that_disagree():
    continuity = Continuity("e", "a", 2.5, same_clock=False, now=0.0)

    def hear(acquired_s, now):
        message = {**ENVELOPE, "kind": "beat", "acquired_ns": int(acquired_s * 1e9)}
        return [report.get("reason", report["kind"]) for report in continuity.hear(message, now)]

    assert hear(5000, now=1) == hear(5001, now=2) == []
    assert hear(5002, now=9) == ["late"]
    assert hear(5008, now=9.1) == ["fresh"]
    assert hear(1000, now=10) == hear(9000, now=11) == []  # its clock is set back, then forward


def test_a_subscription_lasts_until_its_last_subscriber_has_left(publisher):
    def changes(count):
        deadline = time.monotonic() + 60
        while count > 0:
            assert time.monotonic() < deadline
            time.sleep(0.005)
            count -= len(publisher.subscription_changes())

    with Subscriber(publisher.endpoint, stale_s=600) as staying:
        with Subscriber(publisher.endpoint):
            changes(2)
        changes(1)
        Channel([publisher], "a").publish([BEAT])
        assert staying.receive(60)["kind"] == "beat"
    changes(1)
    assert not publisher.has_subscriber and not publisher.wants(b"beat/a/")


def test_a_peer_that_talks_back_costs_no_other_its_subscription(publisher):
    publisher.socket.bind("inproc://peers")  # so that the order of arrival is certain
    with contextlib.ExitStack() as stack:
        talker, *others = (stack.enter_context(publisher.context.socket(zmq.XSUB)) for _ in range(3))
        for peer, frame in zip((talker, *others), (b"hello", b"\x01beat/", b"\x01rate/"), strict=True):
            peer.connect("inproc://peers")
            peer.send(frame)
        assert publisher.new_subscriptions() == [b"beat/", b"rate/"]
        for peer, topic in zip(others, (b"beat/a/", b"rate/a/"), strict=True):
            publisher.send(topic, b"")
            received = []
            while topic not in received and peer.poll(5000):
                received += peer.recv_multipart()
            assert topic in received


def test_a_filter_keeps_out_other_beds_and_kinds(publisher):
    with Subscriber(publisher.endpoint, kinds=["beat"], beds=["a"], stale_s=600) as feed:
        subscribed(publisher, ["beat", "status"])
        assert not publisher.wants(b"wave/a/")
        for bed in ("a/b", "ab", "a"):
            channel = Channel([publisher], bed)
            channel.heartbeat({})
            channel.publish([BEAT])
        assert matching([feed.receive(60)], kind="beat", bed="a")


def test_malformed_messages_are_skipped(publisher, feed):
    good = {**ENVELOPE, "heart": "fetal", "acquired_ns": time.time_ns()}
    array = {"dtype": "<f4", "shape": [2, 2], "data": bytes(16)}
    changes = [{"v": 2}, {"seq": "1"}, {"time_s": float("nan")}, {"bed": "b"}, {"heart": None}]
    changes += [{"uv": array | wrong} for wrong in ({"dtype": "O"}, {"shape": [3, 2]}, {"data": 1}, {"shape": "x"})]
    payloads = [b"", b"\xc1", msgpack.packb([1]), *(msgpack.packb(good | change) for change in changes)]
    for payload in payloads:
        publisher.send(b"beat/a/", payload)
    publisher.socket.send(b"beat/a/")
    publisher.socket.send_multipart([b"beat/a/", msgpack.packb(good), b""])
    publisher.send(b"beat/a/", msgpack.packb(good | {"seq": 7}))
    assert feed.receive(60)["seq"] == 7
    assert feed.malformed == len(payloads) + 2


def test_a_stalled_subscriber_loses_messages_and_holds_up_nobody(monkeypatch):
    monkeypatch.setattr("streamfecg.wire.publisher.QUEUE_MESSAGES", queued := 500)
    with Publisher(ANY_PORT) as publisher, zmq.Context() as context, context.socket(zmq.SUB) as stalled:
        stalled.setsockopt(zmq.RCVHWM, 10)
        stalled.setsockopt(zmq.RCVBUF, 16_384)
        stalled.subscribe("wave/")
        stalled.connect(publisher.endpoint)
        subscribed(publisher, ["wave"])
        wave = Wave(0.0, 0.0, "raw", 250.0, ("a",), np.zeros((4000, 1)))
        Channel([publisher], "a").publish([wave] * 5 * queued)  # would never return if sending waited
        kept = 0
        while stalled.poll(500):
            kept += len(stalled.recv_multipart()) // 2
    assert 0 < kept < 2 * queued


def test_a_subscriber_recovers_from_an_oversized_message(publisher, monkeypatch):
    monkeypatch.setattr(link, "REDIAL_S", 0.3)
    monkeypatch.setattr(schema, "MAX_BYTES", 1000)
    with Subscriber(publisher.endpoint, stale_s=600) as feed:
        subscribed(publisher)
        publisher.send(b"beat/a/", bytes(2000))
        channel = Channel([publisher], "a")
        for _ in range(600):
            publisher.new_subscriptions()
            channel.heartbeat({})
            if message := feed.receive(0.1):
                break
        assert message["kind"] == "status"


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example"])
def test_an_open_address_needs_keys_or_consent(host, capsys):
    assert main(["run", "sim", "--publish", f"tcp://{host}:*"]) == 2
    assert "--insecure" in capsys.readouterr().err


@pytest.mark.parametrize("text", ["tcp://127.0.0.9:1", "tcp://LocalHost:1", "tcp://[::1]:1", "ipc://x"])
def test_local_endpoints(text):
    assert Endpoint.parse(text).local


@pytest.mark.parametrize("text", ["5556", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "udp://127.0.0.1:1", "ipc://"])
def test_what_is_no_endpoint_is_refused(text):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        Endpoint.parse(text)


def test_a_taken_endpoint_is_a_clear_error(publisher, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("mine")
    with Publisher("ipc://socket"):
        for endpoint in (publisher.endpoint, "ipc://socket", "ipc://notes"):
            assert main(["run", "sim", "--publish", endpoint]) == 2
            assert f"{endpoint} is in use" in capsys.readouterr().err
    assert (tmp_path / "notes").read_text() == "mine"


def test_keygen_keeps_the_secret_private_and_never_overwrites(tmp_path, capsys):
    assert main(["keygen", str(tmp_path / "ward.1")]) == 0
    public, secret = keys.read_pair(tmp_path / "ward.1.key_secret")
    assert secret.decode() not in capsys.readouterr().out + (tmp_path / "ward.1.key").read_text()
    assert stat.S_IMODE((tmp_path / "ward.1.key_secret").stat().st_mode) == 0o600
    assert main(["keygen", str(tmp_path / "ward.1")]) == 2
    assert keys.read_public(tmp_path / "ward.1.key") == public


def test_only_listed_clients_are_admitted(tmp_path):
    engine_public, engine_secret = keys.generate(tmp_path / "engine")
    _, friend = keys.generate(tmp_path / "allowed" / "friend")
    _, stranger = keys.generate(tmp_path / "stranger")
    with (
        Publisher(ANY_PORT, key=engine_secret, allow=[tmp_path / "allowed"]) as publisher,
        Subscriber(publisher.endpoint, stale_s=600) as keyless,
        Subscriber(publisher.endpoint, key=stranger, server_keys=engine_public, stale_s=600) as unlisted,
    ):
        wait_for_subscriber(publisher, Control(), 0.5)
        assert not publisher.has_subscriber
        with Subscriber(publisher.endpoint, key=friend, server_keys=engine_public, stale_s=600) as listed:
            subscribed(publisher)
            Channel([publisher], "a").publish([BEAT])
            assert listed.receive(60)["heart"] == "fetal"
        assert keyless.receive(0.1) is None and unlisted.receive(0.1) is None


def test_half_an_encryption_is_refused(tmp_path):
    public, secret = keys.generate(tmp_path / "engine")
    (tmp_path / "empty").mkdir()
    (tmp_path / "short.key").write_text('public-key = "abcde"')
    for options, message in [
        ({"key": secret}, "--allow"),
        ({"allow": [public]}, "--key"),
        ({"key": public, "allow": [public]}, "no secret key"),
        ({"key": secret, "allow": [tmp_path / "empty"]}, "no client is allowed"),
        ({"key": secret, "allow": [tmp_path / "short.key"]}, "not a key file"),
        ({"key": tmp_path / "absent", "allow": [public]}, "cannot read"),
    ]:
        with pytest.raises(InputError, match=message):
            Publisher(ANY_PORT, **options)
    with pytest.raises(InputError, match="--server-key"):
        Subscriber("ipc://unused", key=secret)


def test_status_repeats_the_latest_state_of_the_uterus_until_the_bed_fails(publisher, feed):
    channel = Channel([publisher], "a")
    channel.publish([Notice(t, t, "state", "uterus", state, text="Why") for t, state in ((1, "known"), (2, "lost"))])
    channel.heartbeat({"state": "running", "placement": {}})
    uterus = receive_until(feed, kind="status")[-1]["uterus"]
    assert (uterus["time_s"], uterus["state"], uterus["text"]) == (2, "lost", "Why")
    channel.fail("a fault")
    assert matching(receive_until(feed, kind="status", state="failed"), state="failed", uterus=None, placement=None)


def test_a_file_name_that_is_not_text_does_not_cost_the_alarm(publisher, feed):
    Channel([publisher], "a").fail("cannot read \udcff.edf")
    assert feed.receive(60)["text"].endswith("cannot read ?.edf")
