"""Runs a week of simulated labour through `streamfecg run --dashboard` at full speed, and looks for what wears out.

    python bench/soak.py [--hours 168]

The dashboard has its store, and one page watches the bed. A subscriber scores the published fetal beats against the
simulator's. It exits with 1 if either process's memory grows, time drifts, a message or a stored rate is lost, or the
last hour is less accurate than the first. Linux only.

The blocks are the longest that the graph takes, which is cheapest and changes no result. So the week is one of
signal: it says nothing of a leak that goes by blocks or by the wall clock.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
import numpy as np
from engines import verdict

from streamfecg import Subscriber
from streamfecg.cli.options import count
from streamfecg.dashboard.state import history
from streamfecg.dashboard.state.stay import Stay
from streamfecg.dashboard.store import Store
from streamfecg.graph import Array
from streamfecg.graph.scheduler import STEP_S
from streamfecg.scoring import score
from streamfecg.sources.simulator import Simulator
from streamfecg.wire import schema
from streamfecg.wire.endpoints import ANY_LOCAL_PORT

HOUR_S = 3600
# Each process fills a history of a set length first. An hour after that its memory must be flat.
FULL_AFTER_HOURS = {"engine": schema.HELD_S // HOUR_S + 1, "dashboard": history.HELD_S // HOUR_S + 1}
GROWTH_MB = 5.0
DRIFT_MS = 1.0
F1_LOSS = 0.2
OVERRUN_S = 30  # by then the last hour's beats are all in
FRAME_S = 1.0
PATIENCE_S = 120.0
MOST_ROWS = 14


@dataclass
class Soak:
    beats_s: array[float] = field(default_factory=lambda: array("d"))
    # At the start, and at the end of each hour.
    memory_mb: dict[str, list[float]] = field(default_factory=lambda: {name: [] for name in FULL_AFTER_HOURS})
    wall_s: list[float] = field(default_factory=list)
    missed: int = 0
    watched: bool = False  # by the page, to the end
    clock_error_s: float = 0.0  # the worst, of a trace against the count of its samples


class Page(threading.Thread):
    """Asks for the bed's frames as a browser does. `whole_s` is how far the dashboard's record is complete."""

    def __init__(self, url: str) -> None:
        super().__init__(daemon=True)
        self.whole_s = 0.0
        self._url = url

    def run(self) -> None:
        with contextlib.suppress(aiohttp.ClientError, ConnectionError, TypeError):  # the dashboard has closed
            asyncio.run(self._watch())

    async def _watch(self) -> None:
        async with aiohttp.ClientSession() as session, session.ws_connect(f"{self._url}live", max_msg_size=0) as link:
            key, zero_s = "", None
            while True:
                await link.send_json({"bed": key})
                for bed in (await link.receive_json())["beds"]:
                    key, zero_s = bed["key"], bed["runs"][0]["zero_s"] if bed.get("runs") else zero_s
                    if zero_s is not None and bed["link"] == "live" and not bed["catching_up"]:
                        self.whole_s = bed["now_s"] - zero_s
                await asyncio.sleep(FRAME_S)


@contextlib.contextmanager
def started(seed: int, store: str) -> Iterator[tuple[dict[str, int], str, str]]:
    """The two process ids, the page's address and the engine's endpoint."""
    words = ["run", "sim", "--seed", seed, "--speed", 1e9, "--block", round(1000 * STEP_S), "--quiet"]
    words += ["--dashboard", "--port", 0, "--store", store, "--publish", ANY_LOCAL_PORT, "--wait-for-subscriber"]
    command = [sys.executable, "-m", "streamfecg", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        try:
            url, endpoint = (_announced(process.stdout, scheme) for scheme in ("http", "tcp"))
            threading.Thread(target=process.stdout.read, daemon=True).start()
            children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
            (child,) = (int(pid) for pid in children if b"dashboard" in Path(f"/proc/{pid}/cmdline").read_bytes())
            # The engine never waits for a reader, so on a busy machine the readers must come first.
            os.setpriority(os.PRIO_PROCESS, process.pid, min(19, os.getpriority(os.PRIO_PROCESS, 0) + 3))
            yield {"engine": process.pid, "dashboard": child}, url, endpoint
        finally:
            process.terminate()


def _announced(lines: Iterable[str], scheme: str) -> str:
    for line in lines:
        if found := re.search(rf"{scheme}://\S+", line):
            return found[0]
    sys.exit(2)  # it has said why


def resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def run(hours: int, seed: int, store: str) -> Soak:
    soak, samples, end_s = Soak(), dict[str, int](), HOUR_S * hours + OVERRUN_S
    with started(seed, store) as (pids, url, endpoint), Subscriber(endpoint, kinds=["beat", "wave"]) as subscriber:
        page = Page(url)
        page.start()
        time_s = 0.0
        while time_s < end_s:
            message = subscriber.receive(PATIENCE_S)
            if message is None:
                sys.exit(f"the engine has stopped, after {time_s / HOUR_S:.1f} hours")
            if message["kind"] == "gap":
                soak.missed += message["missed"]
            elif message["kind"] == "beat" and message["heart"] == "fetal":
                soak.beats_s.append(message["time_s"])
            elif message["kind"] == "wave":
                time_s, before = message["time_s"], samples.get(message["name"], 0)
                samples[message["name"]] = before + len(message["uv"])
                soak.clock_error_s = max(soak.clock_error_s, abs(time_s - before / message["fs"]))
                if time_s >= HOUR_S * len(soak.wall_s):
                    soak.wall_s.append(time.monotonic())
                    for name, pid in pids.items():
                        soak.memory_mb[name].append(resident_mb(pid))
                    now = ", ".join(f"{name} {mb[-1]:.1f} MB" for name, mb in soak.memory_mb.items())
                    print(f"hour {len(soak.wall_s) - 1}: {now}", file=sys.stderr, flush=True)
        deadline = time.monotonic() + PATIENCE_S
        while page.whole_s < end_s and page.is_alive() and time.monotonic() < deadline:
            subscriber.receive(0.1)
        soak.watched = page.whole_s >= end_s
    return soak


def stored_rates(folder: str, hours: int) -> int:
    """How many of these hours' rates the store holds, each in its own quarter of a second."""
    with Store(Path(folder), [], keep_days=30) as store:
        (header,) = store.headers()
        stay = Stay.restored(header, store.read(header.id))
    first = stay.runs[0].zero_s * history.SLOTS_A_SECOND + 1
    codes = np.frombuffer(stay.history.read(first, first + hours * HOUR_S * history.SLOTS_A_SECOND), "<u2")
    return int(np.count_nonzero(codes[history.COLUMNS.index("quality") :: len(history.COLUMNS)]))


