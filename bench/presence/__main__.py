"""Fits the models that tell hearts from interference: python bench/presence

Run it after any change to the cues or to a node before the detectors. It starts from plain rules, so it needs no
earlier fit. It needs the public recordings of docs/accuracy.md and the extra `train`, and takes about half an hour on
two cores. `python bench/accuracy` then measures the result.
"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

SCENES = (500, 2000, 4000, 6000, 8000)


def main() -> int:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    from records import DATA
    from rounds import rounds
    from storing import store

    from streamfecg.nodes.sparse.judge.trees import STORED

    parser = argparse.ArgumentParser(prog="python bench/presence", description=__doc__)
    parser.add_argument("--scenes", type=int, nargs="+", default=SCENES, help="the fresh scenes of each round")
    parser.add_argument("--out", type=Path, default=STORED, help="by default the engine's own file")
    options = parser.parse_args()
    if not DATA.is_dir():
        parser.error(f"there are no recordings in {DATA}: set STREAMFECG_DATA to their folder")
    for number, done in enumerate(rounds(options.scenes), 1):
        print(
            f"round {number}: {100 * done.fooled_share:.1f} % of fresh impostors fooled the judge before it", flush=True
        )
    store(done.models, options.out)
    print(f"wrote {options.out}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
