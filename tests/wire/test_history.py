"""An engine's last 12 hours, as a subscriber gets them."""

import contextlib
import dataclasses
import time

import msgpack
import numpy as np
import pytest
import zmq
from live_rigs import ANY_PORT, PATIENCE_S, engine, matching, receive_until, steady_pipeline

from streamfecg import InputError, Measure, Notice, Rate, Subscriber
from streamfecg.graph import Event
from streamfecg.wire import archive, catch_up, keys, schema, validation
from streamfecg.wire.archive import Archive
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher
from streamfecg.wire.schema import PageRequest

START_NS = 1_700_000_000 * 10**9


@pytest.fixture
def publisher():
    with Publisher(ANY_PORT) as publisher:
        yield publisher


def labour(channel, seconds, start_ns=START_NS):
    """Publishes that much more, with numbers that use every bit."""
    rng = np.random.default_rng(0)
    for _ in range(4 * seconds):
        channel.time_s = now_s = channel.time_s + 0.25
        channel.acquired_ns = start_ns + int(now_s * 1e9)
        channel.publish([Rate(now_s, now_s, rng.uniform(110, 160), None, rng.random(), activity=rng.random())])
        if now_s % 15 == 0:
            channel.publish([Measure(now_s, now_s, "baseline", {"bpm": rng.uniform(110, 160)})])
            channel.publish([Notice(now_s - 9, now_s, "patient", "low_fhr", "start", text="Zoë")])


def turn_until(publisher, done):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := done()):
        assert time.monotonic() < deadline
        publisher.new_subscriptions()
        time.sleep(0.001)
    return result


def fetch(publisher, feed, bed, since_ns=0):
    feed.ask_history(publisher.endpoint, bed, since_ns)
    pages = []
    while not pages or pages[-1]["next"]:
        pages.append(turn_until(publisher, lambda: feed.receive(0)))
    return pages


def joined(pages, what):
    return [message for page in pages for message in page[what]]


@pytest.mark.parametrize("encrypted", [False, True])
def test_a_latecomer_gets_exactly_what_was_sent_live(encrypted, tmp_path):
    (engine_key, engine_secret), (desk_key, desk_secret) = (keys.generate(tmp_path / name) for name in "ab")
    server = {"key": engine_secret, "allow": [desk_key]} if encrypted else {}
    client = {"key": desk_secret, "server_keys": engine_key} if encrypted else {}
    bed = "a/0/\nµ"
    with Publisher(ANY_PORT, **server) as publisher, Subscriber(publisher.endpoint, stale_s=1e10, **client) as early:
        turn_until(publisher, lambda: publisher.has_subscriber)
        channel = Channel([publisher], bed)
        channel.describe({"speed": 1.0})
        labour(channel, 200)
        live = receive_until(early, kind="rate", time_s=200.0)
        with Subscriber(publisher.endpoint, kinds=["beat"], stale_s=600, **client) as late:
            pages = fetch(publisher, late, bed)
    assert len(pages) > 2 and live[0]["history_s"] == 12 * 3600
    assert joined(pages, "rates") == matching(live, kind="rate")
    assert joined(pages, "events") == matching(live, kind="event") != []
    assert all((page["meta"], page["run"], page["dropped_ns"]) == (live[0], channel.run, None) for page in pages)


def test_one_who_was_cut_off_gets_the_rest_and_little_more(publisher):
    labour(Channel([publisher], "a"), 400)
    with Subscriber(publisher.endpoint, stale_s=600) as feed:
        times_s = [rate["time_s"] for rate in joined(fetch(publisher, feed, "a", START_NS + 300 * 10**9), "rates")]
        assert 200 < times_s[0] <= 300 and times_s == list(np.arange(times_s[0], 400.25, 0.25))
        for bed, since_ns in (("a", START_NS + 401 * 10**9), ("unknown", 0)):
            assert matching(fetch(publisher, feed, bed, since_ns), run=None, rates=[], events=[], next=None)
        for wrong in (("tcp://127.0.0.1:1", "a", 0), (publisher.endpoint, "", 0), (publisher.endpoint, "a", -1)):
            with pytest.raises(InputError):
                feed.ask_history(*wrong)


