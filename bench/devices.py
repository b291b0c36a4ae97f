"""Plays a labelled recording through each emulated device in real time, and scores the live beats beside the file's.

python bench/devices.py adfecgdb/r01.edf adfecgdb/r01.edf.qrs
"""

from __future__ import annotations

import argparse
import contextlib
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from streamfecg import cli
from streamfecg.analysis.wfdb_writer import WfdbWriter
from streamfecg.formats.labels import read_beats
from streamfecg.formats.leads import open_leads
from streamfecg.graph import Array
from streamfecg.recording.folder import only_header, results_folder
from streamfecg.recording.role_labels import role_labels
from streamfecg.scoring import score

TOOLS = Path(__file__).parents[1] / "tools"
STREAMFECG = [sys.executable, "-m", "streamfecg"]
EMULATORS = {
    "audio": ["sound_card_emulator.py"],
    "brainflow": ["brainflow_playback.py"],
    "cyton": ["board_emulator.py"],
    "serial": ["board_emulator.py", "--board", "text"],
}
ALLOWED_DIFFERENCE = 0.5
CUT_S = 0.5  # the end is not scored: there the file stops, while a device falls silent
LEAD_IN_S = 2.0  # a sound card runs before the recording starts to play


def excerpt(recording: Path, seconds: float | None, folder: Path) -> Path:
    leads = open_leads(recording)
    uv = np.concatenate(list(leads.blocks(100_000)))[: round(seconds * leads.fs) if seconds else None]
    labels = role_labels(leads.channels, leads.reference, 80)
    with contextlib.closing(WfdbWriter(folder / "excerpt", leads.fs, labels)) as writer:
        writer.write(uv)
    return writer.header_path


def first_lead(header: Path) -> tuple[Array, float]:
    leads = open_leads(header)
    return np.concatenate([block[:, 0] for block in leads.blocks(100_000)]), leads.fs


def lead_in_s(played: Path, received: Path) -> float:
    """When the recording began on the device's clock. It is found from the signals alone, not from beats."""
    slopes = []
    for header in (played, received):
        uv, fs = first_lead(header)
        slopes.append(np.nan_to_num(np.diff(np.interp(np.arange(0, 10, 0.001), np.arange(len(uv)) / fs, uv))))
    return float(np.argmax(np.correlate(slopes[1], slopes[0], "full")) - len(slopes[0]) + 1) / 1000


@contextlib.contextmanager
def emulated(device: str, header: Path) -> Iterator[list[str]]:
    """The command that monitors the device, with any variables of the environment before it."""
    tool, *options = EMULATORS[device]
    with subprocess.Popen([sys.executable, TOOLS / tool, header, *options], stdout=subprocess.PIPE, text=True) as card:
        try:
            assert card.stdout
            if not (words := shlex.split(card.stdout.readline())):
                sys.exit(f"the {device} emulator did not start")
            yield words
        finally:
            card.terminate()


def play(device: str, header: Path, duration_s: float) -> tuple[Array, float]:
    """The live fetal beats on the file's clock, and the seconds lost while the recording played."""
    folder = header.parent / device
    with emulated(device, header) as words:
        start = words.index("streamfecg")
        environment = os.environ | dict(word.split("=", 1) for word in words[:start])
        command = [*STREAMFECG, *words[start + 1 :], "--record", str(folder), "--publish", "tcp://127.0.0.1:*"]
        command += ["--duration", str(duration_s + (LEAD_IN_S if device == "audio" else 0))]
        subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    received = only_header(folder)
    offset_s = lead_in_s(header, received)
    uv, fs = first_lead(received)
    lost_s = float(np.isnan(uv[: round((offset_s + duration_s - CUT_S) * fs)]).sum() / fs)
    return read_beats(results_folder(received) / "beats.csv") - offset_s, lost_s


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recording", type=Path)
    parser.add_argument("labels", type=Path, help="its fetal beats")
    parser.add_argument("--seconds", type=float, help="play only so much")
    parser.add_argument("--skip", type=float, default=0.0, metavar="SECONDS", help="do not score the start")
    parser.add_argument("--devices", nargs="+", choices=list(EMULATORS), default=list(EMULATORS))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary, ThreadPoolExecutor(len(args.devices)) as pool:
        folder = Path(temporary)
        header = excerpt(args.recording, args.seconds, folder)
        uv, fs = first_lead(header)
        duration_s = len(uv) / fs
        with contextlib.redirect_stdout(None):
            if status := cli.main(["analyze", str(header), "--out", str(folder / "file"), "--no-report"]):
                return status
        results = {"file": (read_beats(folder / "file" / header.stem / "beats.csv"), 0.0)}
        results |= zip(
            args.devices, pool.map(lambda device: play(device, header, duration_s), args.devices), strict=True
        )
    truth = read_beats(args.labels)
    truth = truth[(truth >= args.skip) & (truth < duration_s - CUT_S)]
    print(f"{args.recording.name}, {duration_s:g} s, {len(truth)} beats\n")
    print("| input | F1 | missed | extra | interval error, ms | lost, s |\n| --- | --- | --- | --- | --- | --- |")
    f1 = {}
    for name, (beats, lost_s) in results.items():
        result = score(truth, beats, labelled_only=True)
        f1[name] = result.f1
        cells = f"{result.f1:.2f} | {result.missed} | {result.extra} | {result.rr_error_ms:.2f} | {lost_s:.2f}"
        print(f"| {name} | {cells} |")
    return 0 if all(abs(value - f1["file"]) <= ALLOWED_DIFFERENCE for value in f1.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
