"""The files of a live recording, and what is kept beside its samples. docs/recording.md describes them."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import re
import unicodedata
from datetime import datetime
from pathlib import Path
from typing import Any

import tomli_w

from streamfecg import __version__
from streamfecg.decoding import read_text
from streamfecg.errors import InputError
from streamfecg.pipelines import loader
from streamfecg.pipelines.registry import BUILT_IN

SIGNATURE = "streamfecg recording, format 1"
PIPELINE_FILE = "pipeline.toml"
_STARTED = re.compile(r"^# started: (\S+)", re.MULTILINE)
_BED = re.compile(r"^# bed: (.*)", re.MULTILINE)


def results_folder(header: Path) -> Path:
    """Where the pipeline and the live results are. `analyze` never chooses this name for the record's results."""
    return header.with_name(f"{header.stem}-live")


def header_of(folder: Path) -> Path | None:
    """The recording whose live results these are, if it is beside them."""
    header = folder.parent / f"{folder.name.removesuffix('-live')}.hea"
    return header if results_folder(header) == folder and header.is_file() else None


def reserve(folder: Path, bed: str, started: datetime) -> Path:
    """A stem that no file uses. Making its results folder claims it, also against another process."""
    plain = unicodedata.normalize("NFKD", bed).encode("ascii", "ignore").decode()  # all that WFDB allows in a name
    name = "-".join(re.findall(r"\w+", plain))[:24] or "bed"
    folder.mkdir(parents=True, exist_ok=True)
    for attempt in itertools.count(1):
        stem = folder / f"{name}_{started:%Y%m%d-%H%M%S}{f'_{attempt}' if attempt > 1 else ''}"
        if not any(stem.with_suffix(suffix).exists() for suffix in (".hea", ".dat")):
            with contextlib.suppress(FileExistsError):
                results_folder(stem).mkdir()
                break
    return stem


def header_comments(bed: str, started: datetime, fetuses: int, toco_column: int | None) -> list[str]:
    comments = [SIGNATURE, f"started: {started.isoformat(timespec='seconds')}", f"bed: {bed}"]
    if fetuses > 1:
        comments.append(f"fetuses: {fetuses}")
    if toco_column is not None:
        comments.append(f"toco: {toco_column + 1}")
    return comments


def store_pipeline(header: Path, pipeline: loader.Pipeline) -> None:
    """Writes a pipeline file that stands alone and states every setting, so that later defaults do not matter."""
    nodes: dict[str, dict[str, Any]] = {}
    for name, wiring in pipeline.single_wirings().items():
        settings = dataclasses.asdict(wiring.node.settings)
        plain = {key: value for key, value in settings.items() if isinstance(value, int | float | str | tuple)}
        nodes[name] = pipeline.nodes[name] | plain
    document = {"format": loader.FORMAT, "description": pipeline.description, "nodes": nodes, "waves": pipeline.waves}
    text = f"# The pipeline {pipeline.name!r}, as streamfecg {__version__} ran it.\n{tomli_w.dumps(document)}"
    (results_folder(header) / PIPELINE_FILE).write_text(text, encoding="utf-8")


def stored_pipeline(header: Path) -> Path | None:
    """The pipeline file beside a recording. Opening a recording from someone else must not run their code."""
    path = results_folder(header) / PIPELINE_FILE
    if not path.is_file():
        return None
    if own := {table["type"] for table in loader.load(path).nodes.values()} - set(BUILT_IN):
        raise InputError(f"{path} runs the Python code {min(own)}; if you trust it, name that file with --pipeline")
    return path


def start_time(header: Path) -> datetime | None:
    """The local time at which a recording of ours began; None for any other file."""
    if header.suffix == ".hea" and (stated := _STARTED.search(read_text(header))):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(stated[1])
    return None


def recorded_bed(header: Path) -> str | None:
    stated = _BED.search(read_text(header)) if header.suffix == ".hea" else None
    return stated[1].strip() if stated else None


def only_header(folder: Path) -> Path:
    """The recording in a folder that was given to --record."""
    headers = sorted(folder.glob("*.hea"))
    if len(headers) != 1:
        raise InputError(f"{folder} holds {len(headers)} WFDB records; name the recording to export")
    return headers[0]