def test_earlier_runs_are_held_even_if_the_clock_was_set_back(publisher):
    first, second = Channel([publisher], "a"), Channel([publisher], "a")
    first.describe({"source": "first"})
    labour(first, 10)
    labour(second, 100, START_NS - 3600 * 10**9)
    with Subscriber(publisher.endpoint, stale_s=600) as feed:
        pages = fetch(publisher, feed, "a", START_NS + 5 * 10**9)
    assert [page["meta"] and page["meta"]["source"] for page in pages] == ["first", None, None]
    expected = [(first.run, seq) for seq in range(40)] + [(second.run, seq) for seq in range(400)]
    assert [(rate["run"], rate["seq"]) for rate in joined(pages, "rates")] == expected


def test_a_page_reaches_nobody_else(publisher):
    channel = Channel([publisher], "a")
    labour(channel, 100)
    with contextlib.ExitStack() as stack:
        context, others = stack.enter_context(zmq.Context()), []
        for number, prefix in enumerate(("", "h", "history/", "history/a/", "rate/")):
            others.append(other := stack.enter_context(context.socket(zmq.XSUB)))  # it filters nothing itself
            other.connect(publisher.endpoint)
            other.send(b"\x01" + prefix.encode())
            other.send(b"\x01last/%d" % number)
            turn_until(publisher, lambda number=number: b"last/%d" % number in publisher.new_subscriptions())
        feed = stack.enter_context(Subscriber(publisher.endpoint, stale_s=600))
        assert len(joined(fetch(publisher, feed, "a"), "rates")) == 400
        for number, other in enumerate(others):
            publisher.send(b"last/%d" % number, b"")
            assert other.poll(60_000) and other.recv_multipart()[0].startswith(b"last/")


def test_beds_take_turns_and_an_earlier_time_wins(publisher):
    for bed, seconds in (("long", 300), ("short", 10)):
        labour(Channel([publisher], bed), seconds)
    with Subscriber(publisher.endpoint, stale_s=600) as feed:
        feed.ask_history(publisher.endpoint, "long", START_NS + 290 * 10**9)
        feed.ask_history(publisher.endpoint, "short")
        feed.ask_history(publisher.endpoint, "long")
        pages = []
        while not matching(pages, bed="long", next=None):
            pages.append(turn_until(publisher, lambda: feed.receive(0)))
    assert pages[0]["bed"] == "short"
    assert [rate["seq"] for rate in joined(matching(pages, bed="long"), "rates")] == list(range(1200))


def test_a_request_that_was_ignored_is_repeated(publisher, monkeypatch):
    labour(Channel([publisher], "a"), 1)
    monkeypatch.setattr(catch_up, "REPEAT_S", 0.05)
    ignored = []

    def ignore_once(self, request):
        ignored.append(request)
        monkeypatch.setattr(Archive, "ask", ask)

    ask = Archive.ask
    monkeypatch.setattr(Archive, "ask", ignore_once)
    with Subscriber(publisher.endpoint, stale_s=600) as feed:
        assert len(joined(fetch(publisher, feed, "a"), "rates")) == 4 and ignored


def test_a_link_that_takes_longer_than_a_repeat_still_gets_its_pages():
    fetching, on_the_way, accepted, now = catch_up.CatchUp(), [], set(), 0.0
    for bed in "abc":
        fetching.want(bed, 0)

    def ask():
        if request := fetching.next_request(now):  # each page takes 5 s, after those that are ahead of it
            on_the_way.append((max([now, *(due for due, _ in on_the_way)]) + 5, request))

    ask()
    while (now := now + 0.5) < 120:
        if (
            on_the_way
            and on_the_way[0][0] <= now
            and fetching.accept((page := on_the_way.pop(0)[1]).topic, {"next": None})
        ):
            accepted.add(page.bed)
            ask()
        elif fetching.overdue(now):
            ask()
    assert accepted == set("abc") and not on_the_way


@pytest.mark.parametrize("tail", ["a/", "a/-1/", "a/01/", "a/1", "/0/", "a/٣/", f"a/{'9' * 20}/", f"{'a' * 201}/0/"])
def test_what_is_no_request(tail):
    assert schema.read_request(f"history/{tail}".encode()) is None
    assert schema.read_request(b"history/\xff/0/") is None


