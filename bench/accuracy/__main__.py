"""Regenerates docs/accuracy.md and its plots: python bench/accuracy [FOLDER...]

A folder holds NAME.hea with NAME.fqrs, or NAME.edf with NAME.edf.qrs, as fetal labels.
"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

OPENING = """# Accuracy

`python bench/accuracy` writes this page in about 15 minutes; `python bench/accuracy FOLDER... --out DIR` scores
your own labelled records. Unless a row says that its data was not fitted on, these are **development figures**: the
engine's constants and weights were chosen on the public recordings below, and fifteen `cinc2013` records are cut from
`adfecgdb`. Expect less on new recordings.

| figure | meaning, as a mean over the recordings |
| --- | --- |
| F1 | Beats matched one to one within 50 ms, start-up included. Detections where there are no labels do not count. |
| right, wrong | The share of the time after 10 s that the rate shown is, or is not, within 10 % of a true rate of \
the last 4 s. The rest is blank. |
| interval error | The mean absolute error of beat intervals; the median over the recordings. |
| delay | From a beat to its event, 95th percentile, after 10 s. |
| false rate | The share of the time that a rate is shown with no fetal heart, from 5 s after it is gone. |
"""

RECORDINGS = """## The recordings

Put them in one folder, under these names, and set `STREAMFECG_DATA` to it. Tests that need them skip without it.
All but DaISy come from PhysioNet, and the labels are their publishers'.

| folder | source | used |
| --- | --- | --- |
| `cinc2013` | `challenge-2013`, set A (Silva et al. 2013) | a01 to a50, less a33, a38 and a47 with unsound labels |
| `adfecgdb` | `adfecgdb` (Jezewski et al. 2012) | all five; the scalp lead is never an input |
| `nifecgdb` | `nifecgdb` | ecgca300, 445, 900 and 997 |
| `nifeadb` | `nifeadb` (Behar et al. 2019) | ARR_07 |
| `ninfea` | `ninfea` (Sulas et al. 2021) | record 9 |
| `mitdb` | `mitdb` (Moody and Mark) | 100, 106, 119, 200, 209, 213, 221 and 233 |
| `adults` | `mitdb` | 101, 102, 104, 109, 201, 202, 207, 219, 222 and 223 |
| `field` | `challenge-2013`, set B, and `nifecgdb` | b19, b21, b27, b32, b33, b34 and ecgca868: difficult pregnancies |
| `nstdb` | `nstdb` (Moody et al. 1984) | `bw`, `em` and `ma` |
| `ctu-uhb` | `ctu-uhb-ctgdb` (Chudacek et al. 2014) | 1001, 1002, 1004 and 2001 |
| `daisy` | DaISy, KU Leuven (De Lathauwer) | `foetal_ecg.dat` |
"""


def main() -> int:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    bench = Path(__file__).resolve().parents[1]
    sys.path[1:1] = [str(bench), str(bench / "presence")]
    import trace

    import ablation
    import held_out
    import labelled
    import unlabelled
    from records import DATA, ROOT, labelled_records

    parser = argparse.ArgumentParser(prog="python bench/accuracy", description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, default=[DATA / "cinc2013", DATA / "adfecgdb"])
    parser.add_argument("--out", type=Path, default=ROOT / "docs", help="where accuracy.md and images/ go")
    options = parser.parse_args()
    sets = {folder.resolve().name: list(labelled_records(folder)) for folder in options.folders}
    for folder in options.folders:
        if not sets[folder.resolve().name]:
            parser.error(f"{folder} holds no labelled records; docs/accuracy.md lists public ones")
    records = [record for found in sets.values() for record in found]
    images = options.out / "images"
    images.mkdir(parents=True, exist_ok=True)
    pooled: list = []
    parts = [
        OPENING,
        labelled.headline(sets, pooled),
        unlabelled.no_fetus(DATA),
        held_out.section(),
        labelled.confidence(pooled),
        labelled.delay(records),
        ablation.section(records),
        trace.section(DATA),
        unlabelled.mother(DATA),
        unlabelled.coverage(DATA, images),
        RECORDINGS,
    ]
    page = options.out / "accuracy.md"
    page.write_text("\n\n".join(part.strip() for part in parts if part) + "\n", encoding="utf-8")
    print(f"wrote {page}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
