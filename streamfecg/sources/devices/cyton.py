"""An OpenBCI Cyton, through its USB dongle."""

from __future__ import annotations

import contextlib
import time

from streamfecg.errors import InputError
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices.cyton_packets import CHANNELS, COUNTER_PERIOD, CytonDecoder
from streamfecg.sources.devices.device import Batch, DeviceOptions, DeviceSource, numbered
from streamfecg.sources.devices.serial_port import SerialPort

FS = 250.0
UV_PER_COUNT = 4.5e6 / 24 / (2**23 - 1)  # at the gain of 24 that a reset restores
REPLY_S = 3.0
STOP, RESET, EIGHT_CHANNELS, START = b"s", b"v", b"c", b"b"
END_OF_REPLY = b"$$$"


class CytonSource(DeviceSource):
    rate_remedy = "Check the board's firmware, and switch it off and on"
    # The counter measures a gap only up to its period; the clock tells how often it went round.
    pause_s, loss_quantum = 0.6 * COUNTER_PERIOD / FS, COUNTER_PERIOD

    def __init__(self, port: str, options: DeviceOptions) -> None:
        super().__init__(port, options)
        if options.fs not in (None, FS):
            raise InputError(f"a Cyton samples at {FS:g} Hz, not {options.fs:g}; leave out --fs")
        self.fs = FS
        self._port = SerialPort(port, options.baud)
        self._uv_per_count = options.scale_uv or UV_PER_COUNT
        self._describe()

    def _connect(self) -> None:
        self._port.open(self.claim)
        self._start_board()
        self._describe()
        self._decoder = CytonDecoder(self.losses)

    def _receive(self) -> Batch:
        if not (data := self._port.read(0)):
            return self._nothing()
        return Batch(self._chosen(self._decoder.push(data)) * self._uv_per_count, time.monotonic())

    def close(self) -> None:
        with contextlib.suppress(SourceLostError):
            self._port.write(STOP)
        self._port.close()

    def _describe(self) -> None:
        self._choose(f"OpenBCI Cyton on {self._port.name}", numbered(CHANNELS))
        if self._options.channels is None:
            self.description += "\nAn input without an electrode counts as a lead that is off: see --channels"

    def _start_board(self) -> None:
        self._port.write(STOP)  # a program that crashed may have left it streaming
        deadline = time.monotonic() + 1
        while self._port.read(0.1) and time.monotonic() < deadline:
            pass
        reply = self._ask(RESET, REPLY_S)
        if b"Failure" in reply:
            raise InputError(
                f"the dongle on {self._name} finds no Cyton; set the board's switch to PC and check its battery"
            )
        if END_OF_REPLY not in reply:
            raise InputError(
                f"no Cyton answers on {self._name}; check the port, and that the dongle's switch is on GPIO 6."
                f" For a board that prints numbers, use serial:{self._name}"
            )
        # A Daisy board would halve the rate. Without one, some firmware does not answer.
        self._ask(EIGHT_CHANNELS, 1.0 if b"daisy" in reply.lower() else 0.1)
        self._port.write(START)

    def _ask(self, command: bytes, timeout_s: float) -> bytes:
        self._port.write(command)
        reply = b""
        deadline = time.monotonic() + timeout_s
        while END_OF_REPLY not in reply and time.monotonic() < deadline:
            reply += self._port.read(deadline - time.monotonic())
        return reply
