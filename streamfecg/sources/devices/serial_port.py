"""A serial port whose errors say what to do."""

from __future__ import annotations

import errno
import time

import serial

from streamfecg.errors import InputError
from streamfecg.sources.base import SourceLostError

DEFAULT_BAUD = 115_200
POLL_S = 0.02  # gathers samples into blocks, rather than waking for each


class SerialPort:
    """Opened exclusively: two readers would each get some of the bytes."""

    def __init__(self, name: str, baud: int | None) -> None:
        self.name, self.baud = name, baud or DEFAULT_BAUD
        self._port: serial.Serial | None = None

    def open(self) -> None:
        self.close()
        try:
            self._port = serial.Serial(self.name, self.baud, timeout=0, write_timeout=0.5, exclusive=True)
        except OSError as error:
            raise InputError(f"cannot open the serial port {self.name}: {_remedy(error)}") from error
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.name} refuses {self.baud} baud; give --baud the rate of the board") from error

    def read(self, timeout_s: float) -> bytes:
        """What has arrived; empty after `timeout_s` of silence."""
        deadline = time.monotonic() + timeout_s
        while not (data := self._waiting()) and (left_s := deadline - time.monotonic()) > 0:
            time.sleep(min(POLL_S, left_s))
        return data

    def write(self, data: bytes) -> None:
        try:
            self._opened().write(data)
        except OSError as error:
            raise SourceLostError(f"the serial port {self.name} has gone") from error

    def close(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()

    def _waiting(self) -> bytes:
        try:
            return bytes(self._opened().read(65536))
        except OSError as error:
            raise SourceLostError(f"the serial port {self.name} has gone") from error

    def _opened(self) -> serial.Serial:
        if self._port is None:
            raise serial.PortNotOpenError
        return self._port


def _remedy(error: OSError) -> str:
    # On Windows pyserial sets no errno, and a port in use is reported as a PermissionError.
    if error.errno in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return "it is busy. Close the program that uses it, such as the OpenBCI GUI or a serial monitor"
    if error.errno in (errno.EACCES, errno.EPERM):
        return "permission denied. Add your user to the group that owns it (dialout on Debian) and log in again"
    if error.errno == errno.ENOENT or "FileNotFoundError" in str(error):
        return "it does not exist. Plug the board in; `streamfecg devices` lists the ports"
    return f"{error}. `streamfecg devices` lists the ports"
