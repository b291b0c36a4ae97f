"""Fits the fetal detector's explanations: python bench/presence [--rounds N] [--cache FOLDER]

Each round runs the detector over the corpus with the weights as they are, and rewrites them from its judgements on the
scenes that are not held out. The trains that it meets depend on the weights, so run two rounds after a change to the
detector. A round takes about ten minutes on two cores. `python bench/accuracy` then measures the result.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import tempfile
from functools import partial
from pathlib import Path


def main() -> int:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    from learning import learn
    from replay import replay
    from scenes import FITTED_SCENES

    parser = argparse.ArgumentParser(prog="python bench/presence", description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--scenes", type=int, default=FITTED_SCENES, help="fewer give a quicker, poorer fit")
    parser.add_argument("--cache", type=Path, help="keeps the detector's inputs; empty it when an earlier node changes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.cache or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for done in range(options.rounds):
            with multiprocessing.get_context("spawn").Pool() as pool:  # new processes read the new weights
                learn(pool.map(partial(replay, folder=folder), range(options.scenes), 8))
            print(f"round {done + 1}: the weights are rewritten")
    return 0


if __name__ == "__main__":
    sys.exit(main())
