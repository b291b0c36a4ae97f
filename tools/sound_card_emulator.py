"""Plays a recording into a virtual sound card: a private PulseAudio server, which PortAudio opens as "pulse".

It needs Debian's pulseaudio, pulseaudio-utils and libasound2-plugins, and prints the command that listens to it.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from playback import Player, add_playback_options, run_until_stopped

from streamfecg.cli.options import positive
from streamfecg.errors import InputError

RATE = 8000
SPEAKERS = {1: "mono", 2: "front-left,front-right", 4: "front-left,front-right,rear-left,rear-right"}


@contextlib.contextmanager
def running(command: list[str], environment: dict[str, str]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def play(player: Player, folder: Path, scale_uv: float) -> None:
    socket = folder / "pulse.socket"
    speakers = SPEAKERS[player.width]
    listener = {"PULSE_SERVER": f"unix:{socket}", "PULSE_SOURCE": "ecg.monitor"}
    private = {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder), "DBUS_SESSION_BUS_ADDRESS": "disabled:"}
    environment = {"PATH": os.environ["PATH"]} | listener | private
    # Without norewinds the monitor source hangs.
    card = f"sink_name=ecg rate={RATE} channels={player.width} format=s16le channel_map={speakers} norewinds=1"
    server = ["pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm=yes"]
    server += ["--realtime=no", "--high-priority=no", "-L", f"module-null-sink {card}"]
    server += ["-L", f"module-native-protocol-unix socket={socket} auth-anonymous=1"]
    pacat = ["pacat", "--raw", "--format=s16le", f"--rate={RATE}", f"--channels={player.width}", "--device=ecg"]
    pacat += [f"--channel-map={speakers}", "--latency-msec=1000"]
    with running(server, environment) as pulseaudio:
        while not socket.exists():
            if pulseaudio.poll() is not None:
                raise InputError("pulseaudio did not start")
            time.sleep(0.05)
        variables = " ".join(f"{name}={value}" for name, value in listener.items())
        options = f"--fs {RATE} --scale-uv {scale_uv:g} {player.lead_options}"
        print(f"{variables} streamfecg run audio:pulse {options}", flush=True)
        listeners = ["pactl", "list", "short", "source-outputs"]
        while not subprocess.run(listeners, env=environment, capture_output=True, check=True).stdout:
            time.sleep(0.1)
        with running(pacat, environment) as writer:
            assert writer.stdin
            for block in player.blocks():
                pcm = np.clip(np.rint(np.nan_to_num(block) / scale_uv * 2**15), -(2**15), 2**15 - 1)
                writer.stdin.write(pcm.astype("<i2").tobytes())
            writer.stdin.close()
            writer.wait()
        time.sleep(1)  # the listener has yet to read the end


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_playback_options(parser)
    parser.add_argument("--scale-uv", type=positive, default=1000.0, metavar="UV", help="microvolts at full scale")
    parser.add_argument("--folder", type=Path, help="a place for the server's socket that outlasts a restart")
    args = parser.parse_args()
    if not all(map(shutil.which, ["pulseaudio", "pacat", "pactl"])):
        raise InputError("PulseAudio is missing: apt install pulseaudio pulseaudio-utils libasound2-plugins")
    player = Player(args, RATE)
    if player.width not in SPEAKERS:
        raise InputError(f"the card has 1, 2 or 4 channels, not {player.width}; choose some with --channels")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (args.folder or Path(temporary)).resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        play(player, folder, args.scale_uv)


if __name__ == "__main__":
    run_until_stopped(main)
