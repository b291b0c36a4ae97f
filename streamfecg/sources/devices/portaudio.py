"""Finds sound inputs through PortAudio, which may be missing."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamfecg.errors import InputError
from streamfecg.sources.identity import Identity, usb_identities

SOUND_CARDS = Path("/sys/class/sound")  # Linux alone says which card is which


@dataclass(frozen=True)
class SoundInput:
    index: int  # changes when a device is replugged
    name: str
    host: str  # ALSA, Core Audio, WASAPI, ...
    channels: int
    rate: int

    @property
    def full_name(self) -> str:
        return f"{self.name}, {self.host}"

    @property
    def model(self) -> str:
        """The name without the card's number in ALSA or Windows, which a replug may change."""
        return re.sub(r"(?<=\(hw:)\d+(?=,)|(?<=\()\d+- ", "", self.full_name)


def load() -> Any:
    """The sounddevice module."""
    try:
        import sounddevice
    except ImportError as error:
        raise InputError("sound input needs the package sounddevice: pip install sounddevice") from error
    except OSError as error:
        raise InputError(
            "sound input needs the PortAudio library: apt install libportaudio2, dnf install portaudio"
            " or brew install portaudio"
        ) from error
    except Exception as error:  # its own PortAudioError, which cannot be named before the import succeeds
        raise InputError(f"PortAudio does not start: {error}; check that the sound server runs") from error
    return sounddevice


def sound_inputs() -> list[SoundInput]:
    sounddevice = load()
    hosts = sounddevice.query_hostapis()
    return [
        SoundInput(
            index,
            device["name"],
            hosts[device["hostapi"]]["name"],
            device["max_input_channels"],
            round(device["default_samplerate"]),
        )
        for index, device in enumerate(sounddevice.query_devices())
        if device["max_input_channels"]
    ]


def find(name: str, inputs: list[SoundInput]) -> SoundInput:
    """The one input that has this name, or else contains it. Never another: that could be a microphone."""
    wanted = name.strip().casefold()
    found = [one for one in inputs if wanted in (one.name.casefold(), one.full_name.casefold())]
    found = found or [one for one in inputs if wanted in one.name.casefold()]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{name!r} fits several sound inputs; name one of: {_quoted(found)}")
    raise InputError(
        f"there is no sound input {name!r}; plug it in and close any program that uses it."
        f" The inputs are: {_quoted(inputs) or 'none'}"
    )


def identities(inputs: list[SoundInput]) -> list[Identity]:
    cards = {card.name: _usb_details(card) for card in SOUND_CARDS.glob("card*")}
    serials = [serial for serial, _ in cards.values()]  # with the busy cards, which PortAudio leaves out
    rows = []
    for one in inputs:
        number = re.search(r"\(hw:(\d+),", one.name)
        serial, socket = cards.get(f"card{number[1]}", ("", "")) if number else ("", "")
        rows.append((f"sound input {one.full_name!r}", one.model, serial, socket))
    return usb_identities(rows, shared=[serial for serial in serials if serials.count(serial) > 1])


def _usb_details(card: Path) -> tuple[str, str]:
    """The serial number and the socket of a USB card, each empty if it has none."""
    device = (card / "device").resolve().parent
    try:
        return (device / "serial").read_text(errors="replace").strip(), device.name
    except OSError:
        return "", device.name if (device / "idVendor").exists() else ""


def _quoted(inputs: list[SoundInput]) -> str:
    return ", ".join(repr(one.full_name) for one in inputs)
