"""Writes a WFDB record that is complete on disk after every block."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array

# A power of two, so that every reader gets the same floats back. 32 bits then span ±16.7 V in steps of 7.8 nV.
COUNTS_PER_UV = 128
_LARGEST = 2**31 - 1
_MISSING = -(2**31)


def quantize(uv: Array) -> Array:
    """The values that a reader of the record will get. Anything not finite is missing."""
    counts = _counts(uv)
    return np.where(counts == _MISSING, np.nan, counts / COUNTS_PER_UV)


def _counts(uv: Array) -> Array:
    uv = np.asarray(uv, dtype=np.float64)
    limit = _LARGEST / COUNTS_PER_UV
    counts = np.rint(np.clip(uv, -limit, limit) * COUNTS_PER_UV)
    return np.where(np.isfinite(uv), counts, _MISSING).astype("<i4")


class WfdbWriter:
    """Creates `stem`.hea and `stem`.dat, in format 32, and never replaces a file. `units` are uV by default.

    The header is brought up to date after each block. With `sync`, the samples reach the disk before it does,
    so that it never claims more than the data file holds, even after a power cut.
    """

    def __init__(
        self,
        stem: Path,
        fs: float,
        channels: Sequence[str],
        *,
        units: Sequence[str] = (),
        comments: Sequence[str] = (),
        start: datetime | None = None,
        sync: bool = False,
    ) -> None:
        if not re.fullmatch(r"[-\w]+", stem.name, re.ASCII):
            raise InputError(f"{stem.name!r} cannot name a WFDB record; use only letters, digits, '-' and '_'")
        self.header_path = stem.with_suffix(".hea")
        self.samples = 0
        self._fs = np.format_float_positional(float(fs), trim="-")
        self._channels = [_one_line(name) for name in channels]
        self._units = units or ["uV"] * len(channels)
        self._comments = [f"# {_one_line(comment)}" for comment in comments]
        self._start = f" {start:%H:%M:%S %d/%m/%Y}" if start else ""
        self._sync = sync
        self._first = np.zeros(len(channels), dtype=np.int64)
        self._sums = np.zeros(len(channels), dtype=np.int64)
        self._data = _create(stem.with_suffix(".dat"))
        try:
            self._header = _create(self.header_path)
        except (OSError, InputError):
            self._data.close()
            stem.with_suffix(".dat").unlink()
            raise
        try:
            self._write_header()
        except OSError:
            self.close()
            self.header_path.unlink()
            stem.with_suffix(".dat").unlink()
            raise

    def write(self, uv: Array) -> None:
        """Appends (samples, channels) microvolts. After an OSError the record is as it was before the call."""
        counts = _counts(uv)
        if counts.ndim != 2 or counts.shape[1] != len(self._channels):
            raise InputError(f"a block must have the shape (samples, {len(self._channels)}), not {counts.shape}")
        if not len(counts):
            return
        end = self.samples * counts[0].nbytes
        try:
            self._write_at(self._data, end, counts.tobytes())
        except OSError:
            self._data.truncate(end)
            raise
        if not self.samples:
            self._first[:] = counts[0]
        self.samples += len(counts)
        self._sums = (self._sums + counts.sum(axis=0, dtype=np.int64)) % 2**16
        self._write_header()

    def comment(self, text: str) -> None:
        """Adds a comment. After an OSError it reaches the header with the next block."""
        self._comments.append(f"# {_one_line(text)}")
        self._write_header()

    def close(self) -> None:
        with self._data:
            self._header.close()

    def _write_header(self) -> None:
        # Fields have fixed widths, so the header is rewritten in place: that needs no free space on the disk.
        name = self.header_path.stem
        lines = [f"{name} {len(self._channels)} {self._fs} {self.samples:12d}{self._start}"]
        checksums = self._sums.astype(np.int16)
        for label, unit, first, checksum in zip(self._channels, self._units, self._first, checksums, strict=True):
            lines.append(f"{name}.dat 32 {COUNTS_PER_UV}/{unit} 32 0 {first:11d} {checksum:6d} 0 {label}")
        self._write_at(self._header, 0, "\n".join([*lines, *self._comments, ""]).encode(errors="replace"))

    def _write_at(self, file: BinaryIO, position: int, data: bytes) -> None:
        file.seek(position)
        rest = memoryview(data)
        while rest:  # a disk that is filling up takes a part, and fails only on the next call
            rest = rest[file.write(rest) :]
        if self._sync:
            os.fsync(file.fileno())


def _create(path: Path) -> BinaryIO:
    try:
        return path.open("xb", buffering=0)
    except FileExistsError:
        raise InputError(f"{path} exists and is never overwritten; choose another name or remove it") from None


def _one_line(text: str) -> str:
    return " ".join(text.split())
