"""How smooth the page is with a full ward, and how soon it blanks a dead number.

    python bench/dashboard.py [--beds 32] [--seconds 20]
    python bench/dashboard.py --view RECORDING

A thread publishes made-up beds with an engine's mix of messages, after a head start that fills their strips.
The real server and headless Chromium (on PATH, driven by playwright, drawing without a GPU) show them at 1920 x 1080.
The baseline is an empty page in the same browser. The server's figures are read from /proc, so they need Linux.

`--view` measures how soon a stored recording opens and answers, and in how much memory. To make one of 12 hours:

    streamfecg run sim --speed 1e9 --block 8000 --duration 43200 --record DIR
"""

from __future__ import annotations

import argparse
import contextlib
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, Playwright, expect, sync_playwright

from streamfecg.cli.options import count, positive
from streamfecg.events import Beat, Measure, Rate, Wave
from streamfecg.graph import Event
from streamfecg.wire.channel import Channel
from streamfecg.wire.endpoints import ANY_LOCAL_PORT
from streamfecg.wire.publisher import Publisher

HEAD_START_S = 20 * 60
HEAD_START_RATES_A_SECOND = 5000  # of all beds together
TICK_S = 0.05
MOMENTS = 20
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


def review(path: str) -> None:
    """Opens it, and then taps moments all over it. Each is far from the last, so its ECG has to be made afresh."""
    with sync_playwright() as driver:
        page, began = new_page(driver), time.monotonic()
        with serving("view", path) as (server, url):
            opened_s, (cpu_s, megabytes) = time.monotonic() - began, server_use(server.pid)
            print(f"The address came after {opened_s:.1f} s, with {cpu_s:.1f} s of CPU and {megabytes:.0f} MB.")
            began = time.monotonic()
            page.goto(url)
            expect(page.locator("#alarms")).to_contain_text("Review", timeout=60_000)
            expect(page.locator("#sweep-note")).to_be_hidden(timeout=600_000)
            print(f"The first ECG was there {time.monotonic() - began:.1f} s later.")
            waits_s, cpu_s = [], server_use(server.pid)[0]
            for x in np.random.default_rng(0).uniform(60, 1300, MOMENTS).tolist():
                page.click("#speeds [value=all]")
                with page.expect_response("**/api/moment*") as answer:
                    page.locator("#strip").click(position={"x": x, "y": 200})
                answer.value.finished()
                waits_s.append(answer.value.request.timing["responseEnd"] / 1000)
            cpu_s = (server_use(server.pid)[0] - cpu_s) / MOMENTS
            peak = Path(f"/proc/{server.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
            print(f"Another moment took {np.median(waits_s):.2f} s (median; at most {max(waits_s):.2f}), ", end="")
            print(f"and {cpu_s:.2f} s of CPU. The server's peak was {int(peak) * 1024 / 1e6:.0f} MB.")


@contextlib.contextmanager
def serving(*words: str) -> Iterator[tuple[subprocess.Popen[str], str]]:
    command = [sys.executable, "-m", "streamfecg", *words, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        assert server.stdout is not None
        try:
            yield server, (server.stdout.readline().split() or sys.exit(2))[-1]
        finally:
            server.send_signal(signal.SIGCONT)
            server.terminate()


def new_page(driver: Playwright) -> Page:
    chromium = shutil.which("chromium") or sys.exit("no `chromium` on PATH")
    flags = ["--no-first-run", *(f"--disable-{flag}" for flag in FLAGS)]
    browser = driver.chromium.launch(executable_path=chromium, args=flags)
    return browser.new_page(viewport={"width": 1920, "height": 1080})


def full_ward(args: argparse.Namespace) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Publisher(ANY_LOCAL_PORT) as publisher,
        sync_playwright() as driver,
        serving("dashboard", publisher.endpoint, "--store", folder) as (server, url),
    ):
        beds = Beds(publisher, args.beds)
        beds.start()
        try:
            beds.filled.wait()
            page = new_page(driver)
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
        finally:
            beds.dead.set()
            beds.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--beds", type=count, default=32)
    parser.add_argument("--seconds", type=positive, default=20.0, help="for each view")
    parser.add_argument("--view", metavar="RECORDING", help="measure `streamfecg view` on this instead")
    args = parser.parse_args()
    if args.view:
        review(args.view)
    else:
        full_ward(args)


if __name__ == "__main__":
    main()
