"""What the sources of real hardware share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from streamfecg.errors import InputError
from streamfecg.formats import roles
from streamfecg.formats.selection import pick
from streamfecg.formats.signal_file import Signal
from streamfecg.graph import Array
from streamfecg.sources.base import Source


@dataclass(frozen=True)
class DeviceOptions:
    """The options of `streamfecg run` that concern a device; None where not given."""

    channels: str | None = None
    reference: str | None = None
    fs: float | None = None
    baud: int | None = None
    scale_uv: float | None = None


class DeviceSource(Source):
    """A source that delivers the chosen ones among a device's inputs."""

    def __init__(self, name: str, options: DeviceOptions) -> None:
        super().__init__()
        self._name, self._options = name, options
        self._columns: list[int] = []

    def _choose(self, device: str, inputs: Sequence[str], at_most: int | None = None) -> None:
        """Applies --channels and --reference. Without them the labels decide, as in a file, for the first inputs."""
        labelled = roles.assign([Signal(name) for name in inputs])
        channels, reference = self._options.channels, self._options.reference
        abdominal = pick(channels, inputs) if channels is not None else []
        thoracic = pick(reference, inputs) if reference is not None and reference.strip().lower() != "none" else []
        named = {*abdominal, *thoracic}
        for k in named:
            if labelled[k].forbidden:
                raise InputError(f"{inputs[k]} is {labelled[k].reason}, and never an input; leave it out")
        free = [(k, role.use) for k, role in enumerate(labelled[:at_most]) if k not in named]
        if channels is None:
            abdominal = [k for k, use in free if use == roles.ABDOMINAL]
        if reference is None:
            thoracic = [k for k, use in free if use == roles.REFERENCE]
        if both := set(abdominal) & set(thoracic):
            raise InputError(f"{inputs[min(both)]} is in both --channels and --reference; give each lead one role")
        if not abdominal:
            raise InputError(f"{device} has no abdominal lead left; name one with --channels")
        self._columns = [*abdominal, *thoracic]
        self.channels = tuple(inputs[k] for k in self._columns)
        self.reference = tuple(inputs[k] for k in thoracic)
        self.description = f"{device}, {self.fs:g} Hz; abdominal: {', '.join(inputs[k] for k in abdominal)}"
        if thoracic:
            self.description += f"; reference: {', '.join(self.reference)}"

    def _chosen(self, block: Array) -> Array:
        return block[:, self._columns]


def numbered(count: int) -> list[str]:
    return [f"ch{k + 1}" for k in range(count)]
