"""An OpenBCI Cyton, through its USB dongle."""

from __future__ import annotations

import contextlib
import time

from streamfecg.errors import InputError
from streamfecg.graph import Array
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices.cyton_packets import CHANNELS, COUNTER_PERIOD, CytonDecoder
from streamfecg.sources.devices.device import DeviceOptions, DeviceSource, numbered
from streamfecg.sources.devices.gaps import GapFinder
from streamfecg.sources.devices.serial_port import SerialPort

FS = 250.0
UV_PER_COUNT = 4.5e6 / 24 / (2**23 - 1)  # at the gain of 24 that a reset restores
REPLY_S = 3.0
STOP, RESET, EIGHT_CHANNELS, START = b"s", b"v", b"c", b"b"
END_OF_REPLY = b"$$$"


class CytonSource(DeviceSource):
    def __init__(self, port: str, options: DeviceOptions) -> None:
        super().__init__(port, options)
        if options.fs not in (None, FS):
            raise InputError(f"a Cyton samples at {FS:g} Hz, not {options.fs:g}; leave out --fs")
        self.fs = FS
        self._port = SerialPort(port, options.baud)
        self._uv_per_count = options.scale_uv or UV_PER_COUNT
        self._choose(f"OpenBCI Cyton on {port}", numbered(CHANNELS))

    def open(self) -> None:
        self._port.open()
        try:
            self._start_board()
        except (InputError, SourceLostError) as error:
            self._port.close()
            raise InputError(str(error)) from error
        self._decoder = CytonDecoder(self.losses)
        # The counter measures a gap only up to its period; the clock tells how often it went round.
        self._gaps = GapFinder(FS, tolerance_s=0.6 * COUNTER_PERIOD / FS, quantum=COUNTER_PERIOD)

    def read(self, timeout_s: float) -> Array:
        deadline = time.monotonic() + timeout_s
        while True:
            counts = self._decoder.push(self._port.read(deadline - time.monotonic()))
            counts, lost = self._gaps.push(counts, time.monotonic())
            self.losses.lost_samples += lost
            if len(counts) or time.monotonic() >= deadline:
                return self._chosen(counts) * self._uv_per_count

    def close(self) -> None:
        with contextlib.suppress(SourceLostError):
            self._port.write(STOP)
        self._port.close()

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
