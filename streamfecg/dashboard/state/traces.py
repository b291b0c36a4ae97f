"""The last seconds of one run's ECG traces and beats, and its averaged complexes. Times are the input's."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from streamfecg.dashboard.state import fields
from streamfecg.wire.schema import Message

COMBINED = "fecg"  # the one fetal lead, which is made of all the others
NAMES = (COMBINED, "raw", "maternal", "fetal")
HEARTS = (*fields.FETUSES, "maternal")
KEPT_S = 10.0
# What lies beyond these is no ECG, and drawing it would hold up the page and its alarms.
_FS = (10, 48_000)
_MAX_SAMPLES = 20_000  # of a lead in one message
_MAX_CHUNKS = 1000
_MAX_BEATS = 150


class TraceBuffer:
    """Chunks, beats and complexes are numbered as they come, so that a viewer can ask for what it lacks."""

    def __init__(self) -> None:
        self.count = 0
        self._chunks: dict[str, deque[tuple[int, Message]]] = {name: deque(maxlen=_MAX_CHUNKS) for name in NAMES}
        self._beats: deque[tuple[int, Message]] = deque(maxlen=_MAX_BEATS)
        self._templates: dict[str, tuple[int, Message]] = {}

    def add(self, message: Message, missing: Collection[str] = ()) -> None:
        """The engine fills the traces of `missing` leads with a level line, which would read as a stopped heart."""
        self.count += 1
        kind, numbered = message["kind"], (self.count, message | {"missing": missing})
        if kind == "beat":
            self._beats.append(numbered)
        elif not (message["uv"].size and len(message["uv"]) <= _MAX_SAMPLES and _FS[0] <= message["fs"] <= _FS[1]):
            return
        elif kind == "template" and message["heart"] in HEARTS:
            self._templates[message["heart"]] = numbered
        elif kind == "wave" and message["name"] in NAMES:
            chunks = self._chunks[message["name"]]
            chunks.append(numbered)
            while _end_s(chunks[0][1]) < message["time_s"] - KEPT_S:
                chunks.popleft()

    def forget_waves(self) -> None:
        for messages in (self._beats, *self._chunks.values()):
            messages.clear()

    def since(self, count: int, lead: str | None) -> dict[str, Any]:
        """What came after number `count`: every trace of one lead, or with None the first trace of every lead."""
        names = ("raw",) if lead is None else NAMES
        chunks = [chunk for name in names for number, chunk in self._chunks[name] if number > count]
        templates = [template for number, template in self._templates.values() if number > count]
        beats = [beat for number, beat in self._beats if number > count and beat["heart"] in HEARTS]
        return {
            "waves": [_wave(chunk, column) for chunk in chunks for column in _columns(chunk, lead)],
            "beats": [
                {"heart": beat["heart"], "time_s": beat["time_s"], "atypical": beat.get("atypical") is True}
                for beat in beats
            ],
            "templates": [] if lead is None else [_complex(template, lead) for template in templates],
        }


def _end_s(chunk: Message) -> float:
    return chunk["time_s"] + len(chunk["uv"]) / chunk["fs"]


def _columns(chunk: Message, lead: str | None) -> Sequence[int]:
    return range(min(chunk["uv"].shape[1], fields.MAX_LEADS)) if lead is None else [_column(chunk, lead)]


def _wave(chunk: Message, column: int) -> dict[str, Any]:
    wave = {"name": chunk["name"], **_samples(chunk, column)}
    if (COMBINED if wave["name"] == COMBINED else wave["lead"]) in chunk["missing"]:
        wave["uv"] = [None] * len(wave["uv"])
    return wave


def _complex(template: Message, lead: str) -> dict[str, Any]:
    column = _column(template, lead)
    figures = {key: (template.get(key) or [])[column : column + 1] or [None] for key in ("qrs_ms", "t_qrs")}
    return {
        "heart": template["heart"],
        "r_index": template.get("r_index"),
        "beats": template.get("beats"),
        **{key: values[0] for key, values in figures.items()},
        **_samples(template, column),
        "largest_lead": _largest_lead(template),
    }


def _largest_lead(template: Message) -> str:
    """Of the leads that are clean enough to have a QRS width; empty if none is."""
    uv = np.clip(np.nan_to_num(template["uv"].astype(float)), -1e12, 1e12)
    leads = zip(np.ptp(uv, axis=0), *(template.get(key) or () for key in ("leads", "qrs_ms")), strict=False)
    return max(((size, fields.text(name)) for size, name, qrs_ms in leads if qrs_ms is not None), default=(0, ""))[1]


def _column(message: Message, lead: str) -> int:
    """A trace that lacks the lead, such as a separated source, shows its first."""
    leads = message.get("leads") or []
    return leads.index(lead) if lead in leads else 0


def _samples(message: Message, column: int) -> dict[str, Any]:
    uv = np.clip(message["uv"][:, column].astype(float), -1e12, 1e12)
    names = message.get("leads") or []
    return {
        "time_s": message["time_s"],
        "fs": message["fs"],
        "lead": fields.text(names[column]) if column < len(names) else "",
        "uv": [None if value != value else float(f"{value:.4g}") for value in uv.tolist()],
    }
