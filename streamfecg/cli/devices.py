"""`streamfecg devices`: lists sound inputs, serial ports and BrainFlow's boards."""

from __future__ import annotations

import argparse
import shlex
import textwrap

from streamfecg.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Each line starts with a SOURCE for `streamfecg run`. For an OpenBCI Cyton, write cyton:PORT."


def main(args: argparse.Namespace) -> int:
    lists = {"Sound inputs": _sound_inputs(), "Serial ports": _serial_ports(), "BrainFlow": _brainflow_boards()}
    for title, lines in lists.items():
        print(title, *(lines or ["none found"]), sep="\n  ")
    return 0


def _sound_inputs() -> list[str]:
    from streamfecg.sources.devices.portaudio import sound_inputs

    try:
        inputs = sound_inputs()
    except InputError as error:
        return [str(error)]
    names = [one.name for one in inputs]
    specs = [f"audio:{one.name if names.count(one.name) == 1 else one.full_name}" for one in inputs]
    return [
        f"{shlex.quote(spec)}  {one.channels} channels, {one.rate} Hz" for spec, one in zip(specs, inputs, strict=True)
    ]


def _serial_ports() -> list[str]:
    from serial.tools.list_ports import comports

    lines = []
    for port in sorted(comports()):
        details = [port.serial_number and f"id {port.serial_number}", port.location and f"USB socket {port.location}"]
        lines.append(f"{shlex.quote(f'serial:{port.device}')}  {', '.join(filter(None, [port.description, *details]))}")
    return lines


def _brainflow_boards() -> list[str]:
    """Those that it can drive. None is searched for."""
    from streamfecg.sources.devices.brainflow_boards import board_numbers

    try:
        names = sorted(board_numbers())
    except InputError as error:
        return [str(error)]
    return textwrap.wrap(f"brainflow:BOARD  where BOARD is one of: {', '.join(names)}", 100, subsequent_indent="  ")
