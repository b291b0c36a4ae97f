"""How smooth the page is with a full ward, and how soon it blanks a dead number.

    python bench/dashboard.py [--beds 32] [--seconds 20]
    python bench/dashboard.py --week

A thread publishes made-up beds with an engine's mix of messages, after a head start that fills their strips.
The real server and headless Chromium (on PATH, driven by playwright, drawing without a GPU) show them at 1920 x 1080.
The baseline is an empty page in the same browser. The server's figures are read from /proc, so they need Linux.

`--week` gives one bed's rates and events for seven days straight to the server's state, its store and a viewer.
"""

from __future__ import annotations

import argparse
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, expect, sync_playwright

from streamfecg.cli.options import count, positive
from streamfecg.dashboard.state.ward import WardState
from streamfecg.dashboard.store import Store
from streamfecg.dashboard.viewer import Viewer
from streamfecg.events import Beat, Measure, Rate, Wave
from streamfecg.graph import Event
from streamfecg.wire.channel import Channel
from streamfecg.wire.endpoints import ANY_LOCAL_PORT
from streamfecg.wire.publisher import Publisher

HEAD_START_S = 20 * 60
HEAD_START_RATES_A_SECOND = 5000  # of all beds together
TICK_S = 0.05
SETTLING_S = 480.0  # the age of a settled baseline
LEADS = ("A1", "A2", "A3", "A4")
FLAGS = ("gpu", "quic", "background-networking", "component-update", "sync")
FRAME_TIMES = """(seconds) => new Promise((done) => {
    const times = [];
    function note(now) {
        times.push(now);
        if (now - times[0] < 1000 * seconds) requestAnimationFrame(note);
        else done(times);
    }
    requestAnimationFrame(note);
})"""


class Beds(threading.Thread):
    def __init__(self, publisher: Publisher, beds: int) -> None:
        super().__init__(daemon=True)
        self.filled, self.dead = threading.Event(), threading.Event()
        self._publisher = publisher
        self._channels = [Channel([publisher], f"Room {k + 1}") for k in range(beds)]
        self._random = np.random.default_rng(0)

    def run(self) -> None:
        while not self._publisher.has_subscriber and not self.dead.wait(TICK_S):
            self._publisher.new_subscriptions()
        time.sleep(TICK_S)
        self._publisher.new_subscriptions()
        for channel in self._channels:
            channel.describe({"channels": LEADS, "source": "benchmark", "speed": 1.0})
        tick, due = 0, time.monotonic()
        while not self.dead.wait(max(0.0, due - time.monotonic())):
            self._publisher.new_subscriptions()  # which answers the questions about history
            for channel in self._channels:
                channel.time_s, channel.acquired_ns = tick * TICK_S, time.time_ns()
                channel.publish(self._events(tick))
                if self.filled.is_set() and tick % 20 == 0:
                    channel.heartbeat({"state": "running"})
            if tick * TICK_S < HEAD_START_S:
                tick, due = tick + 5, due + len(self._channels) / HEAD_START_RATES_A_SECOND
            else:
                self.filled.set()
                tick, due = tick + 1, due + TICK_S

    def _events(self, tick: int) -> list[Event]:
        now_s = tick * TICK_S
        events: list[Event] = []
        if tick % 5 == 0:
            fetal, maternal = self._random.normal((140 + 15 * math.sin(now_s / 40), 80), 2).tolist()
            activity = 10 + 70 * max(0.0, math.sin(now_s / 30)) ** 4
            events.append(Rate(now_s, now_s, fetal, maternal, 0.999, "tracking", 0.999, activity))
        if tick % 300 == 0 and now_s > SETTLING_S:
            events.append(Measure(now_s - SETTLING_S, now_s, "baseline", {"bpm": 140.0}))
        if not self.filled.is_set():
            return events
        if tick % 2 == 0:
            uv = self._random.normal(size=(25, len(LEADS))).cumsum(axis=0)
            events += [Wave(now_s, now_s, name, 250.0, LEADS, uv) for name in ("raw", "maternal", "fetal")]
            events.append(Wave(now_s, now_s, "fecg", 250.0, ("fecg",), uv[:, :1]))
        if tick % 9 == 0:
            events.append(Beat(now_s, now_s, "fetal", 1.0))
        if tick % 15 == 0:
            events.append(Beat(now_s, now_s, "maternal", 1.0))
        return events


def server_use(pid: int) -> tuple[float, float]:
    """Its CPU seconds so far, and its resident megabytes."""
    stat = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK"), int(stat[21]) * os.sysconf("SC_PAGESIZE") / 1e6


