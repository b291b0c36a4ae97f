"""Times the streamfecg that is on PYTHONPATH, of any release, for `targets.py`.

Each line of input is a task in JSON: a `path`, and either `block_s` for the graph alone, or `out` for the command
`analyze` with no report. Each line of output is that task's speed, in times real time.
"""

from __future__ import annotations

import contextlib
import io
import json
import os
import sys
import time
from functools import cache

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy is imported

import numpy as np

from streamfecg import Monitor
from streamfecg.cli import main
from streamfecg.formats.leads import open_leads


@cache
def signal(path: str) -> tuple[float, np.ndarray]:
    leads = open_leads(path, None, "none")
    return leads.fs, np.concatenate(list(leads.blocks(100_000)))


def speed(path: str, block_s: float = 0.0, out: str = "") -> float:
    fs, uv = signal(path)
    began = time.perf_counter()
    if out:
        with contextlib.redirect_stdout(io.StringIO()):
            if main(["analyze", path, "--out", out, "--no-report"]):
                sys.exit(2)
    else:
        monitor, block = Monitor(fs, uv.shape[1]), round(block_s * fs)
        for start in range(0, len(uv), block):
            monitor.push(uv[start : start + block])
    return len(uv) / fs / (time.perf_counter() - began)


if __name__ == "__main__":
    for line in sys.stdin:
        print(speed(**json.loads(line)), flush=True)
