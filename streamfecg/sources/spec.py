"""Turns the SOURCE of `streamfecg run` into a Source."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from streamfecg.errors import InputError
from streamfecg.sources.base import Source
from streamfecg.sources.devices.audio import AudioSource
from streamfecg.sources.devices.cyton import CytonSource
from streamfecg.sources.devices.device import DeviceOptions
from streamfecg.sources.devices.lsl import LslSource
from streamfecg.sources.devices.serial_text import SerialTextSource

DEVICES: dict[str, Callable[[str, DeviceOptions], Source]] = {
    "audio": AudioSource,
    "cyton": CytonSource,
    "serial": SerialTextSource,
    "lsl": LslSource,
}
_FORMS = "a file, sim, audio:NAME, cyton:PORT, serial:PORT or lsl:NAME"


def make_source(
    spec: str,
    *,
    channels: str | None = None,
    reference: str | None = None,
    fs: float | None = None,
    override_fs: bool = False,
    speed: float = 1.0,
    block: int | None = None,
    baud: int | None = None,
    scale_uv: float | None = None,
    seed: int = 0,
) -> Source:
    """A source that is not yet open: a file, "sim", "audio:NAME", "cyton:PORT", "serial:PORT" or "lsl:NAME"."""
    kind, colon, name = spec.partition(":")
    if not (colon and kind in DEVICES):
        kind = "sim" if spec == "sim" else "file"
    if baud is not None and kind not in ("cyton", "serial"):
        raise InputError("--baud is only for cyton:PORT and serial:PORT")
    if scale_uv is not None and kind not in DEVICES:
        raise InputError("--scale-uv is only for devices")
    if kind == "sim":
        return _simulator(channels, reference, fs, speed, block, seed)
    if kind == "file":
        return _file(spec, channels, reference, fs, override_fs, speed, block)
    if not name.strip():
        raise InputError(f"{spec!r} lacks a name after the colon; `streamfecg devices` lists the devices")
    if speed != 1:
        raise InputError("--speed is for files and the simulator; a device sets its own pace")
    return DEVICES[kind](name, DeviceOptions(channels, reference, fs, baud, scale_uv))


def _simulator(
    channels: str | None, reference: str | None, fs: float | None, speed: float, block: int | None, seed: int
) -> Source:
    from streamfecg.sources.replay import SimulatorReplay
    from streamfecg.sources.simulator import Simulator

    if channels or reference not in (None, "none"):
        raise InputError("sim has no leads to choose from; write a file with `streamfecg simulate` and replay that")
    return SimulatorReplay(Simulator(fs=fs or 1000, seed=seed), speed, block)


def _file(
    path: str,
    channels: str | None,
    reference: str | None,
    fs: float | None,
    override_fs: bool,
    speed: float,
    block: int | None,
) -> Source:
    from streamfecg.formats.leads import open_leads
    from streamfecg.sources.replay import FileReplay

    kind, colon, _ = path.partition(":")
    if colon and len(kind) > 1 and kind.isalpha() and not Path(path).exists():  # one letter is a Windows drive
        raise InputError(f"there is no file {path} and no kind of source {kind!r}; give {_FORMS}")
    return FileReplay(open_leads(Path(path), channels, reference, fs, override_fs), speed, block)