def measure(name: str, page: Page, pid: int, seconds: float) -> None:
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def busy_s() -> float:
        return next(
            m["value"] for m in session.send("Performance.getMetrics")["metrics"] if m["name"] == "TaskDuration"
        )

    page_s, (server_s, _) = busy_s(), server_use(pid)
    frames_ms = np.diff(page.evaluate(FRAME_TIMES, seconds))
    page_s, (server_now_s, megabytes) = busy_s() - page_s, server_use(pid)
    p50, p99, most = np.percentile(frames_ms, [50, 99, 100])
    print(
        f"| {name} | {p50:.1f} | {p99:.1f} | {most:.1f} | {100 * page_s / seconds:.0f} "
        f"| {100 * (server_now_s - server_s) / seconds:.0f} | {megabytes:.0f} |",
        flush=True,
    )


def blank_after_s(page: Page, fault: Callable[[], None]) -> float:
    expect(page.locator("#fhr")).not_to_have_text("?", timeout=60_000)
    began = time.monotonic()
    fault()
    page.wait_for_function("() => document.getElementById('fhr').textContent === '?'")
    return time.monotonic() - began


def week(folder: Path) -> None:
    """Each minute has a finding, a technical alarm and the baselines, which is more than a labour has."""
    ward, began = WardState(0.0, fences={}), time.time()
    viewer = Viewer(ward)
    viewer.ask({"bed": "engine bed"})

    def hear(kind: str, time_s: float, **fields: object) -> None:
        envelope = {"endpoint": "engine", "bed": "bed", "run": "one", "acquired_ns": round(1e9 * (began + now_s))}
        ward.hear({"kind": kind, "time_s": time_s, **envelope, **fields}, now_s)

    print("| day | server MB | store MB |\n| --- | --- | --- |")
    with Store(folder, ["engine"], keep_days=30) as store:
        for tick in range(1, 7 * 86_400 * 4 + 1):
            now_s = tick / 4
            hear("rate", now_s, fhr_bpm=140 + tick % 9, mhr_bpm=80.0, quality=0.999, activity=10.0)
            if now_s % 15 == 0:
                hear("event", now_s, category="measure", name="ctg", values={"baseline_bpm": 144.0})
                hear("event", now_s - SETTLING_S, category="measure", name="baseline", values={"bpm": 143.0})
            if now_s % 60 == 0:
                for category, name in (("ctg", "acceleration"), ("technical", "signal_lost")):
                    hear("event", now_s, category=category, name=name, state="end", duration_s=20.0)
                ward.review(now_s)
                viewer.frame(now_s)
            if now_s % 600 == 0:
                (stay,) = ward.stays_to_save()
                store.save([stay])
                stay.saved()
                store.flush(60)
            if now_s % 86_400 == 0:
                stored = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
                print(f"| {now_s / 86_400:.0f} | {server_use(os.getpid())[1]:.1f} | {stored:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--beds", type=count, default=32)
    parser.add_argument("--seconds", type=positive, default=20.0, help="for each view")
    parser.add_argument("--week", action="store_true", help="measure only the server's memory, over a week of signal")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if args.week:
            week(Path(folder))
        else:
            full_ward(args, folder)


def full_ward(args: argparse.Namespace, folder: str) -> None:
    chromium = shutil.which("chromium") or sys.exit("no `chromium` on PATH")
    with Publisher(ANY_LOCAL_PORT) as publisher, sync_playwright() as driver:
        command = [sys.executable, "-m", "streamfecg", "dashboard", publisher.endpoint, "--port", "0"]
        server = subprocess.Popen([*command, "--store", folder], stdout=subprocess.PIPE, text=True)
        beds = Beds(publisher, args.beds)
        beds.start()
        try:
            assert server.stdout is not None
            url = server.stdout.readline().split()[-1]
            beds.filled.wait()
            flags = ["--no-first-run", *(f"--disable-{flag}" for flag in FLAGS)]
            browser = driver.chromium.launch(executable_path=chromium, args=flags)
            page = browser.new_page(viewport={"width": 1920, "height": 1080})
            print("| page | frame p50 ms | p99 | max | page thread % of a core | server % of a core | server MB |")
            print("| --- " * 7 + "|")
            measure("empty (baseline)", page, server.pid, args.seconds)
            page.goto(f"{url}#ward")
            expect(page.locator(".tile[data-live=true]")).to_have_count(args.beds, timeout=120_000)
            page.wait_for_timeout(3000)  # for the strips' history
            measure(f"ward of {args.beds}", page, server.pid, args.seconds)
            page.click(".tile")
            page.wait_for_timeout(3000)
            measure("one bed of them", page, server.pid, args.seconds)
            hung_s = blank_after_s(page, lambda: server.send_signal(signal.SIGSTOP))
            server.send_signal(signal.SIGCONT)
            page.wait_for_timeout(3000)
            silent_s = blank_after_s(page, beds.dead.set)
            print(
                f"\nNumbers blank {silent_s:.2f} s after the engine goes silent, {hung_s:.2f} s after the link hangs."
            )
            browser.close()
        finally:
            beds.dead.set()
            beds.join()
            server.kill()
            server.communicate()


if __name__ == "__main__":
    main()
