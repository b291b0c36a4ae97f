"""The default pipeline on records with fetal labels."""

from __future__ import annotations

from itertools import pairwise
from pathlib import Path

import numpy as np
from measuring import figures, run, single_leads, verdicts, with_faults
from page import new_figure, picture, table
from records import Record, f1

from streamfecg.scoring import labelled, match

# F1 and interval error of Varanini et al. 2014 on the same records. They are quoted, not measured here.
PEER = {"cinc2013": ("98.88", "-"), "adfecgdb": ("99.54", "1.4")}
DELAYS_S = (0.25, 0.5, 0.75, 0.93, 1.25, 1.5, 2.0)


def headline(sets: dict[str, list[Record]]) -> str:
    rows: list[list[object]] = []
    worst = []
    for name, records in sets.items():
        for form, chosen in (
            ("", records),
            (", with faults", list(with_faults(records))),
            (", one lead at a time", list(single_leads(records))),
        ):
            results = [run(record) for record in chosen]
            rows.append([f"`{name}`{form}", len(chosen), *(f"{value:.2f}" for value in figures(results))])
            if not form:
                worst += [(f1(result.record.beats_s, result.of()), result.record.name) for result in results]
                if name in PEER:
                    rows.append(
                        ["the offline peer on the same", len(chosen), PEER[name][0], *"---", PEER[name][1], "-"]
                    )
    header = ["recordings", "count", "F1", "worst F1", "right %", "wrong %", "interval error, ms", "delay, s"]
    return f"""## Fetal beats and rate

{table(header, rows)}

The hardest whole records are {", ".join(f"{name} ({value:.1f})" for value, name in sorted(worst)[:4])}. The faults are
200 µV of mains at 50.3 Hz, which beats against any hum of the record's own, and one lead missing for the middle third,
which may be the only one that shows the fetus. A single lead often shows no fetus at all;
the rate is then blank, and its F1 is 0.

The peer is Varanini et al. 2014, a winner of the 2013 challenge, which sees a whole record at once and never abstains.
Its figures are quoted, not produced by this command: on `cinc2013` from the per-record results of Jaeger et al. 2024,
and on `adfecgdb` from a run of its published source under Octave.
"""


def confidence(records: list[Record]) -> str:
    """Single leads are pooled in, since whole records give too few mistakes to count."""
    beats, rates = [], []
    for result in map(run, [*records, *single_leads(records)]):
        truth, found = result.record.beats_s, result.of()
        hit = np.isin(np.arange(len(found)), match(truth, found))
        beats.append(np.c_[result.of(field="confidence"), hit][labelled(truth, found)])
        verdict = verdicts(result)
        rates.append(np.c_[result.shown("quality"), verdict == 1][abs(verdict) == 1])
    rows = []
    for low, high in pairwise((0, 0.5, 0.7, 0.9, 0.99, 1)):
        row: list[object] = [f"{low:g} to {high:g}"]
        for pooled in (np.concatenate(beats), np.concatenate(rates)):
            hits = pooled[(pooled[:, 0] > low) & (pooled[:, 0] <= high), 1]
            row += [len(hits), f"{100 * hits.mean():.2f}" if len(hits) else "-"]
        rows.append(row)
    return f"""## Confidence and quality

A fetal beat's `confidence` estimates the probability that it is real. A rate's `quality` is the mean confidence of
the last six beats; below 0.65 the rate is blank. Whole records and single leads are pooled here.

{table(["confidence or quality", "beats", "precision %", "rates shown", "right %"], rows)}
"""


def delay(records: list[Record], images: Path) -> str:
    rows, scores = [], []
    for delay_s in DELAYS_S:
        mother_s = round(min(0.32, delay_s - 0.12), 3)
        settings = {"fetus.delay_s": delay_s, "mother.delay_s": mother_s}
        result = figures([run(record, settings=settings) for record in records])
        scores.append(result.f1)
        rows.append([delay_s, mother_s, *(f"{value:.2f}" for value in (result.f1, result.wrong, result.delay_s))])
    figure = new_figure()
    axes = figure.add_subplot(xlabel="fetus.delay_s", ylabel="F1")
    axes.plot(DELAYS_S, scores, "o-")
    axes.grid(alpha=0.3)
    return f"""## Delay

`fetus.delay_s` is the time from a beat to its event while the heart is tracked; the default is 0.93 s. Under 0.44 s
`mother.delay_s` must shrink too, and part of her QRS then stays in the signal. Beats that are held back in doubt
come later than the setting.

{table(["`fetus.delay_s`", "`mother.delay_s`", "F1", "wrong %", "delay, s"], rows)}

{picture(figure, images, "delay", "F1 against the decision delay")}
"""