def test_requests_are_paced_and_bounded():
    held = Archive()
    for since_ns in range(10 * archive.MAX_REQUESTS):
        held.ask(PageRequest("a", since_ns))
    assert held.answer(0.0) and not held.answer(archive.PAGE_INTERVAL_S / 2)
    assert sum(bool(held.answer(float(now))) for now in range(1, 1000)) == archive.MAX_REQUESTS - 1


class Kept:
    """Stands where a Channel's publisher does, with a clock of its own."""

    def __init__(self):
        self.archive, self.now = Archive(), 0.0

    def send(self, topic, payload):
        self.archive.keep(topic, payload, self.now)

    def pages(self):
        pages, topic = [], "history/a/0/"
        while topic:
            self.now += 0.01
            self.archive.ask(schema.read_request(topic.encode()))
            pages.append(validation.unpack(self.archive.answer(self.now)))
            topic = pages[-1]["next"]
        return pages


@pytest.mark.parametrize(("limit", "value", "least"), [("HELD_RATES", 600, 600), ("HELD_BYTES", 20_000, 400)])
def test_the_oldest_is_dropped_and_that_is_said(limit, value, least, monkeypatch):
    monkeypatch.setattr(archive, limit, value)
    kept = Kept()
    labour(Channel([kept], "a"), 500)
    pages = kept.pages()
    rates = joined(pages, "rates")
    assert least <= len(rates) < 1200 and [rate["seq"] for rate in rates] == list(range(2000 - len(rates), 2000))
    assert 0 <= rates[0]["acquired_ns"] - pages[0]["dropped_ns"] <= 250_000_000


def test_nothing_is_handed_out_after_twelve_hours():
    kept = Kept()
    labour(Channel([kept], "a"), 100)
    kept.now = schema.HELD_S - 1
    assert len(joined(kept.pages(), "rates")) == 400
    kept.now = schema.HELD_S + 1
    assert matching(kept.pages(), rates=[], events=[], next=None, dropped_ns=START_NS + 100 * 10**9)


def test_an_event_that_cannot_be_held_spoils_no_page():
    @dataclasses.dataclass(frozen=True)
    class Odd(Event):
        value: object

    kept = Kept()
    Channel([kept], "a").publish([Odd(0, 0, value) for value in ({1: 2}, np.zeros(10**5), np.ones(2))])
    assert [(event["seq"], list(event["value"])) for event in joined(kept.pages(), "events")] == [(2, [1, 1])]


def test_a_ward_holds_a_bed_through_the_crash_of_its_process(tmp_path):
    """Encrypted, and asked with bare sockets, as the manual describes it."""
    public, secret = keys.generate(tmp_path / "both")
    steady_pipeline(tmp_path)
    bed = 'name = "a"\nsource = "sim"\npipeline = "steady.toml"\nspeed = 20\nsettings.steady.fault = "crash"'
    (tmp_path / "ward.toml").write_text(f"[[bed]]\n{bed}\n")
    with (
        engine("ward", tmp_path / "ward.toml", "--key", secret, "--allow", public) as ward,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        with Subscriber(ward.endpoint, kinds=["status"], key=secret, server_keys=public) as feed:
            receive_until(feed, state="failed")
        socket.curve_publickey, socket.curve_secretkey = keys.read_pair(secret)
        socket.curve_serverkey = keys.read_public(public)
        socket.connect(ward.endpoint)
        pages, topic = [], "history/a/0/"
        while topic:
            socket.subscribe(topic)
            assert socket.poll(PATIENCE_S * 1000)
            pages.append(msgpack.unpackb(socket.recv_multipart()[1]))
            socket.unsubscribe(topic)
            topic = pages[-1]["next"]
    assert pages[0]["meta"]["speed"] == 20 and len(pages[0]["rates"]) > 80
    assert [rate["seq"] for rate in pages[0]["rates"]] == list(range(len(pages[0]["rates"])))
    assert pages[1]["run"] != pages[0]["run"] and pages[1]["events"][0]["name"] == "bed_failed"
