"""Any of the amplifiers that BrainFlow drives."""

from __future__ import annotations

import contextlib
import math
import re
import sys
import time
from typing import Any

from streamfecg.errors import InputError
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices import brainflow_boards
from streamfecg.sources.devices.device import Batch, DeviceOptions, DeviceSource, numbered
from streamfecg.sources.devices.packet_counter import PacketCounter
from streamfecg.sources.devices.serial_port import SerialPort
from streamfecg.sources.identity import Identity

BUFFER_S = 10
_FIXED = ("synthetic", "playback_file", "pieeg")  # there is only the one
_RADIO_DONGLE = re.compile(r"ganglion|.*_bled")  # it takes whichever board it hears first
_REMEDIES = {
    "UNABLE_TO_OPEN_PORT_ERROR": "check its port or address, and that no other program has it",
    "PORT_ALREADY_OPEN_ERROR": "another program has it",
    "ANOTHER_BOARD_IS_CREATED_ERROR": "another bed has it",
    "INVALID_ARGUMENTS_ERROR": "a parameter is missing or wrong; BrainFlow's page Supported Boards lists them",
    "UNSUPPORTED_BOARD_ERROR": "BrainFlow does not support it on this system",
}


class BrainFlowSource(DeviceSource):
    """BrainFlow's time stamps are left alone: most are only the wall clock at a packet's arrival."""

    rate_remedy = "Give --fs the rate that the board is set to"
    needs_own_process = True  # BrainFlow has one lock for all its boards, and holds it while it searches for one

    def __init__(self, name: str, options: DeviceOptions) -> None:
        self._board = board = brainflow_boards.read_board(name)
        super().__init__(f"BrainFlow {board.name}", options)
        self.fs = float(options.fs or board.layout["sampling_rate"])
        self._choose(self._name, numbered(len(board.leads)))
        self._port = SerialPort(board.parameters.serial_port, None)
        self._session: Any = None

    def _connect(self) -> None:
        shim, board = brainflow_boards.load(), self._board
        self._samples_left = self._playback_samples()
        self._counter = PacketCounter(self.fs)
        if (self.claim.held or not self.claim.alone) and not self._is_addressed():
            raise InputError(
                f"{self._name} is not searched for: the first to answer may be another patient's."
                " Restart, with its mac_address, serial_number or ip_address"
            )
        if self._port.name:
            self._port.open(self.claim)
            board.parameters.serial_port = self._port.name
            self._port.shut_others_out(False)
            if sys.platform == "win32":
                self._port.close()
        # When collected, BrainFlow's object would end any later session that has the same parameters.
        session = type("Session", (shim.BoardShim,), {"__del__": lambda _: None})(board.number, board.parameters)
        try:
            session.prepare_session()
            self._session = session
            self._port.shut_others_out(True)
            for command in board.commands:
                session.config_board(command)
            session.start_stream(math.ceil(BUFFER_S * self.fs))
        except shim.BrainFlowError as error:
            code = shim.BrainFlowExitCodes(error.exit_code).name
            remedy = _REMEDIES.get(code, "check that it is switched on and in reach")
            raise InputError(f"cannot start {self._name}: {remedy} ({code})") from error
        self.claim.hold(Identity(self._name, self._name))

    def _receive(self) -> Batch | None:
        if self._samples_left <= 0:
            return None
        try:
            rows = self._session.get_board_data() if self._session.get_board_data_count() else None
        except brainflow_boards.load().BrainFlowError as error:
            raise SourceLostError(f"{self._name} has stopped: {error}") from error
        if rows is None:
            return self._nothing()
        now_s, board = time.monotonic(), self._board
        self._samples_left -= rows.shape[1]
        uv = self._chosen(rows[board.leads].T) * (self._options.scale_uv or 1.0)
        if "package_num_channel" in board.layout:
            uv, lost = self._counter.push(uv, rows[board.layout["package_num_channel"]], now_s)
            self.losses.lost_samples += lost
        return Batch(uv, now_s)

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with contextlib.suppress(brainflow_boards.load().BrainFlowError):
                session.release_session()
        self._port.close()

    def _is_addressed(self) -> bool:
        """Whether the parameters say which board of its kind is meant."""
        name, given = self._board.name, self._board.parameters
        by_port = given.serial_port and not _RADIO_DONGLE.fullmatch(name)
        return bool(name in _FIXED or by_port or given.mac_address or given.serial_number or given.ip_address)

    def _playback_samples(self) -> float:
        """BrainFlow tells neither of a file's end, nor of lines that do not fit the master board."""
        board = self._board
        if board.name != "playback_file":
            return math.inf
        if not board.parameters.file:
            raise InputError("brainflow:playback_file needs a file, such as ,file=recording.csv")
        width = board.layout["num_rows"]
        try:
            with open(board.parameters.file, "rb") as file:
                samples = sum(len(re.split(rb"[\t,]", line.strip().rstrip(b","))) == width for line in file)
        except OSError as error:
            raise InputError(f"cannot read {board.parameters.file}: {error.strerror}") from error
        if not samples:
            raise InputError(f"{board.parameters.file} has no lines of {width} numbers; check master_board")
        return math.inf if "loopback_true" in board.commands else samples
