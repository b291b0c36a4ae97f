"""A board that prints one line of numbers for each sample."""

from __future__ import annotations

import time

import numpy as np

from streamfecg.errors import InputError
from streamfecg.formats.serial_lines import LineDecoder
from streamfecg.graph import Array
from streamfecg.sources.devices.device import Batch, DeviceOptions, DeviceSource, numbered
from streamfecg.sources.devices.serial_port import SerialPort

FIRST_LINES_S = 5.0  # opening the port resets an Arduino, which then takes about two seconds to start


class SerialTextSource(DeviceSource):
    rate_remedy = "Correct --fs or --baud"

    def __init__(self, port: str, options: DeviceOptions) -> None:
        super().__init__(port, options)
        if options.fs is None:
            raise InputError(f"serial:{port} does not state its sampling rate; give it with --fs")
        self.fs = options.fs
        self._port = SerialPort(port, options.baud)
        self._width: int | None = None

    def _connect(self) -> None:
        self._port.open(self.claim)
        self._decoder = LineDecoder(self.losses, self._width)
        self._first = self._first_samples()
        self._width = self._first.shape[1]
        self._choose(f"text lines on {self._port.name} at {self._port.baud} baud", numbered(self._width))

    def _receive(self) -> Batch:
        values, self._first = self._first, self._first[:0]
        if data := self._port.read(0):
            values = np.concatenate([values, self._decoder.push(data)])
        with np.errstate(over="ignore"):
            return Batch(self._chosen(values) * (self._options.scale_uv or 1.0), time.monotonic())

    def close(self) -> None:
        self._port.close()

    def _first_samples(self) -> Array:
        deadline = time.monotonic() + FIRST_LINES_S
        received = b""
        while time.monotonic() < deadline:
            data = self._port.read(deadline - time.monotonic())
            received = (received + data)[-40:]
            if len(values := self._decoder.push(data)):
                return values
        if not received:
            raise InputError(f"nothing arrives on {self._name}; check that the board runs. A Cyton is cyton:PORT")
        numbers = f"{self._width} numbers, as before" if self._width else "numbers"
        raise InputError(
            f"{self._name} sends {received!r}, not lines of {numbers}; check that --baud ({self._port.baud})"
            " is the rate of the board"
        )
