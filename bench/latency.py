"""Replays a recording in real time, and times each message to a subscriber in another process.

    python bench/latency.py                         the simulator
    python bench/latency.py mine.edf --plot latency.png

The baseline then sends the same messages at the same moments with bare pyzmq and msgpack. Both are timed from the
moment the block is in hand until the subscriber has unpacked the message. It exits with 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import gc
import multiprocessing
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import msgpack
import numpy as np
import zmq
from engines import RESULT_KINDS, verdict

from streamfecg.cli import options
from streamfecg.errors import InputError
from streamfecg.graph import Array
from streamfecg.live.config import BedConfig
from streamfecg.wire.endpoints import ANY_LOCAL_PORT

TARGETS = {50: 1.5, 99: 2.0}  # for each percentile, the most over the baseline's
EDGES_MS = [0, 0.125, 0.25, 0.5, 1, 2, 4, 8, 16, np.inf]


class Block(NamedTuple):
    acquired_ns: int  # when it was due
    in_hand_ns: int  # when the loop had woken and asked for it
    end_s: float
    spent_ns: dict[str, int]


class Received(NamedTuple):
    at_ns: int
    topic: bytes
    message: dict[str, Any]


class Measured(NamedTuple):
    engine_ms: Array
    baseline_ms: Array
    blocks: list[Block]
    received: list[Received]

    def percentiles(self, share: int) -> tuple[float, float]:
        """The baseline's and the engine's."""
        return float(np.percentile(self.baseline_ms, share)), float(np.percentile(self.engine_ms, share))


def run_engine(pipe: Connection, config: BedConfig) -> None:
    """The loop of `streamfecg run`, with the graph's stopwatch on."""
    from streamfecg.live import loop, warm_up
    from streamfecg.live.bed import Bed
    from streamfecg.wire.channel import Channel
    from streamfecg.wire.publisher import Publisher

    source: Any = config.make_source()
    warm_up.warm_up(config, source)
    control, blocks, asked_ns, read = loop.Control(), list[Block](), 0, source.read

    def timed_read(timeout_s: float) -> Any:
        nonlocal asked_ns
        asked_ns = time.time_ns()
        return read(timeout_s)

    def note_block() -> None:
        if bed.channel.time_s > (blocks[-1].end_s if blocks else 0):
            blocks.append(
                Block(bed.channel.acquired_ns, asked_ns, bed.channel.time_s, bed.monitor.graph.spent_ns or {})
            )
        bed.monitor.graph.spent_ns = {}

    source.read = timed_read
    with Publisher(ANY_LOCAL_PORT) as publisher:
        pipe.send(publisher.endpoint)
        loop.wait_for_subscriber(publisher, control)
        bed = Bed(config, source, Channel([publisher], config.name), control.wake)
        loop.serve(bed, [publisher], control, note_block)
    pipe.send(blocks)


