"""Reads the TOML files that users write, and checks their tables against the keys that they may have."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from streamfecg.decoding import read_text
from streamfecg.errors import InputError

MAX_BYTES = 1_000_000


class Expected(NamedTuple):
    """What a key's value must be."""

    wording: str  # completes "KEY must be ..."
    accepts: Callable[[Any], bool]


def list_of(kind: type, wording: str) -> Expected:
    return Expected(wording, lambda value: isinstance(value, list) and all(isinstance(item, kind) for item in value))


TEXT = Expected("text in quotes", lambda value: isinstance(value, str))
FLAG = Expected("true or false", lambda value: isinstance(value, bool))
WHOLE = Expected("a whole number", lambda value: type(value) is int and value >= 0)
COUNT = Expected("a positive whole number", lambda value: type(value) is int and value > 0)
AMOUNT = Expected("a positive number", lambda value: type(value) in (int, float) and 0 < value < math.inf)
TABLE = Expected("a table", lambda value: isinstance(value, dict))


def read_toml(path: Path, what: str, file_format: int, keys: Mapping[str, Expected]) -> dict[str, Any]:
    """The checked top level of a file, which may also state its `format`. `what` is such as "ward file"."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: a {what} has at most {MAX_BYTES} bytes")
        document = tomllib.loads(read_text(path))
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    except RecursionError as error:
        raise InputError(f"{path}: its lists or tables are nested too deeply") from error
    stated = document.get("format", file_format)
    if COUNT.accepts(stated) and stated != file_format:  # first, because another format has other keys
        raise InputError(f"{path}: format {stated} needs another release; this one reads {file_format}")
    check_table(document, {"format": COUNT, **keys}, f"{path}: ")
    return document


def check_table(table: Mapping[str, Any], keys: Mapping[str, Expected], where: str = "") -> None:
    """Refuses an unknown key or a wrong value, with a message that begins with `where`."""
    for key, value in table.items():
        if key not in keys:
            raise InputError(f"{where}unknown key {key!r}; the keys are: {', '.join(keys)}")
        if not keys[key].accepts(value):
            raise InputError(f"{where}{key} must be {keys[key].wording}, not {value!r}")
