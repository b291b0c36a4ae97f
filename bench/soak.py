"""Runs a day of simulated labour through `streamfecg run` at full speed, and looks for anything that wears out.

    python bench/soak.py

A subscriber scores the published fetal beats against the simulator's, hour by hour. It exits with 1 if memory
grows, time drifts, a message is lost, or the last hour is less accurate than the first.
"""

from __future__ import annotations

import argparse
import sys
import time
from array import array
from dataclasses import dataclass, field

import numpy as np
from engines import engine, verdict

from streamfecg.cli.options import count
from streamfecg.graph import Array
from streamfecg.scoring import score
from streamfecg.sources.simulator import Simulator

HOUR_S = 3600
GROWTH_MB = 5.0  # from the end of the first hour
DRIFT_MS = 1.0
F1_LOSS = 0.2


@dataclass
class Soak:
    beats_s: array[float] = field(default_factory=lambda: array("d"))
    memory_mb: list[float] = field(default_factory=list)  # at the start, and at the end of each hour
    wall_s: list[float] = field(default_factory=list)  # likewise
    missed: int = 0
    clock_error_s: float = 0.0  # the worst, of a rate against its count or of a trace against its samples


def run(hours: int, seed: int) -> Soak:
    soak = Soak()
    first_rate_s = None
    samples: dict[str, int] = {}
    with engine("run", "sim", "--seed", seed, "--speed", 1e9, "--quiet") as running:
        for message in running.messages():
            kind = message["kind"]
            if kind == "gap":
                soak.missed += message["missed"]
            elif kind == "beat" and message["heart"] == "fetal":
                soak.beats_s.append(message["time_s"])
            elif kind == "wave":
                before = samples.get(message["name"], 0)
                samples[message["name"]] = before + len(message["uv"])
                soak.clock_error_s = max(soak.clock_error_s, abs(message["time_s"] - before / message["fs"]))
            elif kind == "rate":
                time_s = message["time_s"]
                first_rate_s = time_s if first_rate_s is None else first_rate_s
                soak.clock_error_s = max(soak.clock_error_s, abs(time_s - first_rate_s - message["seq"] / 4))
                if time_s >= HOUR_S * len(soak.wall_s):
                    soak.wall_s.append(time.monotonic())
                    soak.memory_mb.append(running.memory_mb())
                if time_s > HOUR_S * hours + 30:  # the last hour's beats are all in
                    break
    return soak


def true_beats(simulator: Simulator) -> Array:
    """Of the next hour."""
    parts = []
    for _ in range(60):
        simulator.read(round(60 * simulator.fs))
        parts.append(simulator.fetal_s)
    return np.concatenate(parts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hours", type=count, default=24)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    soak = run(args.hours, args.seed)
    simulator, found, scores = Simulator(seed=args.seed), np.array(soak.beats_s), []
    print("hour   beats       F1  offset ms  RR error ms  memory MB  times real time")
    for hour in range(args.hours):
        truth = true_beats(simulator)
        scores.append(scored := score(truth, found[found // HOUR_S == hour]))
        print(
            f"{hour + 1:4}{len(truth):8}{scored.f1:9.2f}{scored.offset_ms:11.2f}{scored.rr_error_ms:13.2f}"
            f"{soak.memory_mb[hour + 1]:11.1f}{HOUR_S / (soak.wall_s[hour + 1] - soak.wall_s[hour]):17.0f}"
        )
    first, last = scores[0], scores[-1]
    growth_mb = max(soak.memory_mb[1:]) - soak.memory_mb[1]
    drift_ms = last.offset_ms - first.offset_ms
    checks = {
        f"Memory grew by {growth_mb:.1f} MB after the first hour (at most {GROWTH_MB:g})": growth_mb <= GROWTH_MB,
        f"Beat times drifted by {drift_ms:.2f} ms (at most {DRIFT_MS:g})": abs(drift_ms) <= DRIFT_MS,
        f"Rates and traces left their sample count by {soak.clock_error_s:g} s": soak.clock_error_s < 1e-6,
        f"F1 went from {first.f1:.2f} to {last.f1:.2f} (at most {F1_LOSS:g} lower)": last.f1 >= first.f1 - F1_LOSS,
        f"{soak.missed} messages were lost": soak.missed == 0,
    }
    for text, met in checks.items():
        print(f"{text}: {verdict(met)}")
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
