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
    toco: str | None = None


class DeviceSource(Source):
    """A source that delivers the chosen ones among a device's inputs."""

    def __init__(self, name: str, options: DeviceOptions) -> None:
        super().__init__()
        self._name, self._options = name, options
        self._columns: list[int] = []

    def _choose(self, device: str, inputs: Sequence[str], at_most: int | None = None) -> None:
        """Applies --channels, --reference and --toco. Otherwise labels decide, as in a file, for the first inputs."""
        labelled = roles.assign([Signal(name) for name in inputs])
        channels, reference = self._options.channels, self._options.reference
        abdominal = pick(channels, inputs) if channels is not None else []
        thoracic = pick(reference, inputs) if reference is not None and reference.strip().lower() != "none" else []
        named = {*abdominal, *thoracic}
        for k in named:
            if labelled[k].forbidden:
                raise InputError(f"{inputs[k]} is {labelled[k].reason}, and never an input; leave it out")
        uterine = self._choose_toco(inputs, named)
        free = [(k, role.use) for k, role in enumerate(labelled[:at_most]) if k not in (*named, *uterine)]
        if channels is None:
            abdominal = [k for k, use in free if use == roles.ABDOMINAL]
        if reference is None:
            thoracic = [k for k, use in free if use == roles.REFERENCE]
        if both := set(abdominal) & set(thoracic):
            raise InputError(f"{inputs[min(both)]} is in both --channels and --reference; give each lead one role")
        if not abdominal:
            raise InputError(f"{device} has no abdominal lead left; name one with --channels")
        self._columns = [*abdominal, *thoracic, *uterine]
        self.channels = tuple(inputs[k] for k in self._columns)
        self.reference = tuple(inputs[k] for k in thoracic)
        self.description = f"{device}, {self.fs:g} Hz; abdominal: {', '.join(inputs[k] for k in abdominal)}"
        if thoracic:
            self.description += f"; reference: {', '.join(self.reference)}"
        if uterine:
            self.toco = self.channels[-1]
            self.description += f"; toco: {self.toco}"

    def _choose_toco(self, inputs: Sequence[str], leads: set[int]) -> list[int]:
        toco = self._options.toco
        columns = [] if toco is None or toco.strip().lower() == "none" else pick(toco, inputs)
        if len(columns) > 1:
            raise InputError(f"--toco takes one input, not {len(columns)}")
        for k in columns:
            if k in leads:
                raise InputError(f"{inputs[k]} is both a lead and in --toco; give each input one role")
            if problem := roles.why_no_toco(inputs[k]):
                raise InputError(problem)
        return columns

    def _chosen(self, block: Array) -> Array:
        return block[:, self._columns]


def numbered(count: int) -> list[str]:
    return [f"ch{k + 1}" for k in range(count)]
