"""Reads and writes WFDB annotation files (the MIT format)."""

from __future__ import annotations

import re
import struct
from pathlib import Path

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array

# Each 16-bit word has a 6-bit code above a 10-bit field, which for an annotation is the time since the last.
_FIELD_BITS, _FIELD_MAX = 10, 1023
_NORMAL, _NOTE, _SKIP, _AUX = 1, 22, 59, 63
_BEATS = {*range(1, 14), 25, 30, 34, 35, 38, 41}
_RESOLUTION = re.compile(rb"## time resolution: (\d+(?:\.\d*)?)")


def _word(code: int, field: int = 0) -> bytes:
    return struct.pack("<H", code << _FIELD_BITS | field)


def _skip(samples: int) -> bytes:
    return _word(_SKIP) + struct.pack("<hH", samples >> 16, samples & 0xFFFF)


class AnnotationWriter:
    """Appends normal beats, in order of time, to a file that states its own sampling rate."""

    def __init__(self, path: Path, fs: float) -> None:
        self._fs = fs
        self._sample = 0
        self.file = path.open("wb")
        note = f"## time resolution: {fs:.12g}".encode()
        self.file.write(_word(_NOTE) + _word(_AUX, len(note)) + note + bytes(len(note) % 2))
        self.file.write(_skip(-1) + _word(0, 1))  # the customary end of the notes at the top

    def add(self, time_s: float) -> None:
        step = max(0, round(time_s * self._fs) - self._sample)
        self._sample += step
        while step > _FIELD_MAX:
            skipped = min(step, 2**31 - 1)
            self.file.write(_skip(skipped))
            step -= skipped
        self.file.write(_word(_NORMAL, step))

    def close(self) -> None:
        with self.file:
            self.file.write(_word(0))


def read_annotations(path: Path) -> tuple[Array, float | None]:
    """The sample numbers of the beats, without rhythm and noise marks, and the rate if the file states one."""
    data = path.read_bytes()
    words = np.frombuffer(data, "<u2", len(data) // 2).tolist()
    beats, fs = [], None
    sample = at = 0
    while at < len(words) and words[at]:
        code, field = divmod(words[at], _FIELD_MAX + 1)
        at += 1
        if code == _SKIP and at + 2 <= len(words):
            high, low = struct.unpack_from("<hH", data, 2 * at)
            sample += (high << 16) + low
            at += 2
        elif code == _AUX:
            if stated := _RESOLUTION.match(data[2 * at : 2 * at + field]):
                fs = float(stated[1]) or None
            at += (field + 1) // 2
        elif code < _SKIP:
            sample += field
            if code in _BEATS:
                beats.append(sample)
    if at >= len(words) or any(words[at:]):
        raise InputError(f"{path}: not a whole WFDB annotation file, nor a text list of beats; copy it again")
    return np.array(beats, dtype=np.float64), fs
