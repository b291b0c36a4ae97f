"""What a message looks like: a topic, and a msgpack map."""

from __future__ import annotations

import dataclasses
import math
from functools import cache
from typing import Any

import msgpack
import numpy as np

from streamfecg.errors import InputError
from streamfecg.events import Beat, Measure, Notice, Rate, Template, Wave
from streamfecg.graph import Event

VERSION = 1
MAX_BYTES = 16_000_000
MAX_BED_NAME = 200

Message = dict[str, Any]

_NUMBER = (int, float)
_NUMBER_OR_NIL = (int, float, type(None))
_ENVELOPE: dict[str, Any] = {"bed": str, "run": (str, int), "seq": int, "time_s": _NUMBER, "acquired_ns": int}
_REQUIRED: dict[str, dict[str, Any]] = {
    "meta": {},
    "status": {},
    "beat": {"heart": str},
    "rate": {"fhr_bpm": _NUMBER_OR_NIL, "mhr_bpm": _NUMBER_OR_NIL},
    "event": {"category": str, "name": str},
    "wave": {"name": str, "fs": _NUMBER, "uv": np.ndarray},
    "template": {"heart": str, "fs": _NUMBER, "uv": np.ndarray},
}
KINDS = tuple(_REQUIRED)
_KIND_OF: dict[type, str] = {Beat: "beat", Rate: "rate", Wave: "wave", Template: "template"}
_TWIN_FIELDS = ("fhr2_bpm", "quality2", "state2")
_DTYPES = ("<f4", "<f8", "<i2", "<i4", "<i8")


class MalformedError(ValueError):
    """The frames are not a message of this protocol version."""


def check_bed_name(bed: str) -> str:
    if not 0 < len(bed) <= MAX_BED_NAME:
        raise InputError(f"a bed's name has from 1 to {MAX_BED_NAME} characters, not {len(bed)}")
    try:
        bed.encode()
    except UnicodeEncodeError:
        raise InputError(f"the bed's name {bed!a} is not valid text") from None
    return bed


def topic(kind: str, bed: str) -> bytes:
    return f"{kind}/{bed}/".encode()


def kind_of(event: Event) -> str:
    return _KIND_OF.get(type(event), "event")


def fields_of(event: Event) -> Message:
    """The event's own fields, under their own names. Those for twins are there only with twins."""
    event_type: type = type(event)
    fields = {name: getattr(event, name) for name in _field_names(event_type)}
    if isinstance(event, Rate) and event.state2 is None:
        for name in _TWIN_FIELDS:
            del fields[name]
    elif isinstance(event, Notice | Measure) and event.heart is None:
        del fields["heart"]
    if isinstance(event, Measure):
        fields["category"] = "measure"
    elif event_type not in _KIND_OF and not isinstance(event, Notice):  # from a user's own node
        fields = {"name": type(event).__name__, **fields, "category": "custom"}
    return fields


def packer() -> msgpack.Packer:
    """Packs messages, arrays included. One packer serves one thread."""
    return msgpack.Packer(default=_plain)


def unpack(frames: list[bytes]) -> Message:
    """The map of a message, with numpy arrays in it and its `kind` added. Raises MalformedError."""
    try:
        name, payload = frames
        kind = name.partition(b"/")[0].decode()
        message = msgpack.unpackb(payload, object_hook=_array_or_map)
        if message["v"] != VERSION:
            raise ValueError(f"version {message['v']!r}")
        for required in (_ENVELOPE, _REQUIRED[kind]):
            for field, types in required.items():
                value = message[field]
                if not isinstance(value, types) or (isinstance(value, float) and not math.isfinite(value)):
                    raise ValueError(f"{field} is {value!r}")
        if name != topic(kind, message["bed"]):
            raise ValueError("the topic names another bed")
    except (ValueError, TypeError, LookupError, OverflowError, msgpack.UnpackException) as error:
        raise MalformedError(f"{type(error).__name__}: {error}") from error
    message["kind"] = kind
    return message


@cache
def _field_names(event_type: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(event_type))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"dtype": "<f4", "shape": value.shape, "data": value.astype("<f4", copy=False).tobytes()}
    return value.item() if isinstance(value, np.generic) else str(value)


def _array_or_map(fields: Message) -> Any:
    if "dtype" not in fields or "shape" not in fields:
        return fields
    if fields["dtype"] not in _DTYPES:
        raise ValueError(f"dtype {fields['dtype']!r}")
    return np.frombuffer(fields["data"], fields["dtype"]).reshape(fields["shape"])
