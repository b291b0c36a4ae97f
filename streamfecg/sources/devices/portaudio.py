"""Finds sound inputs through PortAudio, which may be missing."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from streamfecg.errors import InputError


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
        """The name without ALSA's card number, which a replug may change."""
        return re.sub(r"\(hw:\d+,", "(hw:", self.full_name)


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


def _quoted(inputs: list[SoundInput]) -> str:
    return ", ".join(repr(one.full_name) for one in inputs)
