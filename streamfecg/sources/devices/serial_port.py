"""A serial port that is this bed's alone, and whose errors say what to do."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import time
from pathlib import Path

import serial

from streamfecg.errors import InputError
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices.device import POLL_S
from streamfecg.sources.identity import Claim, Identity, usb_identities

DEFAULT_BAUD = 115_200
PSEUDO_TERMINALS = "/dev/pts/"  # whoever makes one, an emulator or a bridge, may keep it open without reading


class SerialPort:
    """Opened exclusively: two readers would each get some of the bytes."""

    def __init__(self, name: str, baud: int | None) -> None:
        self.name, self.baud = name, baud or DEFAULT_BAUD  # the name follows the device
        self._given_name = name
        self._port: serial.Serial | None = None

    def open(self, claim: Claim) -> None:
        self.close()
        device = self._find(claim)
        path = os.path.realpath(self.name)
        # No lock shuts out a program that came first, nor root.
        if not path.startswith(PSEUDO_TERMINALS) and _programs_using(path):
            raise InputError(f"cannot open the serial port {self.name}: {_busy(path)}")
        try:
            self._port = serial.Serial(self.name, self.baud, timeout=0, write_timeout=0.5, exclusive=True)
        except OSError as error:
            raise InputError(f"cannot open the serial port {self.name}: {_remedy(error, path)}") from error
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.name} refuses {self.baud} baud; give --baud the rate of the board") from error
        self.shut_others_out(True)
        if self._find(claim) != device:
            raise InputError(f"the device on {self.name} changed while it was being opened")
        claim.hold(device)

    def shut_others_out(self, exclusive: bool) -> None:
        """pyserial's own lock binds only those who ask for it. Windows never shares a port."""
        if sys.platform != "win32" and self._port:
            import fcntl
            import termios

            with contextlib.suppress(OSError):  # it has gone, which the next read will say
                fcntl.ioctl(self._port.fileno(), termios.TIOCEXCL if exclusive else termios.TIOCNXCL)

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
        self.shut_others_out(False)  # a pseudo-terminal would stay shut
        port, self._port = self._port, None
        if port:
            port.close()

    def _find(self, claim: Claim) -> Identity:
        ports = usb_ports()
        given = self._given_name
        # Of any other port, such as a built-in one, only the name is known.
        named = next((one for one in ports if _plain(one.name) == _plain(given)), Identity(given, given))
        if named not in ports and (claim.held in (None, named) or os.path.exists(given)):
            ports.append(named)
        device = claim.choose(ports, lambda: named)
        self.name = given if device == named else device.name
        return device

    def _waiting(self) -> bytes:
        try:
            return bytes(self._opened().read(65536))
        except OSError as error:
            raise SourceLostError(f"the serial port {self.name} has gone") from error

    def _opened(self) -> serial.Serial:
        if self._port is None:
            raise serial.PortNotOpenError
        return self._port


def usb_ports() -> list[Identity]:
    from serial.tools import list_ports

    try:
        ports = [port for port in list_ports.comports() if port.vid is not None]
    except (OSError, TypeError, ValueError) as error:  # pyserial's, when a device goes while it is being described
        raise InputError(f"the serial ports cannot be listed just now: {error}") from error
    return usb_identities(
        [(port.device, f"{port.vid}:{port.pid}", port.serial_number or "", port.location or "") for port in ports]
    )


def _plain(name: str) -> str:
    """One spelling for each port: links are followed, and macOS and Windows each have two forms of a name."""
    if sys.platform == "win32":
        return name.upper().removeprefix("\\\\.\\")
    return os.path.realpath(name).replace("/dev/tty.", "/dev/cu.")


def _programs_using(path: str) -> list[str]:
    """Those that can be seen: on Linux, and of this user unless that is root."""
    programs = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if any(_target(file) == path for file in (process / "fd").iterdir()):
                programs.append(f"{(process / 'comm').read_text(errors='replace').strip()}, process {process.name}")
    return programs


def _target(link: Path) -> str:
    try:
        return os.readlink(link)
    except OSError:
        return ""


def _busy(path: str) -> str:
    if programs := _programs_using(path):
        return f"another program has it ({'; '.join(programs)}). Close that, or the bed that uses the port"
    return "another program has it. Close that: perhaps the OpenBCI GUI, a serial monitor or another bed"


def _remedy(error: OSError, path: str) -> str:
    # On Windows pyserial sets no errno. Its text, in the user's language, still has the class and the system's code.
    in_use_on_windows = error.errno is None and ("PermissionError" in str(error) or str(error).endswith(", 170)"))
    if error.errno in (errno.EBUSY, errno.EAGAIN) or in_use_on_windows:
        return _busy(path)
    if error.errno in (errno.EACCES, errno.EPERM):
        return "permission denied. Add your user to the group that owns it (dialout on Debian) and log in again"
    if error.errno == errno.ENOENT or "FileNotFoundError" in str(error):
        return "it does not exist. Plug the board in; `streamfecg devices` lists the ports"
    return f"{error}. `streamfecg devices` lists the ports"
