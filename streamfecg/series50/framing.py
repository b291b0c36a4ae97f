"""A frame is DLE STX, the payload with each DLE doubled, DLE ETX, and a CRC of all those bytes."""

from __future__ import annotations

import binascii

DLE, STX, ETX = b"\x10", b"\x02", b"\x03"
MAX_PAYLOAD = 512


def frame(payload: bytes) -> bytes:
    body = DLE + STX + payload.replace(DLE, DLE + DLE) + DLE + ETX
    return body + binascii.crc_hqx(body, 0).to_bytes(2, "big")


class Deframer:
    """Finds the good frames in bytes that come in any pieces. Noise or a broken frame never costs the next one."""

    def __init__(self) -> None:
        self._bytes = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The payloads of the frames that `data` completes."""
        self._bytes = (self._bytes + data)[-(len(data) + 2 * MAX_PAYLOAD) :]
        payloads = []
        # Each possible start is tried by itself, since a frame that was cut short may end in half of a doubled DLE.
        start = self._bytes.find(DLE + STX)
        while start >= 0:
            payload = self._payload_at(start)
            if payload is not None and self._bytes.startswith(whole := frame(payload), start):
                payloads.append(payload)
                self._bytes, start = self._bytes[start + len(whole) :], -1
            start = self._bytes.find(DLE + STX, start + 1)
        return payloads

    def _payload_at(self, start: int) -> bytes | None:
        """Up to the first DLE that is not doubled."""
        at = self._bytes.find(DLE, start + 2)
        while at >= 0 and self._bytes.startswith(DLE, at + 1):
            at = self._bytes.find(DLE, at + 2)
        return self._bytes[start + 2 : at].replace(DLE + DLE, DLE) if at >= 0 else None
