"""Regenerates docs/papers.md and its plots: python bench/papers"""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import time
from pathlib import Path

SECTIONS = ("comparison", "blumensath", "zgallai", "jafari", "sarfraz", "tome")
FOLDERS = ("adfecgdb", "cinc2013", "daisy", "mitdb", "nifecgdb", "nstdb")
OPENING = """# The five papers

The engine's methods come from five papers. This page compares the pipelines built from them, and then tests each
paper's claims. The methods are described under [adaptive nodes](adaptive-nodes.md) and
[separation nodes](separation-nodes.md), and each class's docstring lists its departures from its paper.

`python bench/papers` writes this page, verdicts included. It needs the `test` extra and the
[public recordings](accuracy.md#the-recordings), on which the engine was also tuned. Speeds are for one core of this
processor: {processor}.
"""


def main() -> int:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy is imported: idle threads would count as CPU time
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    from records import DATA, ROOT, processor

    parser = argparse.ArgumentParser(prog="python bench/papers", description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of recordings")
    parser.add_argument("--out", type=Path, default=ROOT / "docs", help="where papers.md and images/ go")
    options = parser.parse_args()
    if missing := [name for name in FOLDERS if not (options.data / name).is_dir()]:
        parser.error(f"{options.data} lacks {', '.join(missing)}: get them as docs/accuracy.md describes")

    images = options.out / "images"
    images.mkdir(parents=True, exist_ok=True)
    parts = [OPENING.format(processor=processor())]
    for name in SECTIONS:
        began = time.process_time()
        parts.append(importlib.import_module(name).section(options.data, images))
        print(f"{name}: {time.process_time() - began:.0f} s", file=sys.stderr)
    (options.out / "papers.md").write_text("\n\n".join(part.strip() for part in parts) + "\n", encoding="utf-8")
    print(f"wrote {options.out / 'papers.md'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
