"""The serial line to the host. It never waits for the host, and outlasts a port that goes away."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import serial

from streamfecg.errors import InputError
from streamfecg.series50.framing import Deframer, frame
from streamfecg.sources.devices.serial_port import SerialPort
from streamfecg.sources.identity import Claim

REOPEN_S = 1.0
MOST_QUEUED_BYTES = 120  # a second's worth at 1200 baud; what waits behind more would arrive as if it were new
_WRITE_S = 0.02

try:
    from termios import error as _terminal_error
except ImportError:  # Windows
    _terminal_error = OSError  # type: ignore[assignment, misc]
_PORT_ERRORS = (OSError, _terminal_error)


class _HostPort(SerialPort):
    def open(self, claim: Claim) -> None:
        super().open(claim)
        self._opened().write_timeout = _WRITE_S

    def write(self, data: bytes) -> None:
        """What the host does not take is thrown away."""
        port = self._opened()
        if port.out_waiting > MOST_QUEUED_BYTES:
            port.reset_output_buffer()
        try:
            port.write(data)
        except serial.SerialTimeoutException:
            port.reset_output_buffer()

    def close(self) -> None:
        with contextlib.suppress(*_PORT_ERRORS):
            self._opened().reset_output_buffer()  # or closing waits for the host to read it
        super().close()


class HostLine:
    """Only the adapter that it began with is opened again: another one leads to another bed's chart."""

    def __init__(self, name: str, baud: int, say: Callable[[str], None]) -> None:
        self._port, self._claim, self._say = _HostPort(name, baud), Claim(), say
        self._port.open(self._claim)
        self._deframer = Deframer()
        self._trouble = ""  # why the port is closed
        self._reopen_at = 0.0

    def receive(self, now: float) -> list[bytes]:
        """The payloads that have come from the host."""
        if self._trouble and now < self._reopen_at:
            return []
        try:
            if self._trouble:
                self._port.open(self._claim)
                self._deframer, self._trouble = Deframer(), ""
                self._say(f"The serial port {self._port.name} is back")
            return self._deframer.feed(self._port.read(0.0))
        except InputError as error:
            self._lose(str(error), now)
        except _PORT_ERRORS:
            self._lose(f"the serial port {self._port.name} has gone", now)
        return []

    def send(self, payload: bytes, now: float) -> None:
        try:
            if not self._trouble:
                self._port.write(frame(payload))
        except _PORT_ERRORS:
            self._lose(f"the serial port {self._port.name} has gone", now)

    def close(self) -> None:
        self._port.close()

    def _lose(self, trouble: str, now: float) -> None:
        if trouble != self._trouble:
            self._say(f"Nothing reaches the central station: {trouble}")
        self._trouble, self._reopen_at = trouble, now + REOPEN_S
        self._port.close()
