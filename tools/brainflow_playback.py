"""Writes a recording as a file for BrainFlow's playback board, and prints the command that plays it.

The file has the rows of a Cyton with a WiFi shield, and is deleted when this is stopped.
"""

from __future__ import annotations

import argparse
import shlex
import tempfile
import time
from pathlib import Path

import numpy as np
from playback import Player, add_playback_options, run_until_stopped

from streamfecg.errors import InputError
from streamfecg.sources.devices.brainflow_boards import read_board

MASTER = "cyton_wifi"


def write(player: Player, path: Path) -> None:
    board = read_board(MASTER)
    if player.width > len(board.leads):
        raise InputError(f"the board has {len(board.leads)} channels, not {player.width}; choose some with --channels")
    written = 0
    with path.open("w") as file:
        for uv in player.blocks():
            index = written + np.arange(len(uv))
            rows = np.zeros((len(uv), board.layout["num_rows"]))
            rows[:, board.leads[: player.width]] = uv
            rows[:, board.layout["package_num_channel"]] = index % 256
            rows[:, board.layout["timestamp_channel"]] = 1 + index / player.fs  # which paces the playback
            np.savetxt(file, rows[np.isfinite(uv).all(axis=1)], "%.12g", "\t")  # the others are lost packets
            written += len(uv)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_playback_options(parser)
    args = parser.parse_args()
    looping, args.loop = ",config=loopback_true" if args.loop else "", False
    player = Player(args, None)
    with tempfile.TemporaryDirectory() as folder:
        write(player, path := Path(folder) / "playback.csv")
        source = shlex.quote(f"brainflow:playback,file={path},master_board={MASTER}{looping}")
        print(f"streamfecg run {source} --fs {player.fs:g} {player.lead_options}", flush=True)
        while True:
            time.sleep(3600)


if __name__ == "__main__":
    run_until_stopped(main)
