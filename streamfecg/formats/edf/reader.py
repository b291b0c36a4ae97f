"""Reads EDF, EDF+ and BDF a few records at a time, so that memory does not grow with the file.

edfio, which writes our exports, loads a BDF file whole and joins the records of an interrupted file without their gaps.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import accumulate
from pathlib import Path

import numpy as np

from streamfecg.decoding import decode
from streamfecg.formats.signal_file import MAX_GAP_S, FramedFile, Signal, finite, gap, int24, read_bytes
from streamfecg.graph import Array

MAX_RECORD_BYTES = 64_000_000
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples a record": 8,
}
_ONSET = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)[\x14\x15]")


def is_edf(start: bytes) -> bool:
    """Whether a file's first 256 bytes are an EDF or BDF header."""
    return start.startswith(b"\xffBIOSEMI") or (start.startswith(b"0       ") and b"\n" not in start)


def _start(header: bytes) -> datetime | None:
    """None where it was left out, damaged, or replaced by the date that anonymisers write."""
    if header[88:100].upper() == b"STARTDATE X ":
        return None
    try:
        day, month, year, hour, minute, second = (int(header[at : at + 2]) for at in (168, 171, 174, 176, 179, 182))
        in_full = re.match(rb"Startdate \d\d-\w{3}-(\d{4})", header[88:168])
        year = int(in_full[1]) if in_full else year + (1900 if year >= 85 else 2000)
        start = datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None
    return None if start == datetime(1985, 1, 1) else start


class EdfFile(FramedFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        header = read_bytes(path, 0, 256)
        if not is_edf(header):
            raise self.error("it does not begin with an EDF or BDF header; check that this is the right file")
        self._sample_bytes = 3 if header[0] == 0xFF else 2
        variant = header[195:197].decode() if header[195:197] in (b"+C", b"+D") else ""
        self.format = ("BDF" if self._sample_bytes == 3 else "EDF") + variant
        self.start = _start(header)
        self._record_s = self._number(header[244:252], "record duration")
        count = int(self._number(header[252:256], "number of signals"))
        self.check_width(count)
        if not 1e-6 <= self._record_s <= 1e6:
            raise self.error(f"its records last {self._record_s:g} s, so it holds no signal; export it again")
        self._data_start = 256 * (count + 1)
        self._read_signals(count)
        claimed = int(self._number(header[236:244], "number of records"))
        held = (path.stat().st_size - self._data_start) // self._record_bytes
        remedy = "copy it again or, to read what is there, set the number of records (bytes 236-243) to -1"
        self.frames = self.readable(claimed if claimed > 0 else None, held, "data records", remedy)
        if 0 < claimed < held:  # a recorder that updates its header only now and then
            self.note(f"the header counts {claimed} data records but the file holds {held}; all are read")
            self.frames = held
        self._interrupted = variant == "+D"
        self._last_onset_s = (self.frames - 1) * self._record_s
        if self._interrupted:
            first_s, last_s = self._onsets((0, self.frames - 1))
            self._last_onset_s = last_s - first_s

    def length(self, columns: Sequence[int]) -> int:
        return round((self._last_onset_s / self._record_s + 1) * self.fastest(columns))

    def read_frames(self, start: int, count: int, columns: Sequence[int]) -> list[Array]:
        data = read_bytes(self.path, self._data_start + start * self._record_bytes, count * self._record_bytes)
        records = np.frombuffer(data, np.uint8).reshape(count, -1)
        stored = (np.ascontiguousarray(records[:, self._spans[column]]) for column in columns)
        return [int24(values) if self._sample_bytes == 3 else values.view("<i2").ravel() for values in stored]

    def chunks(self, columns: Sequence[int]) -> Iterator[Array]:
        if not self._interrupted:
            yield from super().chunks(columns)
            return
        per_record = self.fastest(columns)
        fs = per_record / self._record_s
        (origin_s,) = self._onsets([0])
        first = position = 0  # the record that starts this unbroken run, and the sample that is due next
        for record, onset_s in enumerate(self._onsets(range(self.frames))):
            missing = round((onset_s - origin_s) * fs) - position
            if not -1 <= missing <= MAX_GAP_S * fs:  # onsets are rounded, so one sample of overlap is none
                raise self.error(
                    f"data record {record + 1} starts {missing / fs:+g} s from the end of the one before; records "
                    f"must be in order, with gaps of at most {MAX_GAP_S // 3600} hours. Export each part on its own"
                )
            if missing > 0:
                yield from self.run(first, record, columns)
                yield from gap(missing, len(columns))
                first, position = record, position + missing
            position += per_record
        yield from self.run(first, self.frames, columns)

    def _onsets(self, records: Sequence[int]) -> Iterator[float]:
        if self._annotations is None:
            raise self.error("it is marked as interrupted but has no annotations to time its records; export it again")
        with self.path.open("rb", buffering=0) as file:
            for record in records:
                file.seek(self._data_start + record * self._record_bytes + self._annotations)
                onset = _ONSET.match(file.read(64))
                if not onset:
                    raise self.error(f"data record {record + 1} does not state its time; export the file again")
                yield float(onset[1])

    def _read_signals(self, count: int) -> None:
        table = read_bytes(self.path, 256, 256 * count)
        starts = dict(zip(_SIGNAL_FIELDS, accumulate(_SIGNAL_FIELDS.values(), initial=0), strict=False))
        self.signals, self.per_frame = [], []
        self._spans: list[slice] = []  # each signal's bytes in a record
        self._annotations: int | None = None
        self._record_bytes = 0
        for k in range(count):
            fields = {key: table[starts[key] * count + k * size :][:size] for key, size in _SIGNAL_FIELDS.items()}
            samples = int(self._number(fields["samples a record"], f"number of samples of signal {k + 1}"))
            span = slice(self._record_bytes, self._record_bytes + samples * self._sample_bytes)
            self._record_bytes = span.stop
            if samples < 1 or self._record_bytes > MAX_RECORD_BYTES:
                raise self.error(
                    f"signal {k + 1} claims {samples} samples a record, but a record must have from 1 to "
                    f"{MAX_RECORD_BYTES} bytes; export the file again with shorter records"
                )
            if decode(fields["label"]).casefold() not in ("edf annotations", "bdf annotations"):
                self.signals.append(self._signal(fields, samples))
                self.per_frame.append(samples)
                self._spans.append(span)
            elif self._annotations is None:
                self._annotations = span.start
        self.check_width(len(self.signals))

    def _signal(self, fields: dict[str, bytes], samples: int) -> Signal:
        name, unit, fs = decode(fields["label"]), decode(fields["unit"]), round(samples / self._record_s, 9)
        low, high, stored_low, stored_high = (
            self._number(fields[key], f"{key} of {name!r}") for key in fields if key.endswith("imum")
        )
        gain = (stored_high - stored_low) / (high - low) if high != low else 0
        if not gain:
            return Signal(name, unit, fs, unused="its range is empty")
        return Signal(name, unit, fs, gain, stored_low - low * gain)

    def _number(self, field: bytes, what: str) -> float:
        try:
            return finite(decode(field))
        except ValueError as error:
            raise self.error(f"the header is damaged: the {what} is {decode(field)!r}; export it again") from error
