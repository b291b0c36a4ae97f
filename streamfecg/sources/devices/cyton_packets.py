"""Decodes the byte stream of an OpenBCI Cyton."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.sources.base import Losses

CHANNELS = 8
COUNTER_PERIOD = 256
# A packet: the header, a counter, eight big-endian signed 24-bit values, six auxiliary bytes, a footer 0xC0-0xCF.
PACKET = 33
HEADER = 0xA0


class CytonDecoder:
    """Bytes in, ADC counts out, with a row of NaN for each packet that the counter shows to be missing.

    There is no checksum, and headers and footers also occur within the values. So a packet that is just what was
    expected is taken at once, and any other only when those that follow bear it out.
    """

    def __init__(self, losses: Losses) -> None:
        self._losses = losses
        self._bytes = b""
        self._counter: int | None = None  # of the last packet taken
        self._footer = 0
        self._aligned = False  # no byte has been skipped since that packet

    def push(self, data: bytes) -> Array:
        """Takes the next bytes, and returns the (samples, 8) counts that they complete."""
        self._bytes += data
        values: list[bytes] = []
        rows: list[int] = []
        at = samples = 0
        while (genuine := self._is_genuine(at)) is not None:
            if genuine:
                missing = 0 if self._counter is None else _ahead(self._counter, self._bytes[at + 1]) - 1
                self._losses.lost_samples += missing
                rows.append(samples + missing)
                samples += missing + 1
                values.append(self._bytes[at + 2 : at + 2 + 3 * CHANNELS])
                self._counter, self._footer = self._bytes[at + 1], self._bytes[at + PACKET - 1]
            elif self._counter is not None:  # what precedes the first packet is the board's reply to a command
                self._losses.corrupt_bytes += 1
            self._aligned = genuine
            at += PACKET if genuine else 1
        self._bytes = self._bytes[at:]
        counts = np.full((samples, CHANNELS), np.nan)
        counts[rows] = _signed_24_bit(b"".join(values)).reshape(-1, CHANNELS)
        return counts

    def _is_genuine(self, at: int) -> bool | None:
        """Whether a packet starts there; None until enough bytes have come to tell."""
        if len(self._bytes) < at + PACKET:
            return None
        if not self._is_framed(at):
            return False
        if self._is_expected(at):
            return True
        starts = range(at, at + PACKET * (2 if self._aligned else 3), PACKET)
        if len(self._bytes) < starts[-1] + PACKET:
            return None
        if not all(self._is_framed(start) for start in starts):
            return False
        first, second, *others = (self._bytes[start + 1] for start in starts)
        if self._aligned and self._counter is not None:  # a damaged counter is out of order with its neighbours
            return _ahead(self._counter, first) < _ahead(self._counter, second)
        return first != self._counter and _ahead(first, second) == _ahead(second, others[0]) == 1

    def _is_framed(self, at: int) -> bool:
        return self._bytes[at] == HEADER and self._bytes[at + PACKET - 1] >> 4 == 0xC

    def _is_expected(self, at: int) -> bool:
        packet = self._bytes[at : at + PACKET]
        if not self._aligned or self._counter is None or _ahead(self._counter, packet[1]) != 1:
            return False
        cut_short = bytes([HEADER, (packet[1] + 1) % COUNTER_PERIOD]) in packet[1:]  # the next one begins inside it
        return packet[-1] == self._footer and not cut_short


def _ahead(earlier: int, later: int) -> int:
    """The steps from one value of the counter to another: 1 to 256."""
    return (later - earlier - 1) % COUNTER_PERIOD + 1


def _signed_24_bit(data: bytes) -> Array:
    unsigned = np.frombuffer(data, dtype=np.uint8).reshape(-1, 3) @ np.array([1 << 16, 1 << 8, 1])
    return unsigned - (unsigned >> 23 << 24)
