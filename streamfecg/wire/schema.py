"""What a message looks like: a topic, and a msgpack map."""

from __future__ import annotations

import dataclasses
import re
from functools import cache
from typing import Any, NamedTuple

import msgpack
import numpy as np

from streamfecg.errors import InputError
from streamfecg.events import Beat, Measure, Notice, Rate, Template, Wave
from streamfecg.graph import Event

VERSION = 1
MAX_BYTES = 16_000_000
MAX_BED_NAME = 200

Message = dict[str, Any]

KINDS = ("meta", "status", "beat", "rate", "event", "wave", "template")
REPORTS = ("gap", "restart", "stale", "fresh")  # what a Subscriber adds; no engine sends these
HISTORY = "history"  # the kind of a page, which is sent only to a subscriber that asks for it
HELD_KINDS = ("meta", "rate", "event")
HELD_S = 12 * 3600
_KIND_OF: dict[type, str] = {Beat: "beat", Rate: "rate", Wave: "wave", Template: "template"}
_TWIN_FIELDS = ("fhr2_bpm", "quality2", "state2")
_REQUEST = re.compile(rf"{HISTORY}/(.{{1,{MAX_BED_NAME}}})/(0|[1-9][0-9]{{0,18}})/", re.DOTALL)


class PageRequest(NamedTuple):
    """Subscribing to its topic asks for the first page of a bed's history that reaches `since_ns`."""

    bed: str
    since_ns: int

    @property
    def topic(self) -> bytes:
        return f"{HISTORY}/{self.bed}/{self.since_ns}/".encode()


def read_request(topic: bytes) -> PageRequest | None:
    try:
        match = _REQUEST.fullmatch(topic.decode())
    except UnicodeDecodeError:
        return None
    return PageRequest(match[1], int(match[2])) if match else None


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
    return msgpack.Packer(default=_plain, unicode_errors="replace")  # a file's name need not be valid text


@cache
def _field_names(event_type: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(event_type))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"dtype": "<f4", "shape": value.shape, "data": value.astype("<f4", copy=False).tobytes()}
    return value.item() if isinstance(value, np.generic) else str(value)
