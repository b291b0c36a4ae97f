"""Plays a recording on a pseudo-terminal, as an OpenBCI Cyton or as a board that prints lines of numbers.

python tools/board_emulator.py r01.edf --link /tmp/board
streamfecg run cyton:/tmp/board --channels 1-4
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import os
import select
import time
import tty
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from playback import Player, add_playback_options, run_until_stopped

from streamfecg.cli.options import positive
from streamfecg.errors import InputError
from streamfecg.graph import Array

TICK_S = 0.02
OPEN_UV = 1e6  # beyond the range of a Cyton


class Cyton:
    """Answers the commands v, c, b and s. Written from the board's documentation, apart from the decoder."""

    fs: float | None = 250.0
    uv_per_count = 4.5e6 / 24 / (2**23 - 1)

    def __init__(self, daisy: bool) -> None:
        self.streaming = False
        self._daisy_fitted = self._daisy_on = daisy
        self._counter = 0
        self._mains = itertools.cycle([1, 1, 1, -1, -1])  # 50 Hz

    def connect(self, opened: bool) -> bytes:
        return b""  # the board, behind its radio link, knows nothing of the port

    def answer(self, command: str) -> bytes:
        if command in "bsv":
            self.streaming = command == "b"
        if command == "v":
            self._daisy_on, self._counter = self._daisy_fitted, 0
            daisy = "On Daisy ADS1299 Device ID: 0x3E\n" if self._daisy_on else ""
            return f"OpenBCI V3 8-16 channel\nOn Board ADS1299 Device ID: 0x3E\n{daisy}Firmware: v3.1.2\n$$$".encode()
        if command == "c" and self._daisy_on:
            self._daisy_on = False
            return b"daisy removed$$$"
        return b""

    def encode(self, uv: Array) -> bytes:
        """A packet. A sample with a missing value is sent as a packet lost on the air."""
        counter, self._counter = self._counter, (self._counter + 1) % 256
        if np.isnan(uv).any():
            return b""
        # An input without an electrode drifts to a rail, or follows the mains from one rail to the other.
        mains = next(self._mains)
        uv = np.concatenate([uv, [OPEN_UV * (mains if k % 2 else 1) for k in range(len(uv), 8)]])
        if self._daisy_on and counter % 2 == 0:  # every other packet carries the Daisy's channels, which are idle
            uv = uv[:0]
        counts = np.clip(np.rint(uv / self.uv_per_count), -(2**23), 2**23 - 1)
        values = b"".join(int(count).to_bytes(3, "big", signed=True) for count in counts)
        return bytes([0xA0, counter]) + values.ljust(24 + 6, b"\0") + b"\xc0"


class TextBoard:
    """Like an Arduino, it starts a moment after the port is opened, with a greeting."""

    fs: float | None = None  # that of the recording

    def __init__(self) -> None:
        self.streaming = False

    def connect(self, opened: bool) -> bytes:
        self.streaming = opened
        if opened:
            time.sleep(0.3)
        return b"board emulator ready\r\n" if opened else b""

    def answer(self, command: str) -> bytes:
        return b""

    def encode(self, uv: Array) -> bytes:
        return (",".join(f"{value:.2f}" for value in uv) + "\r\n").encode()


class Port:
    """The board's end of a pseudo-terminal."""

    def __init__(self, patient: bool) -> None:
        self._patient = patient  # wait for a slow reader, where hardware would lose bytes
        self._master, slave = os.openpty()
        self.path = os.ttyname(slave)
        tty.setraw(slave)
        os.close(slave)
        os.set_blocking(self._master, False)
        self._poll = select.poll()
        self._poll.register(self._master, select.POLLHUP)

    @property
    def opened(self) -> bool:
        return not self._poll.poll(0)

    def read(self) -> str:
        try:
            return os.read(self._master, 1024).decode("latin-1")
        except OSError:
            return ""

    def write(self, data: bytes) -> None:
        while data and self.opened:
            try:
                data = data[os.write(self._master, data) :]
            except OSError:
                if not self._patient:
                    return
                time.sleep(TICK_S / 4)


def play(board: Cyton | TextBoard, port: Port, player: Player, args: argparse.Namespace) -> None:
    """The recording starts when the board first streams. From then on it goes on, as a patient does."""
    rows: Iterator[Array] = itertools.chain.from_iterable(player.blocks())
    random = np.random.default_rng(0)
    started: float | None = None
    played, opened = 0, False
    while True:
        time.sleep(args.burst if started else TICK_S)
        if opened != port.opened:
            opened = not opened
            port.write(board.connect(opened))
        for command in port.read():
            port.write(board.answer(command))
        if started is None:
            started = time.monotonic() if board.streaming else None
            continue
        due = int((time.monotonic() - started) * args.speed * player.fs)
        data = bytearray()
        for row in itertools.islice(rows, due - played):
            encoded = board.encode(row) if board.streaming else b""
            if not any(0 <= played / player.fs - start < length for start, length in args.dropout):
                data += encoded
            played += 1
        port.write(np.frombuffer(data, np.uint8)[random.random(len(data)) >= args.byte_loss].tobytes())
        if played < due:
            time.sleep(1)  # closing the terminal would discard what has not been read
            return


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_playback_options(parser)
    parser.add_argument("--board", choices=["cyton", "cyton-daisy", "text"], default="cyton")
    parser.add_argument("--link", type=Path, metavar="PATH", help="a name for the port that outlasts a restart")
    parser.add_argument("--speed", type=positive, default=1.0, metavar="X", help="times the stated rate: a wrong clock")
    parser.add_argument("--burst", type=positive, default=TICK_S, metavar="S", help="seconds between deliveries")
    parser.add_argument("--byte-loss", type=float, default=0.0, metavar="SHARE", help="lose this share of the bytes")
    parser.add_argument(
        "--dropout",
        type=positive,
        nargs=2,
        action="append",
        default=[],
        metavar=("START", "LENGTH"),
        help="send nothing for a while, in seconds",
    )
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    board = TextBoard() if args.board == "text" else Cyton(daisy=args.board == "cyton-daisy")
    player = Player(args, board.fs)
    if isinstance(board, Cyton) and player.width > 8:
        raise InputError(f"a Cyton has 8 channels, not {player.width}; choose some with --channels")
    port = Port(patient=args.speed > 1)
    with contextlib.ExitStack() as cleanup:
        if args.link:
            if args.link.is_symlink() and os.path.dirname(os.readlink(args.link)) == os.path.dirname(port.path):
                args.link.unlink()  # left by an emulator that was killed
            args.link.symlink_to(port.path)
            cleanup.callback(args.link.unlink, missing_ok=True)
        name = args.link or port.path
        source = f"cyton:{name}" if isinstance(board, Cyton) else f"serial:{name} --fs {player.fs:g}"
        print(f"streamfecg run {source} {player.lead_options}", flush=True)
        play(board, port, player, args)


if __name__ == "__main__":
    run_until_stopped(main)
