"""A board that prints one line of numbers for each sample."""

from __future__ import annotations

import time

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices.device import DeviceOptions, DeviceSource, numbered
from streamfecg.sources.devices.gaps import GapFinder
from streamfecg.sources.devices.rate_check import RateCheck
from streamfecg.sources.devices.serial_port import SerialPort
from streamfecg.sources.devices.text_lines import LineDecoder

FIRST_LINES_S = 5.0  # opening the port resets an Arduino, which then takes about two seconds to start
RATE_CHECK_S = 20.0


class SerialTextSource(DeviceSource):
    def __init__(self, port: str, options: DeviceOptions) -> None:
        super().__init__(port, options)
        if options.fs is None:
            raise InputError(f"serial:{port} does not state its sampling rate; give it with --fs")
        self.fs = options.fs
        self._port = SerialPort(port, options.baud)
        self._width: int | None = None
        self._rate_check = RateCheck(self.fs, RATE_CHECK_S)

    def open(self) -> None:
        self._port.open()
        self._decoder = LineDecoder(self.losses, self._width)
        self._gaps = GapFinder(self.fs, tolerance_s=0.2)
        self._rate_check.restart()
        try:
            self._first = self._first_samples()
            self._width = self._first.shape[1]
            self._choose(f"text lines on {self._name} at {self._port.baud} baud", numbered(self._width))
        except (InputError, SourceLostError) as error:
            self._port.close()
            raise InputError(str(error)) from error

    def read(self, timeout_s: float) -> Array:
        deadline = time.monotonic() + timeout_s
        values, self._first = self._first, self._first[:0]
        while True:
            if not len(values):
                values = self._decoder.push(self._port.read(deadline - time.monotonic()))
            values, lost = self._gaps.push(values, time.monotonic())
            self.losses.lost_samples += lost
            if len(values) or time.monotonic() >= deadline:
                self._check_rate(len(values))
                with np.errstate(over="ignore"):
                    return self._chosen(values) * (self._options.scale_uv or 1.0)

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

    def _check_rate(self, samples: int) -> None:
        if samples:
            self._rate_check.add(samples, time.monotonic())
        if (measured := self._rate_check.wrong_fs) is None:
            self.rate_error = None
        else:
            self.rate_error = (
                f"Wrong sampling rate: {self._name} sends {measured:.0f} lines a second, but --fs is {self.fs:g}."
                " Correct --fs or --baud"
            )
