"""The default pipeline on records with fetal labels."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from measuring import Run, figures, run_all, single_leads, verdicts, with_faults
from page import table
from records import Record, f1

from streamfecg.nodes.sparse.fetal import FetalDetector
from streamfecg.scoring import labelled, match

# F1 and interval error of Varanini et al. 2014 on the same records. They are quoted, not measured here.
PEER = {"cinc2013": ("98.88", "-"), "adfecgdb": ("99.54", "1.4")}
DELAYS_S = (0.25, 0.5, 0.93, 1.5)


def headline(sets: dict[str, list[Record]], pooled: list[Run]) -> str:
    """Adds the runs of the whole records and of their single leads to `pooled`."""
    rows: list[list[object]] = []
    worst = []
    for name, records in sets.items():
        for form, chosen in (
            ("", records),
            (", with faults", list(with_faults(records))),
            (", one lead at a time", list(single_leads(records))),
        ):
            results = run_all(chosen)
            pooled += results if "faults" not in form else []
            rows.append([f"`{name}`{form}", len(chosen), *(f"{value:.2f}" for value in figures(results))])
            if not form:
                worst += [(f1(result.record.beats_s, result.of()), result.record.name) for result in results]
                if name in PEER:
                    rows.append([f"`{name}`, Varanini et al.", len(chosen), PEER[name][0], *"---", PEER[name][1], "-"])
    header = ["recordings", "count", "F1", "worst F1", "right %", "wrong %", "interval error, ms", "delay, s"]
    return f"""## Fetal beats and rate

{table(header, rows)}

The lowest F1s of whole records are {", ".join(f"{name} ({value:.1f})" for value, name in sorted(worst)[:4])}.

*With faults* adds 200 µV of hum at 50.3 Hz, and removes one lead for the middle third. A record scores 0 if the fetus
is never found, as can happen on a lead that does not show it.

Varanini et al. 2014 is a winner of the 2013 challenge. It sees a whole record at once, and never goes blank. Its
figures are quoted, not measured by this command: for `cinc2013` from Jaeger et al. 2024, and for `adfecgdb` from a run
of its published source under Octave.
"""


def confidence(results: list[Run]) -> str:
    """Single leads are pooled in, since whole records give too few mistakes to count."""
    beats, rates = [], []
    for result in results:
        truth, found = result.record.beats_s, result.of()
        hit = np.isin(np.arange(len(found)), match(truth, found))
        beats.append(np.c_[result.of(field="confidence"), hit][labelled(truth, found)])
        verdict = verdicts(result)
        rates.append(np.c_[result.shown("quality"), verdict == 1][abs(verdict) == 1])
    rows = []
    for low, high in pairwise((0.5, 0.7, 0.9, 0.97, 0.99, 0.997, 1)):
        row: list[object] = [f"{low:g} to {high:g}"]
        for pooled in (np.concatenate(beats), np.concatenate(rates)):
            inside = pooled[(pooled[:, 0] > low) & (pooled[:, 0] <= high)]
            row += [len(inside), *(f"{100 * values.mean():.1f}" if len(values) else "-" for values in inside.T)]
        rows.append(row)
    header = ["range", "beats", "mean confidence, %", "real beats, %", "rates", "mean quality, %", "right rates, %"]
    return f"""## Confidence and quality

A fetal beat's `confidence` is meant to be the probability that it is real, and a rate's `quality` the probability that
it is right. This compares them with what happened, on whole records and single leads together. A beat under 0.5 is
not sent.

{table(header, rows)}
"""


def delay(records: list[Record]) -> str:
    rows = []
    for delay_s in DELAYS_S:
        mother_s = round(min(0.32, delay_s - 0.12), 3)
        settings = {"fetus.delay_s": delay_s, "mother.delay_s": mother_s}
        result = figures(run_all(records, settings=settings))
        rows.append([delay_s, mother_s, *(f"{value:.2f}" for value in (result.f1, result.wrong, result.delay_s))])
    return f"""## Delay

The setting `fetus.delay_s` trades accuracy for speed; its default is {FetalDetector().settings.delay_s:g} s.
Under 0.44 s, `mother.delay_s` must be shortened too, which leaves part of her QRS in the signal.
The measured delay can exceed the setting, because doubtful beats are held back.

{table(["`fetus.delay_s`", "`mother.delay_s`", "F1", "wrong %", "delay, s"], rows)}
"""
