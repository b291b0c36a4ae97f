"""`streamfecg devices`: lists sound inputs and serial ports."""

from __future__ import annotations

import argparse
import shlex

from streamfecg.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Each line starts with a SOURCE for `streamfecg run`. For an OpenBCI Cyton, write cyton:PORT."


def main(args: argparse.Namespace) -> int:
    for title, lines in (("Sound inputs", _sound_inputs()), ("Serial ports", _serial_ports())):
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

    return [f"{shlex.quote(f'serial:{port.device}')}  {port.description}" for port in sorted(comports())]
