"""How the graph's speed changes with the leads, the rate, the blocks and the length, on one core.

python bench/speed.py
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy is imported

import numpy as np
from page import table
from records import processor

from streamfecg.pipelines.monitor import Monitor
from streamfecg.sources.simulator import simulate


def median_s(work: Callable[[], Any], repeats: int = 3) -> float:
    work()  # loads or compiles the kernels
    spent = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        spent.append(time.perf_counter() - began)
    return float(np.median(spent))


def graph_speed(seconds: float = 120, block_s: float = 8, **simulated: Any) -> float:
    made = simulate(seconds, **simulated)
    block = max(1, round(block_s * made.fs))

    def work() -> None:
        monitor = Monitor(made.fs, made.uv.shape[1])
        for start in range(0, len(made.uv), block):
            monitor.push(made.uv[start : start + block])
        monitor.flush()

    return seconds / median_s(work)


def baseline_speed() -> float:
    """One pass of scipy's fourth-order band-pass over the same samples: about the least that any method does."""
    from scipy.signal import butter, sosfilt

    uv, sections = simulate(600).uv, butter(2, [12, 80], "band", fs=1000, output="sos")
    return 600 / median_s(lambda: sosfilt(sections, uv, axis=0))


def growth() -> None:
    for title, name, values in (
        ("leads", "leads", (1, 2, 4, 8, 16, 32)),
        ("rate, Hz", "fs", (125, 250, 1000, 8000, 48000)),
        ("block, s", "block_s", (0.001, 0.02, 0.1, 1, 8)),
        ("length, s", "seconds", (360, 3600)),
    ):
        speeds = [f"{graph_speed(**{name: value}):.0f}" for value in values]
        print(f"\n{table([title, *values], [['times real time', *speeds]])}", flush=True)


if __name__ == "__main__":
    print(f"{processor()}\nBaseline, one band-pass filter in scipy: {baseline_speed():.0f} times real time")
    growth()
