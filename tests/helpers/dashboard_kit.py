"""What the dashboard's tests share."""

import contextlib
import http.client
import json
import queue
import shutil
import subprocess
import sys
import threading
import time
from urllib.parse import urlsplit

from streamfecg.events import Rate
from streamfecg.wire.channel import Channel
from streamfecg.wire.endpoints import ANY_LOCAL_PORT
from streamfecg.wire.publisher import Publisher

PATIENCE_S = 60  # only a failing test waits this long
CHROMIUM = shutil.which("chromium")
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


@contextlib.contextmanager
def command(*args, **options):
    """Runs `streamfecg` until the block ends."""
    words = [sys.executable, "-m", "streamfecg", *map(str, args)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def dashboard(*args, port=0, **options):
    """The process of `streamfecg dashboard`, with its `url`. The end of the block kills it."""
    with command("dashboard", *args, "--port", port, **options) as process:
        process.url = process.stdout.readline().split()[-1]
        yield process


@contextlib.contextmanager
def view(*args, **options):
    """The same for `streamfecg view`."""
    with command("view", *args, **options) as process:
        process.url = process.stdout.readline().split()[-1]
        yield process


def fetch(url, path="/", body=None, tls=None, **headers):
    """The response, with its `body` read. With a `body` it posts, as the page does."""
    where = urlsplit(url)
    options = {"timeout": PATIENCE_S} | ({"context": tls} if tls else {})
    connection = (http.client.HTTPSConnection if tls else http.client.HTTPConnection)(where.netloc, **options)
    if body is not None:
        headers = {"Origin": url.rstrip("/")} | headers
        body = body if isinstance(body, bytes) else json.dumps(body)
    headers = {name.replace("_", "-"): value for name, value in headers.items() if value is not None}
    with contextlib.closing(connection):
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        response.body = response.read()
        return response


def beds_of(url):
    return {bed["name"]: bed for bed in json.loads(fetch(url, "/api/beds").body)}


class ScriptedEngine:
    """Publishes, in real time and on a real socket, the rates in `bpm` and whatever events it is told to."""

    def __init__(self, bpm, **security):
        self.bpm = dict(bpm)  # (fetal, maternal) by bed
        self.fields = {bed: {} for bed in bpm}  # the other fields of each bed's Rate
        self.meta = {bed: {} for bed in bpm}  # set it before entering
        self.sent = {bed: [] for bed in bpm}  # the rates
        self.time_s = 0.0
        self._publisher = Publisher(ANY_LOCAL_PORT, **security)
        self.endpoint = self._publisher.endpoint
        self._channels = {bed: Channel([self._publisher], bed) for bed in bpm}
        self._orders = queue.SimpleQueue()
        self._stopping = threading.Event()
        self._state = "running"
        self._thread = threading.Thread(target=self._run)

    def send(self, bed, *events):
        self._orders.put(lambda: self._channels[bed].publish(events))

    def skip_ahead(self, seconds, rates=None):
        """Sends that much at once. `rates(bed, time_s)` gives the pair of rates, and perhaps other fields."""
        self._orders.put(lambda: [self._tick(rates) for _ in range(round(4 * seconds))])

    def wanted(self, kind):
        """The beds for which someone subscribes to this kind. Only the engine's thread may ask its publisher."""
        answer = queue.SimpleQueue()
        self._orders.put(lambda: answer.put({bed for bed, each in self._channels.items() if each.wanted(kind)}))
        return answer.get(timeout=PATIENCE_S)

    def end(self):
        self._orders.put(lambda: setattr(self, "_state", "ended"))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._publisher.close()

    def _run(self):
        for bed, channel in self._channels.items():
            meta = {"channels": ["A1", "A2"], "reference": [], "source": f"script of {bed}", "speed": 1.0}
            channel.describe(meta | self.meta[bed])
        due, subscribed = 0.0, False
        while self._state == "running" and not self._stopping.wait(0.005):
            subscriptions = self._publisher.new_subscriptions()
            for channel in self._channels.values():
                channel.greet(subscriptions)
            if time.monotonic() < due:
                continue
            while subscribed and not self._orders.empty():
                self._orders.get()()
            due, subscribed = time.monotonic() + 0.25, subscribed or self._publisher.has_subscriber
            self._tick()
            for channel in self._channels.values():
                channel.heartbeat({"state": self._state})

    def _tick(self, rates=None):
        self.time_s += 0.25
        for bed, channel in self._channels.items():
            fetal, maternal, *more = rates(bed, self.time_s) if rates else self.bpm[bed]
            fields = {"quality": 0.999, "maternal_quality": 0.999} | self.fields[bed] | dict(*more)
            channel.time_s, channel.acquired_ns = self.time_s, time.time_ns()
            self.sent[bed].append(Rate(self.time_s, self.time_s, fetal, maternal, **fields))
            channel.publish(self.sent[bed][-1:])
