"""The default graph with each part taken out, and with each node of `cascade` put in."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
from measuring import Run, false_rate, figures, run, share, single_leads, verdicts, with_faults
from page import table
from records import Record
from unlabelled import simulated_without_fetus

WORTH = 0.1  # points of F1
_CANCELLER = """
[nodes.extra]
type = "{}"
inputs = {{ leads = "mother.residual", reference = "mother.ecg" }}
paired = true
adapt_s = {}
[nodes.fetus]
inputs.leads = "extra.residual"
"""
WITHOUT = {
    "`condition`: no mains canceller": "[nodes.condition]\nmains = false",
    "`condition`: no masking of lost leads": "nodes.fetus.inputs.usable = []\nnodes.mother.inputs.usable = []",
    "`mother`: not cancelled": '[nodes.fetus.inputs]\nleads = "condition.narrow"',
    "`mother`: templates only, no shapes fitted": "[nodes.mother]\nfit_shapes = false",
    "`fetus`: not told her beats": "[nodes.fetus.inputs]\nmaternal = []",
    "`fetus`: no rhythm prior": "[nodes.fetus]\nrhythm_prior = false",
}
WITH = {
    "the ANC bank": _CANCELLER.format("anc", 2.0),
    "Volterra LMF": _CANCELLER.format("volterra-canceller", 2.0),
    "KF-NGA": '[nodes.extra]\ntype = "kf-nga"\ninputs.leads = "mother.residual"\n'
    '[nodes.fetus]\ninputs.sources = "extra.sources"',
}


def section(records: list[Record]) -> str:
    sets = (records, list(with_faults(records)), list(single_leads(records[::4])))
    absent = simulated_without_fetus()

    def measure(change: str) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "changed.toml")
            path.write_text(f'extends = "default"\n{change}\n')
            whole, faulty, single = (figures([run(record, pipeline=path) for record in each]) for each in sets)
            false = float(np.mean([false_rate(run(record, pipeline=path)) for record in absent]))
        return [whole.f1, faulty.f1, single.f1, whole.wrong, false]

    default = measure("")
    taken_out = {name: measure(change) for name, change in WITHOUT.items()}
    put_in = {name: measure(change) for name, change in WITH.items()}
    measured = {"**default**": default, **taken_out, **{f"with {name}": row for name, row in put_in.items()}}
    rows = [[name, *(f"{value:.2f}" for value in row)] for name, row in measured.items()]
    gains = [
        f"- {name[0].upper()}{name[1:]} changes F1 by {round(row[0] - default[0], 2) + 0:+.2f}: "
        + ("worth another look." if row[0] - default[0] >= WORTH else "it does not earn a place.")
        for name, row in put_in.items()
    ]
    naive = np.mean([share(verdicts(result, _last_interval_bpm(result)), -1) for result in map(run, records)])
    header = ["graph", "F1", "F1 with faults", "F1, one lead", "wrong %", "false rate %"]
    verdict_lines = "\n".join(gains)
    return f"""## What each node is worth

All labelled records; single leads from every fourth; the false rate on the simulator's recordings with no fetus.

{table(header, rows)}

Without `rate`, showing the last interval as it is, the rate is wrong {naive:.2f} % of the time. The `ctg`, `alarms`,
`morphology` and `hrv` nodes only read the beats and cannot change these figures.

The two cancellers are tried on the maternal residual, against her reconstructed ECG, and KF-NGA's outputs propose
trains. A node has to add {WORTH} to the first column to join the default graph; the next two swing by half a point
when one marginal record is found a little sooner. These three are in `cascade` and not in `default`:

{verdict_lines}
"""


def _last_interval_bpm(result: Run) -> np.ndarray:
    known = np.searchsorted(result.of(field="emitted_s"), result.shown("time_s"), side="right")
    return np.concatenate([[np.nan, np.nan], 60 / np.diff(result.of())])[known]
