"""Turns the SOURCE of `streamfecg run` into a Source."""

from __future__ import annotations

from pathlib import Path

from streamfecg.errors import InputError
from streamfecg.sources.base import Source
from streamfecg.sources.devices.audio import AudioSource
from streamfecg.sources.devices.brainflow import BrainFlowSource
from streamfecg.sources.devices.brainflow_boards import with_files_from
from streamfecg.sources.devices.cyton import CytonSource
from streamfecg.sources.devices.device import DeviceOptions, DeviceSource
from streamfecg.sources.devices.lsl import LslSource
from streamfecg.sources.devices.serial_text import SerialTextSource

DEVICES: dict[str, type[DeviceSource]] = {
    "audio": AudioSource,
    "brainflow": BrainFlowSource,
    "cyton": CytonSource,
    "serial": SerialTextSource,
    "lsl": LslSource,
}
_FORMS = "a file, sim, audio:NAME, brainflow:BOARD, cyton:PORT, serial:PORT or lsl:NAME"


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
    toco: str | None = None,
    fetuses: int | None = None,
) -> Source:
    """A source that is not yet open: a file, "sim", or a key of DEVICES, a colon and the device's name."""
    kind, colon, name = spec.partition(":")
    if not (colon and kind in DEVICES):
        kind = "sim" if spec == "sim" else "file"
    if baud is not None and kind not in ("cyton", "serial"):
        raise InputError("--baud is only for cyton:PORT and serial:PORT")
    if scale_uv is not None and kind not in DEVICES:
        raise InputError("--scale-uv is only for devices")
    if kind == "file":
        from streamfecg.formats.ctg import open_recording
        from streamfecg.formats.leads import Choice
        from streamfecg.sources.replay import FileReplay

        _check_not_a_device(spec)
        choice = Choice(channels, reference, fs, override_fs, toco, fetuses)
        return FileReplay(open_recording(spec, choice), speed, block)
    if kind == "sim":
        from streamfecg.sources.replay import SimulatorReplay
        from streamfecg.sources.simulator import Simulator

        if channels or reference not in (None, "none"):
            raise InputError("sim has no leads to choose from; write a file with `streamfecg simulate` and replay that")
        if (toco := (toco or "none").strip().lower()) not in ("none", "toco"):
            raise InputError("the simulator's tocometer is named TOCO; give --toco TOCO")
        simulator = Simulator(fs=fs or 1000, seed=seed, fetuses=fetuses or 1, toco=toco == "toco")
        source: Source = SimulatorReplay(simulator, speed, block)
    else:
        if not name.strip():
            raise InputError(f"{spec!r} lacks a name after the colon; `streamfecg devices` lists the devices")
        if speed != 1:
            raise InputError("--speed is for files and the simulator; a device sets its own pace")
        source = DEVICES[kind](name, DeviceOptions(channels, reference, fs, baud, scale_uv, toco))
    source.fetuses = fetuses
    return source


def needs_own_process(spec: str) -> bool:
    kind, colon, _ = spec.partition(":")
    return bool(colon) and kind in DEVICES and DEVICES[kind].needs_own_process


def from_folder(spec: str, folder: Path) -> str:
    """`spec` with the file that it names, if any, counted from `folder`."""
    kind, colon, name = spec.partition(":")
    if colon and kind == "brainflow":
        return f"{kind}:{with_files_from(name, folder)}"
    return spec if spec == "sim" or (colon and kind in DEVICES) else str(folder / spec)


def _check_not_a_device(path: str) -> None:
    kind, colon, _ = path.partition(":")
    if colon and len(kind) > 1 and kind.isalpha() and not Path(path).exists():  # one letter is a Windows drive
        raise InputError(f"there is no file {path} and no kind of source {kind!r}; give {_FORMS}")
