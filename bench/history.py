"""What 12 hours of history cost: memory, time for each message, and live latency while they are being fetched.

    python bench/history.py [--relay] [--rounds 3]

A simulated bed runs in real time. One subscriber times its messages while another, in turns, rests and fetches.
"""

from __future__ import annotations

import argparse
import contextlib
import multiprocessing
import os
import threading
import time
from dataclasses import replace
from multiprocessing.connection import Connection

import numpy as np

from streamfecg import Measure, Notice, Rate, Subscriber
from streamfecg.live import loop
from streamfecg.live.config import BedConfig
from streamfecg.wire.channel import Channel
from streamfecg.wire.endpoints import ANY_LOCAL_PORT
from streamfecg.wire.publisher import Publisher
from streamfecg.wire.relay import Relay
from streamfecg.wire.schema import HELD_S

CONFIG = BedConfig("sim")
LOOP_S = 900  # of the simulator's results, repeated; a page is far shorter, so this does not flatter the compression
REST_S = 10.0
PROCESSES = multiprocessing.get_context("spawn")


def resident_mb() -> float:
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * 4096 / 1e6


def fill(publisher: Publisher) -> None:
    source = replace(CONFIG, speed=1e6).make_source()
    source.open()
    monitor, events = CONFIG.make_monitor(source), []
    while monitor.time_s < LOOP_S:
        events += [each for each in monitor.push(source.read(1.0)) if isinstance(each, Rate | Notice | Measure)]
    laps = HELD_S // LOOP_S
    channel, began_ns, before_mb, spent_s = Channel([publisher], CONFIG.name), time.time_ns(), resident_mb(), 0.0
    rng = np.random.default_rng(0)
    for lap in range(laps):
        shift_s = lap * LOOP_S
        moved = [replace(each, time_s=each.time_s + shift_s, emitted_s=each.emitted_s + shift_s) for each in events]
        jitters_ns = rng.integers(10**6, size=len(moved)).tolist()
        spent_s -= time.process_time()
        for event, jitter_ns in zip(moved, jitters_ns, strict=True):
            channel.acquired_ns = began_ns + int((event.emitted_s - HELD_S) * 1e9) + jitter_ns
            channel.publish([event])
        spent_s += time.process_time()
    count = laps * len(events)
    print(f"{count} messages: {resident_mb() - before_mb:.1f} MB more, {1e6 * spent_s / count:.0f} µs to publish one")


def run_bed(publisher: Publisher, control: loop.Control) -> None:
    from streamfecg.live.bed import Bed
    from streamfecg.live.warm_up import warm_up

    warm_up(CONFIG)
    channel = Channel([publisher], CONFIG.name)
    loop.serve(Bed(CONFIG, CONFIG.make_source(), channel, control.wake), [publisher], control)


def run_worker(inlet: str) -> None:
    control = loop.Control()
    with control.on_signals(), Publisher(inlet, connect=True) as publisher:
        run_bed(publisher, control)


def fetch(endpoint: str, rounds: int, pipe: Connection) -> None:
    os.nice(19)  # it stands for another machine: what is measured is the engine's delay, not the want of a core
    spans = []
    with Subscriber(endpoint, kinds=["status"]) as feed:
        next(message for message in feed if message["kind"] == "status")
        for _ in range(rounds):
            time.sleep(REST_S)
            began_ns, rates = time.time_ns(), 0
            feed.ask_history(endpoint, CONFIG.name)
            for page in (message for message in feed if message["kind"] == "history"):
                rates += len(page["rates"])
                if page["next"] is None:
                    break
            spans.append((began_ns, time.time_ns()))
            print(f"fetched {rates} rates in {(spans[-1][1] - began_ns) / 1e9:.1f} s")
    pipe.send(spans)


def watch(endpoint: str, rounds: int) -> None:
    ours, theirs = PROCESSES.Pipe()
    PROCESSES.Process(target=fetch, args=(endpoint, rounds, theirs)).start()
    times = []
    with Subscriber(endpoint, kinds=["beat", "rate", "wave"]) as feed:
        while not ours.poll():
            if (message := feed.receive(0.1)) and "acquired_ns" in message:
                times.append((time.time_ns(), message["acquired_ns"]))
    arrived, acquired = np.array(times).T
    fetching = np.any([(began <= arrived) & (arrived <= ended) for began, ended in ours.recv()], axis=0)
    for name, chosen in (("at rest", ~fetching & (arrived > arrived[0] + 2e9)), ("during a fetch", fetching)):
        median, p99, worst = np.percentile((arrived - acquired)[chosen] / 1e6, [50, 99, 100])
        print(f"{name}: {chosen.sum()} messages, median {median:.2f} ms, 99 % {p99:.2f} ms, worst {worst:.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--relay", action="store_true", help="the bed publishes through a relay, as in a ward")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with Publisher(ANY_LOCAL_PORT) as publisher, contextlib.ExitStack() as stack:
        fill(publisher)
        if args.relay:
            worker = PROCESSES.Process(target=run_worker, args=(stack.enter_context(Relay(publisher)).inlet,))
            stop = worker.terminate
        else:
            control = loop.Control()
            worker, stop = threading.Thread(target=run_bed, args=(publisher, control)), control.stop
        worker.start()
        stack.callback(worker.join)
        stack.callback(stop)
        watcher = PROCESSES.Process(target=watch, args=(publisher.endpoint, args.rounds))
        watcher.start()
        watcher.join()


if __name__ == "__main__":
    main()
