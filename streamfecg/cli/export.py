"""`streamfecg export`: writes a recording, its separated fetal ECG and its events as EDF+."""

from __future__ import annotations

import argparse
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from streamfecg.cli.options import add_input_options, add_pipeline_options
from streamfecg.errors import InputError

BLOCK_S = 10
COARSE_STEP_UV = 0.5  # a fetal QRS complex can be as small as 10 uV


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, help="a recording of --record, or any file that `analyze` reads")
    parser.add_argument(
        "--out", type=Path, metavar="FILE.edf", help="default: the recording's name, here; FILE.bdf gives 24 bits"
    )
    add_input_options(parser)
    add_pipeline_options(parser)
    parser.set_defaults(pipeline=None)
    parser.epilog = "Without --pipeline, a recording of --record is analysed with the pipeline that was stored with it."


def main(args: argparse.Namespace) -> int:
    import numpy as np

    from streamfecg.analysis.summary import Summary, describe_uterus
    from streamfecg.formats.ctg import open_recording
    from streamfecg.formats.leads import Choice
    from streamfecg.pipelines.ctg_files import monitor_for
    from streamfecg.recording.edf_export import EdfExport
    from streamfecg.recording.folder import only_header, start_time, stored_pipeline

    path = only_header(args.recording) if args.recording.is_dir() else args.recording
    leads = open_recording(path, Choice.of(args))
    out = args.out or Path(f"{leads.path.stem}.edf")
    if out.suffix.lower() not in (".edf", ".bdf"):
        raise InputError(f"--out must name a file that ends in .edf or .bdf, not {out}")
    if out.exists():
        raise InputError(f"{out} exists and is never overwritten; give another name with --out")
    pipeline = args.pipeline or stored_pipeline(leads.path) or "default"
    monitor = monitor_for(leads, pipeline, dict(args.settings), waves=True)
    summary = Summary(monitor.fetuses == 2)
    print(f"{leads.description}; pipeline: {pipeline}", file=sys.stderr)
    with _scratch_beside(out) as scratch, closing(EdfExport(Path(scratch), leads)) as export:
        for block in leads.blocks(args.block or round(BLOCK_S * leads.fs)):
            export.add(block, events := monitor.push(block))
            summary.add(events)
        export.add(np.empty((0, len(leads.channels))), events := monitor.flush())
        summary.add(events)
        partial = Path(scratch, f"export{out.suffix}")
        step_uv = export.write(partial, start_time(leads.path))
        partial.replace(out)
    for line in describe_uterus(summary.document({}, monitor.time_s)):
        print(line, file=sys.stderr)
    if "fetal" not in monitor.pipeline.waves and not leads.ctg:
        print("This pipeline has no wave named 'fetal', so the file has no separated fetal ECG.", file=sys.stderr)
    if step_uv > COARSE_STEP_UV and out.suffix.lower() == ".edf":
        print(f"16 bits give steps of up to {step_uv:.1f} uV here; --out FILE.bdf has 24 bits.", file=sys.stderr)
    print(f"{out}: {export.signals} signals, {monitor.time_s:.1f} s")
    return 0


def _scratch_beside(out: Path) -> tempfile.TemporaryDirectory[str]:
    """On the same disk, so that the finished file appears at once and an interrupted one never does."""
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(prefix=".export-", dir=out.parent)
    except OSError as error:
        raise InputError(f"cannot write in {out.parent}: {error.strerror}; give another place with --out") from error
