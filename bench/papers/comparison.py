"""Every shipped pipeline on the labelled records and on DaISy."""

from __future__ import annotations

from pathlib import Path

import daisy
import numpy as np
from engine import labelled, run
from page import table
from records import f1

from streamfecg.errors import InputError
from streamfecg.pipelines import loader

THORACIC_LEAD = 7  # channel 8


def section(data: Path, images: Path) -> str:
    record = daisy.load(data)
    truth_s = daisy.fetal_beats(record)
    records = labelled(data)
    rows = []
    for name in loader.names():
        # This run also compiles the kernels, so that the cost below is without that.
        found_s = run(name, daisy.FS, record[:, [0, 1, 2, 3, 4, THORACIC_LEAD]], reference=[5]).times_s()
        hits = daisy.hits(truth_s, found_s)
        rows.append([f"`{name}`", *_scores(name, data), hits, len(found_s) - hits])
    header = ["pipeline", "mean F1", "median F1", "worst F1", "times real time", "DaISy: found", "DaISy: false"]
    return f"""## The pipelines

[F1](accuracy.md) and speed are for the {len(records)} labelled records of `cinc2013` and `adfecgdb`, which have four
abdominal leads at 1 kHz. DaISy, the record that two of the papers use, is run on five abdominal leads and one thoracic.
It has no labels, so its {len(truth_s)} fetal beats are model-labelled: they are the peaks that FastICA finds in all
eight leads.

{table(header, rows)}
"""


def _scores(pipeline: str, data: Path) -> list[str]:
    scores, cpu_s, signal_s = [], 0.0, 0.0
    for _, fs, uv, beats_s in labelled(data):
        try:
            result = run(pipeline, fs, uv)
        except InputError as error:
            if "needs a thoracic reference" not in str(error):
                raise
            return ["needs a thoracic lead", "-", "-", "-"]
        scores.append(f1(beats_s, result.times_s()))
        cpu_s += result.cpu_s
        signal_s += len(uv) / fs
    return [f"{np.mean(scores):.1f}", f"{np.median(scores):.1f}", f"{min(scores):.1f}", f"{signal_s / cpu_s:.0f}"]
