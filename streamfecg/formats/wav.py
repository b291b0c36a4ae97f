"""Reads WAV files a few frames at a time.

The standard library reads no floating-point samples, scipy cannot map 24-bit ones and so loads them whole, and
soundfile would add a compiled library for what is one header here.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from streamfecg.formats.signal_file import FramedFile, Signal, int24, read_bytes
from streamfecg.graph import Array

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    (_PCM, 8): "u1",
    (_PCM, 16): "<i2",
    (_PCM, 24): "u1",
    (_PCM, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}
_STREAMING = 0x7FFF0000  # a writer that does not know the length yet puts 0, or a size from here up
_MAX_CHUNKS = 1000
_TRAILER = re.compile(rb"\0?(ID3|TAG|[\w ]{4}(?P<size>.{4}))", re.DOTALL)


class WavFile(FramedFile):
    """WAV has no unit. Full scale is read as 32768, so that a signal has one size in every sample format."""

    format = "WAV"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        start = read_bytes(path, 0, 12)
        if start[:4] not in (b"RIFF", b"RF64") or start[8:] != b"WAVE":
            raise self.error("it does not begin with a WAV header; check that this is the right file")
        at, size = self._find(b"fmt ")
        stated = struct.unpack("<HHIIHH", read_bytes(path, at, 16))
        encoding, channels, fs, bytes_a_second, self._frame_bytes, self._bits = stated
        if encoding == _EXTENSIBLE and size >= 26:
            (encoding,) = struct.unpack("<H", read_bytes(path, at + 24, 2))
        self.check_width(channels)
        if (encoding, self._bits) not in _TYPES or self._frame_bytes != channels * self._bits // 8:
            raise self.error("its samples are compressed or of an unusual size; save it as PCM or floating point")
        self._type = _TYPES[encoding, self._bits]
        if bytes_a_second and (implied := bytes_a_second / self._frame_bytes) != fs:
            self.note(f"the header states {fs} Hz, but its bytes a second are those of {implied:g} Hz; check the rate")
        self._data_start, size = self._find(b"data")
        claimed = size // self._frame_bytes
        held = (path.stat().st_size - self._data_start) // self._frame_bytes
        unknown = size == 0 or size == 0xFFFFFFFF or (size >= _STREAMING and claimed > held)
        self.frames = self.readable(None if unknown else claimed, held, "samples", "copy it again")
        if held > self.frames and not self._is_trailer(self._data_start + size):  # its recorder never closed it
            self.note(f"the header counts {claimed} samples but the file holds {held}; all are read")
            self.frames = held
        gain = 2.0 ** (self._bits - 16 if encoding == _PCM else -15)
        self.signals = [Signal("", "", fs or None, gain, 128 if self._bits == 8 else 0)] * channels
        self.per_frame = [1] * channels

    def read_frames(self, start: int, count: int, columns: Sequence[int]) -> list[Array]:
        data = read_bytes(self.path, self._data_start + start * self._frame_bytes, count * self._frame_bytes)
        values = np.frombuffer(data, self._type)
        frames = (int24(values) if self._bits == 24 else values).reshape(count, -1)
        return [frames[:, column] for column in columns]

    def _is_trailer(self, at: int) -> bool:
        """Whether a chunk or a tag begins here, perhaps after a byte of padding, and not more samples."""
        left = self.path.stat().st_size - at
        found = _TRAILER.match(read_bytes(self.path, at, min(left, 9)))
        return left < 9 or bool(found and int.from_bytes(found["size"] or b"", "little") <= left)

    def _find(self, wanted: bytes) -> tuple[int, int]:
        """Where a chunk's contents start, and their size."""
        at = 12
        for _ in range(_MAX_CHUNKS):
            name, size = struct.unpack("<4sI", read_bytes(self.path, at, 8))
            if name == wanted:
                return at + 8, size
            at += 8 + size + size % 2
        raise self.error(f"it has no {wanted.decode().strip()!r} chunk; save it again")
