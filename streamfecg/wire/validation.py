"""The one place where received frames become a message, or are refused.

Whatever passes is of bounded size and depth, and each field that is described here is absent or of its type.
"""

from __future__ import annotations

import itertools
import math
import operator
import re
from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from streamfecg.wire import schema
from streamfecg.wire.checks import (
    MAX_ENTRIES,
    Check,
    count,
    figure,
    flag,
    list_of,
    map_of,
    nil_or,
    number,
    or_else,
    record,
    table,
    text,
    within,
)
from streamfecg.wire.schema import Message

MAX_ITEMS = 1_000_000  # in all of a message's lists and maps, and rows in its arrays: a byte can unpack to a hundred
_DTYPES = ("<f4", "<f8", "<i2", "<i4", "<i8")
_MAX_DIMENSIONS = 8
_KIND = re.compile(rb"([\w-]{1,32})/")


class MalformedError(ValueError):
    """The frames are not a message of this protocol version."""


def _version(value: Any) -> int:
    if count(value) != schema.VERSION:
        raise ValueError(f"{value} is not {schema.VERSION}")
    return schema.VERSION


def _bed(value: Any) -> str:
    return schema.check_bed_name(text(value))


def _run(value: Any) -> str | int:
    return count(value) if type(value) is int else text(value)


def _message(required: dict[str, Check], optional: dict[str, Check]) -> Check:
    envelope = {"v": _version, "bed": _bed, "run": _run, "seq": count, "time_s": number, "acquired_ns": count}
    return record(envelope | required, {"emitted_s": figure} | optional)


def _samples(required: dict[str, Check], optional: dict[str, Check]) -> Check:
    fields = _message({"fs": _HZ, "uv": table} | required, {"leads": _NAMES} | optional)

    def check(value: Any) -> Message:
        message = fields(value)
        if "leads" in message and len(message["leads"]) != message["uv"].shape[1]:
            raise ValueError("uv has not one column for each lead")
        return message

    return check


def _event(value: Any) -> Message:
    category = value.get("category") if type(value) is dict else None
    return (_CUSTOM_EVENT if type(category) is str and category == "custom" else _EVENT)(value)


_HZ = within(1e-3, 1e7)
_NAMES = list_of(text)
_NAMED: dict[str, Check] = {"category": text, "name": text}
# A user's node may fill these in. A slip there costs that field, and not the alarm or every `status` that lists it.
_DETAILS = {
    **dict.fromkeys(("lead", "heart"), or_else(text)),
    **dict.fromkeys(("duration_s", "size_bpm"), or_else(number)),
    "text": or_else(text, ""),
}
_NOTICE = record(_NAMED, _DETAILS | {"state": or_else(text, ""), "time_s": figure, "emitted_s": figure})
_EVENT = _message(_NAMED, _DETAILS | {"state": text, "values": map_of(or_else(number))})
_CUSTOM_EVENT = _message(_NAMED, {})  # its other fields are the user's own, whatever their names
_PLACEMENT = record(
    {}, {**dict.fromkeys(("hum_uv", "mains_hz", "noise_uv", "fetal_uv"), figure), "advice": nil_or(text)}
)