def run_baseline(pipe: Connection, script: list[tuple[float, list[Received]]]) -> None:
    """Wakes for every block, as the engine does, and sends what the engine sent for it."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.bind(ANY_LOCAL_PORT)
        pipe.send(socket.getsockopt_string(zmq.LAST_ENDPOINT))
        socket.recv()
        gc.freeze()
        origin = time.monotonic()
        for end_s, messages in script:
            time.sleep(max(0.0, origin + end_s - time.monotonic()))
            in_hand_ns = time.time_ns()
            for _, topic, message in messages:
                message["acquired_ns"] = in_hand_ns
                socket.send_multipart([topic, msgpack.packb(message)])
        socket.send_multipart([b"status/", msgpack.packb({"state": "ended"})])
    pipe.send(None)


def listen_to(sender: Callable[..., None], argument: object) -> tuple[list[Received], Any]:
    """Runs `sender` in another process. Returns its results as they arrived, and its last word."""
    processes = multiprocessing.get_context("spawn")
    ours, theirs = processes.Pipe()
    process = processes.Process(target=sender, args=(theirs, argument), daemon=True)
    process.start()
    theirs.close()
    received: list[Received] = []
    gc.disable()  # collecting this growing list would be timed as latency
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.setsockopt(zmq.RCVTIMEO, 30_000)
        socket.subscribe("")
        socket.connect(ours.recv())
        while not received or received[-1].message.get("state") != "ended":
            topic, payload = socket.recv_multipart()
            message = msgpack.unpackb(payload)
            received.append(Received(time.time_ns(), topic, message))
    gc.enable()
    last_word = ours.recv()
    process.join()
    return [each for each in received if each.topic.partition(b"/")[0].decode() in RESULT_KINDS], last_word


def measure(config: BedConfig) -> Measured:
    received, blocks = listen_to(run_engine, config)
    blocks = blocks[:-1]  # the last one's messages include the flush
    sent: dict[int, list[Received]] = {block.acquired_ns: [] for block in blocks}
    received = [each for each in received if each.message["acquired_ns"] in sent]
    if not received:
        raise InputError("the signal is too short to give any message")
    for each in received:
        sent[each.message["acquired_ns"]].append(each)
    echoed, _ = listen_to(run_baseline, [(block.end_s, sent[block.acquired_ns]) for block in blocks])
    engine_ms = np.array([each.at_ns - block.in_hand_ns for block in blocks for each in sent[block.acquired_ns]]) / 1e6
    baseline_ms = np.array([each.at_ns - each.message["acquired_ns"] for each in echoed]) / 1e6
    return Measured(engine_ms, baseline_ms, blocks, received)


def row(name: str, values: Any, share: int = 99) -> str:
    p50, high, most = np.percentile(values, [50, share, 100])
    return f"{name:34}{p50:9.3f}{high:9.3f}{most:9.3f}{len(values):8}"


def report_latency(measured: Measured) -> bool:
    engine_ms, baseline_ms, blocks, _ = measured
    print(f"\n{'Block in to subscriber, ms':34}{'p50':>9}{'p99':>9}{'max':>9}{'count':>8}")
    print(row("engine", engine_ms))
    print(row("bare pyzmq and msgpack", baseline_ms))
    met = True
    for share, most in TARGETS.items():
        bare, ours = measured.percentiles(share)
        within = ours <= most * bare
        print(f"p{share} is {ours / bare:.2f} times the baseline's; the target is {most:g}: {verdict(within)}")
        met &= within
    print("\nFor each block in which it runs, ms")
    for node in dict.fromkeys(node for block in blocks for node in block.spent_ns):
        print(row(f"  {node}", [block.spent_ns[node] / 1e6 for block in blocks if node in block.spent_ns]))
    print(row("the whole graph", [sum(block.spent_ns.values()) / 1e6 for block in blocks]))
    print(row("waking, before the clock starts", [(block.in_hand_ns - block.acquired_ns) / 1e6 for block in blocks]))
    print(f"\n{'ms':>13}  {'engine':40}baseline")
    shares = [np.histogram(values, EDGES_MS)[0] / len(values) for values in (engine_ms, baseline_ms)]
    for low, high, *pair in zip(EDGES_MS, EDGES_MS[1:], *shares, strict=False):
        bars = "".join(f"{100 * share:5.1f} % {'#' * round(30 * share):32}" for share in pair)
        print(f"{low:5g} - {high:<5g}  {bars}".rstrip())
    return met


def report_beats(received: list[Received], origin_ns: float) -> bool:
    """The beats of a start are sent together once the heart is found, so they are shown both in and out."""
    print(f"\n{'Heartbeat to its message, s':34}{'p50':>9}{'p95':>9}{'max':>9}{'count':>8}")
    met = True
    for heart in ("fetal", "maternal"):
        beats = [each for each in received if each.topic.startswith(b"beat/") and each.message["heart"] == heart]
        times_s = np.array([beat.message["time_s"] for beat in beats])
        heard_s = np.array([(beat.at_ns - origin_ns) / 1e9 for beat in beats])
        if not beats or times_s[-1] <= heard_s[0]:
            print(f"{heart}: too few beats to measure")
            met = False
            continue
        steady_s = (heard_s - times_s)[times_s > heard_s[0]]
        print(row(f"{heart}, all", heard_s - times_s, 95))
        print(row(f"{heart}, once found", steady_s, 95))
        met &= bool(np.percentile(steady_s, 95) < 1)
    print(f"The target is p95 under 1 s once found: {verdict(met)}")
    return met


def plot(path: str, engine_ms: Array, baseline_ms: Array) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="block in to subscriber (ms)", ylabel="messages")
    both = np.concatenate([engine_ms, baseline_ms])
    edges = np.geomspace(both.min(), both.max(), 60).tolist()
    axes.hist(baseline_ms, edges, color="0.75", label="bare pyzmq and msgpack")
    axes.hist(engine_ms, edges, histtype="step", linewidth=1.5, label="streamfecg")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend()
    figure.savefig(path, dpi=110)


def parse_arguments() -> tuple[BedConfig, str | None]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", nargs="?", default="sim", help="a recording (default: the simulator)")
    parser.add_argument("--duration", type=options.positive, default=120.0, metavar="SECONDS")
    parser.add_argument("--plot", metavar="FILE.png", help="also draw the histogram")
    options.add_input_options(parser)
    options.add_pipeline_options(parser)
    fields = vars(parser.parse_args())
    path = fields.pop("plot")
    fields["settings"] = dict(fields["settings"])
    return BedConfig(**fields), path


def main() -> int:
    from streamfecg.live.warm_up import check
    from streamfecg.sources.replay import Replay

    config, plot_path = parse_arguments()
    source = config.make_source()
    if not isinstance(source, Replay):
        raise InputError("this benchmark replays a recording; make one with `streamfecg run SOURCE --record DIR`")
    check(config, source)
    print(f"{source.description}\nPipeline {config.pipeline}, blocks of {1000 * source.block / source.fs:g} ms")
    print(f"This takes twice the signal's length, up to {2 * (config.duration or 0):g} s.", flush=True)
    measured = engine_ms, baseline_ms, blocks, received = measure(config)
    met = report_latency(measured)
    met &= report_beats(received, blocks[0].acquired_ns - blocks[0].end_s * 1e9)
    if plot_path:
        plot(plot_path, engine_ms, baseline_ms)
    return 0 if met else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        print(f"latency: {error}", file=sys.stderr)
        sys.exit(2)