def true_beats(seed: int) -> Iterator[Array]:
    """Of each hour. They depend on the seed alone, so the cheapest signal will do."""
    simulator = Simulator(fs=125, leads=1, seed=seed)
    while True:
        parts = []
        for _ in range(60):
            simulator.read(round(60 * simulator.fs))
            parts.append(simulator.fetal_s)
        yield np.concatenate(parts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hours", type=count, default=7 * 24)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        soak = run(args.hours, args.seed, folder)
        store_mb = sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6
        stored, due = stored_rates(folder, args.hours), args.hours * HOUR_S * history.SLOTS_A_SECOND
    found, scores, every = np.array(soak.beats_s), [], -(-args.hours // MOST_ROWS)
    print("hour   beats       F1  offset ms  RR error ms  engine MB  dashboard MB  times real time")
    for hour, truth in zip(range(1, args.hours + 1), true_beats(args.seed), strict=False):
        scores.append(scored := score(truth, found[found // HOUR_S == hour - 1]))
        if hour in (1, args.hours) or hour % every == 0:
            print(
                f"{hour:4}{len(truth):8}{scored.f1:9.2f}{scored.offset_ms:11.2f}{scored.rr_error_ms:13.2f}"
                f"{soak.memory_mb['engine'][hour]:11.1f}{soak.memory_mb['dashboard'][hour]:14.1f}"
                f"{HOUR_S / (soak.wall_s[hour] - soak.wall_s[hour - 1]):17.0f}"
            )
    first, last = scores[0], scores[-1]
    drift_ms = last.offset_ms - first.offset_ms
    checks = {
        f"Beat times drifted by {drift_ms:.2f} ms (at most {DRIFT_MS:g})": abs(drift_ms) <= DRIFT_MS,
        f"Traces left their sample count by {soak.clock_error_s:g} s": soak.clock_error_s < 1e-6,
        f"F1 went from {first.f1:.2f} to {last.f1:.2f} (at most {F1_LOSS:g} lower)": last.f1 >= first.f1 - F1_LOSS,
        f"{soak.missed} messages to the subscriber were lost": soak.missed == 0,
        "The page was served to the end": soak.watched,
        f"The store has {stored} of {due} rates, in {store_mb:.0f} MB": stored == due,
    }
    for name, hour in FULL_AFTER_HOURS.items():
        if args.hours <= hour:
            print(f"The {name}'s memory is not judged: that takes more than {hour} hours")
            continue
        growth_mb = max(soak.memory_mb[name][hour:]) - soak.memory_mb[name][hour]
        text = f"The {name}'s memory grew by {growth_mb:.1f} MB after hour {hour} (at most {GROWTH_MB:g})"
        checks[text] = growth_mb <= GROWTH_MB
    for text, met in checks.items():
        print(f"{text}: {verdict(met)}")
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