_DESCRIPTIONS: dict[str, Check] = {
    "meta": _message(
        {},
        {
            **dict.fromkeys(("source", "pipeline", "version"), text),
            **dict.fromkeys(("channels", "reference", "waves"), _NAMES),
            **dict.fromkeys(("started_ns", "fetuses", "history_s"), count),
            "fs": _HZ,
            "toco": nil_or(text),
            "ctg": flag,
            "speed": nil_or(within(1e-9, math.inf)),
            "limits": nil_or(map_of(or_else(number))),
        },
    ),
    "status": _message(
        {},
        {
            **dict.fromkeys(("state", "tracking", "tracking2"), text),
            **dict.fromkeys(("load", "queue_ms"), figure),
            **dict.fromkeys(("lost_samples", "corrupt_bytes", "overruns"), count),
            "leads": map_of(text),
            "alarms": list_of(_NOTICE),
            "uterus": nil_or(_NOTICE),
            "placement": nil_or(map_of(_PLACEMENT)),
        },
    ),
    "beat": _message({"heart": text}, {"confidence": figure, "amplitude": figure, "atypical": or_else(flag, False)}),
    "rate": _message(
        dict.fromkeys(("fhr_bpm", "mhr_bpm"), nil_or(number)),
        {
            **dict.fromkeys(("fhr2_bpm", "quality", "quality2", "maternal_quality", "activity"), figure),
            **dict.fromkeys(("state", "state2"), nil_or(text)),
        },
    ),
    "event": _event,
    "wave": _samples({"name": text}, {}),
    "template": _samples(
        {"heart": text}, {"r_index": count, "beats": count, "qrs_ms": list_of(figure), "t_qrs": list_of(figure)}
    ),
}
_LATER_KIND = _message({}, {})
_DESCRIPTIONS[schema.HISTORY] = record(
    {
        "v": _version,
        "bed": _bed,
        "run": nil_or(_run),
        "meta": nil_or(_DESCRIPTIONS["meta"]),
        "rates": list_of(_DESCRIPTIONS["rate"]),
        "events": list_of(_event),
        "next": nil_or(text),
        "dropped_ns": nil_or(count),
        "sent_ns": count,
    },
    {},
)


def unpack(frames: Sequence[bytes]) -> Message:
    """The map of a message, with numpy arrays in it and its `kind` added. Raises MalformedError."""
    try:
        topic, payload = frames
        named = _KIND.match(topic)
        if not named or (kind := named[1].decode()) in schema.REPORTS:
            raise ValueError("the topic names no kind")
        message = _DESCRIPTIONS.get(kind, _LATER_KIND)(_Decoder().decode(payload))
        if kind == schema.HISTORY:
            _check_page(topic, message)
        elif topic != schema.topic(kind, message["bed"]):
            raise ValueError("the topic names another bed")
    except (ValueError, TypeError, OverflowError, MemoryError, msgpack.UnpackException) as error:
        raise MalformedError(f"{type(error).__name__}: {error}") from error
    message["kind"] = kind
    return message


def held_in(page: Message) -> list[Message]:
    return [*([page["meta"]] if page["meta"] else []), *page["rates"], *page["events"]]


def _check_page(topic: bytes, page: Message) -> None:
    asked = schema.read_request(topic)
    if asked is None or asked.bed != page["bed"]:
        raise ValueError("the topic names another bed")
    if page["next"] is not None:
        following = schema.read_request(page["next"].encode())
        if following is None or following.bed != asked.bed or following.since_ns <= asked.since_ns:
            raise ValueError("next is not a later page of this bed")
    if any((held["bed"], held["run"]) != (page["bed"], page["run"]) for held in held_in(page)):
        raise ValueError("the page holds a message of another bed or run")
    for kind, messages in (("meta", [page["meta"] or {}]), ("rate", page["rates"]), ("event", page["events"])):
        for held in messages:
            held["kind"] = kind


class _Decoder:
    """Unpacks one payload, and gives up as soon as it holds too much. msgpack itself refuses broken UTF-8."""

    def __init__(self) -> None:
        self._items = 0

    def decode(self, payload: bytes) -> Any:
        return msgpack.unpackb(
            payload, object_hook=self._map, list_hook=self._list, max_array_len=MAX_ITEMS, max_map_len=MAX_ITEMS
        )

    def _take(self, items: int) -> None:
        self._items += items + 1
        if self._items > MAX_ITEMS:
            raise ValueError("it holds too many items")

    def _list(self, items: list[Any]) -> list[Any]:
        self._take(len(items))
        return items

    def _map(self, fields: Message) -> Any:
        self._take(len(fields))
        if not ("dtype" in fields and "shape" in fields and "data" in fields):
            return fields
        shape = list_of(count)(fields["shape"])
        if text(fields["dtype"]) not in _DTYPES or type(fields["data"]) is not bytes or len(shape) > _MAX_DIMENSIONS:
            raise ValueError("an array has a wrong dtype, data or shape")
        if 0 in shape and max(shape) > MAX_ENTRIES:  # no data vouches for such a shape
            raise ValueError("an empty array is too large")
        self._take(sum(itertools.accumulate(shape[:-1], operator.mul)))
        return np.frombuffer(fields["data"], fields["dtype"]).reshape(shape)
