"""Reads what follows `brainflow:`, such as "cyton,serial_port=/dev/ttyUSB0", and loads BrainFlow."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamfecg.errors import InputError

_COMMA = re.compile(r",\s*(?=[\w-]+=)")  # any other comma is part of a value
_PROTOCOLS = {"udp": 1, "tcp": 2}
_STAND_INS = ("playback_file", "streaming")  # they pass on the samples of a master board
_BIOPOTENTIALS = ("ecg", "eeg", "emg", "eog", "exg")


@dataclass(frozen=True)
class Board:
    name: str
    number: int
    parameters: Any  # BrainFlowInputParams
    commands: list[str]  # for the board, before it starts
    layout: dict[str, Any]  # BrainFlow's description of its rows

    @property
    def leads(self) -> list[int]:
        """The rows that hold a voltage from an electrode."""
        return sorted({row for kind in _BIOPOTENTIALS for row in self.layout.get(f"{kind}_channels", [])})


def load() -> Any:
    """BrainFlow's module board_shim, with its log turned off."""
    try:
        from brainflow import board_shim

        board_shim.BoardShim.disable_board_logger()
    except ImportError as error:
        raise InputError('brainflow:BOARD needs the extra "brainflow", or pip install brainflow') from error
    except OSError as error:
        raise InputError(f"BrainFlow's library does not load on this system: {error}") from error
    return board_shim


def board_numbers() -> dict[str, int]:
    return {_short(board.name): board.value for board in load().BoardIds if board.name != "NO_BOARD"}


def read_board(text: str) -> Board:
    shim = load()
    first, *pairs = _COMMA.split(text)
    name, number = _board(first)
    parameters, commands = shim.BrainFlowInputParams(), []
    keys = [*vars(parameters), "config"]
    for key, _, value in (pair.partition("=") for pair in pairs):
        if (key := key.replace("-", "_")) not in keys:
            raise InputError(f"BrainFlow has no parameter {key!r}; it has: {', '.join(keys)}")
        if key == "config":
            commands.append(value)
        elif key == "master_board":
            parameters.master_board = _board(value)[1]
        elif isinstance(getattr(parameters, key), int):
            setattr(parameters, key, _whole(key, value))
        else:
            setattr(parameters, key, value)
    if name in _STAND_INS and parameters.master_board == shim.BoardIds.NO_BOARD:
        raise InputError(f"brainflow:{name} needs the board that made the samples, such as ,master_board=cyton")
    layout = shim.BoardShim.get_board_descr(parameters.master_board if name in _STAND_INS else number)
    board = Board(name, number, parameters, commands, layout)
    if not board.leads:
        raise InputError(f"brainflow:{text} has no ECG, EEG or EMG channels")
    return board


def with_files_from(text: str, folder: Path) -> str:
    """`text` with its files counted from `folder`."""
    parts = [part.partition("=") for part in _COMMA.split(text)]
    return ",".join(
        f"{key}={folder / value}" if key.startswith("file") else key + is_ + value for key, is_, value in parts
    )


def _board(text: str) -> tuple[str, int]:
    boards = board_numbers()
    wanted = {"playback": "playback_file"}.get(_short(text), _short(text))
    for name, number in boards.items():
        if wanted == name or text.strip() == str(number):
            return name, number
    if "," in text:
        raise InputError(f"in {text!r}, write each parameter as KEY=VALUE, such as cyton,serial_port=/dev/ttyUSB0")
    hint = "".join(f" Did you mean {name}?" for name in difflib.get_close_matches(wanted, boards, 1))
    raise InputError(f"BrainFlow has no board {text!r}; `streamfecg devices` lists them.{hint}")


def _short(name: str) -> str:
    return name.strip().lower().replace("-", "_").replace("_board", "")


def _whole(key: str, value: str) -> int:
    if key == "ip_protocol" and value.lower() in _PROTOCOLS:
        return _PROTOCOLS[value.lower()]
    if not re.fullmatch(r"[0-9]{1,9}", value):
        raise InputError(f"BrainFlow's {key} is a whole number, not {value!r}")
    return int(value)
