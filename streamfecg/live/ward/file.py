"""Reads a ward file; docs/live.md describes it."""

from __future__ import annotations

import math
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamfecg.decoding import read_text
from streamfecg.errors import InputError
from streamfecg.live.config import BedConfig
from streamfecg.pipelines import loader
from streamfecg.sources.spec import DEVICES
from streamfecg.wire import endpoints, schema

FORMAT = 1
MAX_BEDS = 1000
MAX_BYTES = 1_000_000

_TEXT, _FLAG, _COUNT, _AMOUNT = "text in quotes", "true or false", "a positive whole number", "a positive number"
_WHOLE, _TABLE, _PATHS, _TABLES = "a whole number", "a table", "a list of paths", "written as [[bed]] tables"
_ACCEPTS = {
    _TEXT: lambda value: isinstance(value, str),
    _FLAG: lambda value: isinstance(value, bool),
    _WHOLE: lambda value: type(value) is int and value >= 0,
    _COUNT: lambda value: type(value) is int and value > 0,
    _AMOUNT: lambda value: type(value) in (int, float) and 0 < value < math.inf,
    _TABLE: lambda value: isinstance(value, dict),
    _PATHS: lambda value: isinstance(value, list) and all(isinstance(item, str) for item in value),
    _TABLES: lambda value: isinstance(value, list) and all(isinstance(item, dict) for item in value),
}
_WARD_KEYS = {
    **dict.fromkeys(["format", "workers"], _COUNT),
    **dict.fromkeys(["publish", "key"], _TEXT),
    **{"allow": _PATHS, "insecure": _FLAG, "defaults": _TABLE, "bed": _TABLES},
}
_BED_KEYS = {
    **dict.fromkeys(["name", "source", "channels", "reference", "record", "pipeline"], _TEXT),
    **dict.fromkeys(["fs", "scale_uv", "speed", "duration"], _AMOUNT),
    **dict.fromkeys(["baud", "block"], _COUNT),
    **{"seed": _WHOLE, "override_fs": _FLAG, "settings": _TABLE},
}


@dataclass(frozen=True)
class WardFile:
    beds: list[BedConfig]
    publish: str
    workers: int | None
    key: Path | None
    allow: list[Path]
    insecure: bool


def read_ward(path: Path) -> WardFile:
    """Paths in the file count from its own folder."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: a ward file has at most {MAX_BYTES} bytes")
        text = read_text(path)
    except OSError as error:
        raise InputError(f"cannot read the ward file {path}: {error.strerror}") from error
    try:
        return _ward(tomllib.loads(text), path.parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _ward(document: dict[str, Any], folder: Path) -> WardFile:
    _check(document, _WARD_KEYS)
    if document.get("format", FORMAT) != FORMAT:
        raise InputError(f"format {document['format']} needs another release; this one reads {FORMAT}")
    tables = document.get("bed", [])
    if not 1 <= len(tables) <= MAX_BEDS:
        raise InputError(f"there are {len(tables)} [[bed]] tables; there must be from 1 to {MAX_BEDS}")
    defaults = document.get("defaults", {})
    _check(defaults, _BED_KEYS)
    beds: dict[str, BedConfig] = {}
    for number, table in enumerate(tables, 1):
        try:
            bed = _bed(defaults, table, folder)
            if bed.name in beds:
                raise InputError(f"another bed is named {bed.name!r} too")
        except InputError as error:
            raise InputError(f"bed {number}: {error}") from error
        beds[bed.name] = bed
    return WardFile(
        list(beds.values()),
        document.get("publish", endpoints.DEFAULT),
        document.get("workers"),
        folder / document["key"] if "key" in document else None,
        [folder / name for name in document.get("allow", [])],
        document.get("insecure", False),
    )


def _bed(defaults: dict[str, Any], table: dict[str, Any], folder: Path) -> BedConfig:
    _check(table, _BED_KEYS)
    fields = defaults | table
    if "name" not in fields or "source" not in fields:
        raise InputError('it needs a name and a source, such as name = "Room 1" and source = "sim"')
    schema.check_bed_name(fields["name"])
    fields["settings"] = _dotted(defaults.get("settings", {})) | _dotted(table.get("settings", {}))
    if fields["source"] != "sim" and not fields["source"].startswith(tuple(f"{kind}:" for kind in DEVICES)):
        fields["source"] = str(folder.absolute() / fields["source"])
    if "record" in fields:
        fields["record"] = str(folder / fields["record"])
    if fields.get("pipeline", "default") not in loader.names():
        fields["pipeline"] = str(folder / fields["pipeline"])
    bed = BedConfig(**fields)
    loader.load(bed.pipeline, bed.settings)
    return bed


def _dotted(settings: dict[str, Any]) -> dict[str, Any]:
    """TOML reads an unquoted fetus.delay_s as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= {f"{key}.{name}": item for name, item in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def _check(table: dict[str, Any], keys: dict[str, str]) -> None:
    for key, value in table.items():
        if key not in keys:
            raise InputError(f"unknown key {key!r}; the keys are: {', '.join(keys)}")
        if not _ACCEPTS[keys[key]](value):
            raise InputError(f"{key} must be {keys[key]}, not {value!r}")
