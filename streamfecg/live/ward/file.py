"""Reads a ward file; docs/live.md describes it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamfecg.errors import InputError
from streamfecg.live.config import BedConfig
from streamfecg.pipelines import loader
from streamfecg.sources.spec import from_folder
from streamfecg.toml_files import AMOUNT, COUNT, FLAG, TABLE, TEXT, WHOLE, check_table, list_of, read_toml
from streamfecg.wire import endpoints, schema

FORMAT = 1
MAX_BEDS = 1000

_WARD_KEYS = {
    "workers": COUNT,
    "publish": TEXT,
    "key": TEXT,
    "allow": list_of(str, "a list of paths"),
    "insecure": FLAG,
    "defaults": TABLE,
    "bed": list_of(dict, "written as [[bed]] tables"),
}
_BED_KEYS = {
    **dict.fromkeys(["name", "source", "channels", "reference", "toco", "record", "pipeline"], TEXT),
    **dict.fromkeys(["fs", "scale_uv", "speed", "duration"], AMOUNT),
    **dict.fromkeys(["baud", "block", "fetuses"], COUNT),
    **{"seed": WHOLE, "override_fs": FLAG, "settings": TABLE},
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
    document = read_toml(path, "ward file", FORMAT, _WARD_KEYS)
    try:
        return _ward(document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _ward(document: dict[str, Any], folder: Path) -> WardFile:
    tables = document.get("bed", [])
    if not 1 <= len(tables) <= MAX_BEDS:
        raise InputError(f"there are {len(tables)} [[bed]] tables; there must be from 1 to {MAX_BEDS}")
    defaults = document.get("defaults", {})
    check_table(defaults, _BED_KEYS, "[defaults]: ")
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
    check_table(table, _BED_KEYS)
    fields = defaults | table
    if "name" not in fields or "source" not in fields:
        raise InputError('it needs a name and a source, such as name = "Room 1" and source = "sim"')
    schema.check_bed_name(fields["name"])
    fields["settings"] = _dotted(defaults.get("settings", {})) | _dotted(table.get("settings", {}))
    fields["source"] = from_folder(fields["source"], folder.absolute())
    if "record" in fields:
        fields["record"] = str(folder / fields["record"])
    if fields.get("pipeline", "default") not in loader.names():
        fields["pipeline"] = str(folder / fields["pipeline"])
    bed = BedConfig(**fields)
    loader.load(bed.pipeline, bed.settings, bed.fetuses)
    return bed


def _dotted(settings: dict[str, Any]) -> dict[str, Any]:
    """TOML reads an unquoted fetus.delay_s as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= {f"{key}.{name}": item for name, item in value.items()} if isinstance(value, dict) else {key: value}
    return flat
