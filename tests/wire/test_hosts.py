"""Host names that are slow or move, and what differs on Windows. No name here reaches a real resolver."""

import socket
import sys
import threading
import time

import pytest
from live_rigs import ANY_PORT, PATIENCE_S, process

from streamfecg import Subscriber
from streamfecg.wire import keys, link
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher


def resolve_with(monkeypatch, addresses_of):
    def getaddrinfo(host, *_):
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (address, 0)) for address in addresses_of(host)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)


def hear(feed, publisher, bed):
    channel, deadline = Channel([publisher], bed), time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline:
        publisher.new_subscriptions()
        channel.heartbeat({})
        while message := feed.receive(0.01):
            if (message["kind"], message["bed"]) == ("status", bed):
                return message
    pytest.fail(f"nothing came from {bed}")


def port_of(publisher):
    return publisher.endpoint.rpartition(":")[2]


def test_a_slow_name_holds_up_no_other_engine_and_joins_when_it_resolves(monkeypatch):
    answered = threading.Event()
    resolve_with(monkeypatch, lambda host: (host == "quick.test" or answered.wait(PATIENCE_S)) and ["127.0.0.1"])
    with Publisher(ANY_PORT) as slow, Publisher(ANY_PORT) as quick:
        names = [f"tcp://slow.test:{port_of(slow)}", f"tcp://quick.test:{port_of(quick)}"]
        with Subscriber(names, stale_s=600) as feed:
            assert hear(feed, quick, "b")["endpoint"] == names[1]
            assert not slow.new_subscriptions()
            answered.set()
            assert hear(feed, slow, "a")["endpoint"] == names[0]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has all of 127.0.0.0/8")
def test_a_name_is_followed_through_failure_to_another_address(monkeypatch):
    addresses = []

    def look_up(_):
        if not addresses:
            raise socket.gaierror
        return addresses

    resolve_with(monkeypatch, look_up)
    monkeypatch.setattr(link, "REDIAL_S", 0.2)
    with (
        Publisher(ANY_PORT) as first,
        Publisher(f"tcp://127.0.0.2:{port_of(first)}") as second,
        Subscriber(f"tcp://engine.test:{port_of(first)}", stale_s=600) as feed,
    ):
        addresses[:] = ["127.0.0.1"]
        hear(feed, first, "a")
        addresses[:] = ["127.0.0.3", "127.0.0.2"]  # nothing listens on the first
        hear(feed, second, "b")


SCRIPT = """
import socket, sys, time
sys.modules["asyncio"] = sys.modules["zmq.asyncio"] = sys.modules["zmq.auth.thread"] = None
socket.getaddrinfo = lambda *_: time.sleep(3600)
from streamfecg.wire.channel import Channel
from streamfecg.wire.publisher import Publisher
from streamfecg.wire.subscriber import Subscriber

with Publisher("tcp://127.0.0.1:*", key="engine.key_secret", allow=["desk.key"]) as publisher:
    with Subscriber([publisher.endpoint, "tcp://slow.test:1"], key="desk.key_secret", server_keys="engine.key") as feed:
        while (feed.receive(0.01) or {}).get("kind") != "status":
            publisher.new_subscriptions()
            Channel([publisher], "a").heartbeat({})
print("admitted")
"""


def test_encryption_needs_no_event_loop_and_nothing_holds_up_the_exit(tmp_path):
    """The default event loop of Windows cannot watch ZeroMQ's sockets. Here there is none at all."""
    for name in ("engine", "desk"):
        keys.generate(tmp_path / name)
    with process(sys.executable, "-c", SCRIPT, cwd=tmp_path) as child:
        assert child.communicate(timeout=PATIENCE_S)[0] == "admitted\n" and child.returncode == 0
