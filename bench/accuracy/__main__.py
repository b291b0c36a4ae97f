"""Regenerates docs/accuracy.md and its plots: python bench/accuracy [FOLDER...]

A folder holds NAME.hea with NAME.fqrs, or NAME.edf with NAME.edf.qrs, as fetal labels.
"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

OPENING = """# Accuracy

How well the default pipeline finds beats and rates. [CTG accuracy](ctg-accuracy.md) covers findings and contractions.

**The engine was tuned on [these public recordings](#the-recordings)** unless a row says otherwise, so expect less on
new ones. `python bench/accuracy` writes this page, and `python bench/accuracy FOLDER... --out DIR` scores labelled
records of your own.

| figure | meaning, as a mean over the recordings |
| --- | --- |
| F1 | Falls from 100 with each missed or false beat, from the first sample on. A beat must be within 50 ms of its \
label. Stretches without labels do not count |
| right, wrong | The share of the time, after the first 10 s, that the rate shown is or is not within 10 % of a true \
rate of the last 4 s. For the rest it is blank |
| false rate | The share of the time that a fetal rate is shown when there has been no fetal heart for 5 s |
| interval error | The mean error of the beat intervals. Here the median over the recordings is given |
| delay | The time from a beat to its event: the 95th percentile of all beats after the first 10 s |
"""

RECORDINGS = """## The recordings

Put them in one folder, under these names, and set `STREAMFECG_DATA` to it. Tests that need them skip without it.
All but DaISy and FHRMA come from PhysioNet, and the labels are their publishers'. Fifteen `cinc2013` records
are cut from `adfecgdb`, so those two sets are not independent.

| folder | source | used |
| --- | --- | --- |
| `cinc2013` | `challenge-2013`, set A (Silva et al. 2013) | a01 to a50; a33, a38 and a47 are skipped for bad labels |
| `adfecgdb` | `adfecgdb` (Jezewski et al. 2012) | all five; the scalp lead is never an input |
| `nifecgdb` | `nifecgdb` | ecgca300, 445, 900 and 997 |
| `nifeadb` | `nifeadb` (Behar et al. 2019) | ARR_07 |
| `ninfea` | `ninfea` (Sulas et al. 2021) | record 9 |
| `mitdb` | `mitdb` (Moody and Mark) | 100, 106, 119, 200, 209, 213, 221 and 233 |
| `adults` | `mitdb` | 101, 102, 104, 109, 201, 202, 207, 219, 222 and 223 |
| `field` | `challenge-2013`, set B, and `nifecgdb` | b19, b21, b27, b32, b33, b34 and ecgca868: difficult pregnancies |
| `pregnancies` | the same two | 54 more of set B, and ecgca192, 410, 473 and 876 |
| `early` | `ninfea` | records 8, 12, 22, 29, 35, 40, 49 and 54, from weeks 21 to 27 |
| `emgdb` | `emgdb` | all three |
| `nstdb` | `nstdb` (Moody et al. 1984) | `bw`, `em` and `ma` |
| `ctu-uhb` | `ctu-uhb-ctgdb` (Chudacek et al. 2014) | 1001, 1002, 1004 and 2001 |
| `fhrma` | FHRMA (Boudet et al. 2019) | 43 labours as WFDB, with the experts' labels from a third party's copy |
| `tpehgt` | `tpehgt` (Jager et al. 2018) | 21 women |
| `ehgdb` | `ehgdb` (Alexandersson et al. 2015) | one labour of ice001 |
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
