"""The default graph with each part taken out."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path

import held_out
from measuring import figures, run_all
from page import table
from records import DATA, Record
from scenes import scene

ADAPTIVE = {
    "**default**": "",
    "no Volterra LMF": 'nodes.narrow_anc.inputs.leads = "mother.residual"',
    "no ANC bank": 'nodes.narrow_nga.inputs.leads = "narrow_volterra.residual"\n'
    'nodes.fetus.inputs.leads = "narrow_volterra.residual"',
    "no KF-NGA": "nodes.fetus.inputs.sources = []",
    "none of those three, as in `lean`": 'nodes.fetus.inputs = { leads = "mother.residual", sources = [] }',
}
OTHERS = {
    "`condition`: no mains canceller": "[nodes.condition]\nmains = false",
    "`mother`: templates only, no shapes fitted": "[nodes.mother]\nfit_shapes = false",
    "`fetus`: no rhythm prior": "[nodes.fetus]\nrhythm_prior = false",
}
FAINT_SCENES, THORACIC_SCENES = 24, 20


@contextmanager
def changed(change: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "changed.toml")
        path.write_text(f'extends = "default"\n{change}\n')
        yield path


def section(records: list[Record]) -> str:
    if not DATA.is_dir():
        return ""
    faint = held_out.orders("faint", FAINT_SCENES // 2) + held_out.orders("transplant", FAINT_SCENES // 2)
    troubled = zip(*(held_out.orders(family, 500) for family in ("beside an impostor", "rhythm")), strict=True)
    chest = list(islice((order for order in chain(*troubled) if scene(*order).thoracic), THORACIC_SCENES))
    rows = []
    for name, change in (ADAPTIVE | OTHERS).items():
        with changed(change) as path:
            row = [name, f"{figures(run_all(records, pipeline=path)).f1:.2f}"]
            for orders, thoracic in ((faint, True), (chest, False), (chest, True)):
                found = held_out.outcomes(orders, pipeline=path, thoracic=thoracic) if name in ADAPTIVE else []
                row += [held_out.mean(found, "f1"), held_out.mean(found, "right")]
        rows.append(row)
    scenes = ("faint", "hard", "hard with thoracic leads")
    header = ["graph", "labelled records: F1", *(f"{kind}: {name}" for kind in scenes for name in ("F1", "right %"))]
    return f"""## What each node is worth

Each row takes one part out of the default pipeline. *Faint* is {FAINT_SCENES} scenes with a faint fetus. *Hard* is
{THORACIC_SCENES} scenes with interference or an unusual rhythm, run without and with their thoracic leads.
One scene can move a figure by {100 / THORACIC_SCENES:g} points, so smaller differences say little.

{table(header, rows)}
"""
