"""What the sources of real hardware share."""

from __future__ import annotations

import math
import time
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamfecg.errors import InputError
from streamfecg.formats import roles
from streamfecg.formats.selection import pick
from streamfecg.formats.signal_file import Signal
from streamfecg.graph import Array
from streamfecg.sources.base import Source, SourceLostError
from streamfecg.sources.devices.gaps import GapFinder
from streamfecg.sources.devices.rate_check import RateCheck
from streamfecg.sources.devices.sleep import SleepWatch

POLL_S = 0.02  # gathers samples into blocks, rather than waking for each


@dataclass(frozen=True)
class DeviceOptions:
    """The options of `streamfecg run` that concern a device; None where not given."""

    channels: str | None = None
    reference: str | None = None
    fs: float | None = None
    baud: int | None = None
    scale_uv: float | None = None
    toco: str | None = None


class Batch(NamedTuple):
    """What a device has delivered since it was last asked."""

    uv: Array  # of the chosen inputs, with a row of NaN for each sample that the device itself shows to be lost
    arrived_s: float  # on the monotonic clock
    overflowed: bool = False  # something was certainly lost just before it
    stamps_s: Array | None = None  # the device's own time of each sample
    skipped_s: float = 0.0  # the sum of the jumps in those


class DeviceSource(Source):
    """Delivers the chosen ones among a device's inputs, checks their rate against the clock, and fills their gaps.

    A kind of device has only to connect, receive and close. It finds its device through `self.claim`.
    """

    rate_remedy = "Check how the device is set up"
    pause_s = 0.2  # a longer pause may be a loss ...
    loss_quantum = 1  # ... of a multiple of so many samples
    needs_own_process = False  # in a ward

    def __init__(self, name: str, options: DeviceOptions) -> None:
        super().__init__()
        self.rate_known = False
        self._name, self._options = name, options
        self._columns: list[int] = []
        self._rate_check: RateCheck | None = None
        self._sleep: SleepWatch | None = None

    @abstractmethod
    def _connect(self) -> None:
        """Starts the device, sets `fs` and calls `_choose`. It is closed again if this raises."""

    @abstractmethod
    def _receive(self) -> Batch | None:
        """What has arrived, without waiting; None at the end."""

    def open(self) -> None:
        self.close()
        self._has_slept()  # with the device closed, that needs only counting
        try:
            self._connect()
        except (InputError, SourceLostError) as error:
            self.close()
            raise InputError(str(error)) from error
        self._gaps = GapFinder(self.fs, self.pause_s, self.loss_quantum)
        self._rate_check = self._rate_check or RateCheck(self.fs)
        self._rate_check.restart()
        self._sleep = self._sleep or SleepWatch()
        self.rate_known = False

    def read(self, timeout_s: float) -> Array | None:
        deadline = time.monotonic() + timeout_s
        while (batch := self._receive()) is not None:
            if self._has_slept():  # what the buffers hold has no known time, and the cables may have been moved
                raise SourceLostError("the computer has been asleep")
            if len(batch.uv):
                self._check_rate(batch)
            # What a slow device falls behind by was never there, and is not put in as gaps.
            uv, lost = self._fill_gaps(batch, 0 if self.rate_error else math.inf)
            self.losses.lost_samples += lost
            self.losses.overruns += batch.overflowed
            if len(uv) or (left_s := deadline - time.monotonic()) <= 0:
                return uv
            if not len(batch.uv):
                self._wait(left_s)
        return None

    def _wait(self, most_s: float) -> None:
        time.sleep(min(POLL_S, most_s))

    def _has_slept(self) -> bool:
        before_s, self.slept_s = self.slept_s, self._sleep.total_s() if self._sleep else 0.0
        return self.slept_s > before_s

    def _fill_gaps(self, batch: Batch, most: float) -> tuple[Array, int]:
        return self._gaps.push(batch.uv, batch.arrived_s, batch.overflowed, most)

    def _check_rate(self, batch: Batch) -> None:
        check = self._rate_check
        assert check, "open the source first"
        check.add(len(batch.uv), batch.arrived_s, batch.skipped_s)
        if check.wrong_fs is None:
            self.rate_error = None
        else:
            sent = f"{self._name} sends {check.wrong_fs:.0f} samples a second, not {self.fs:g}"
            self.rate_error = f"Wrong sampling rate: {sent}. {self.rate_remedy}"
        self.rate_known = check.known

    def _nothing(self) -> Batch:
        return Batch(np.empty((0, len(self.channels))), time.monotonic())

    def _choose(
        self, device: str, inputs: Sequence[str], at_most: int | None = None, labels: Sequence[str] = ()
    ) -> None:
        """Applies --channels, --reference and --toco. Otherwise labels decide, as in a file, for the first inputs.

        The `labels` are the inputs' names, unless they are given.
        """
        labelled = roles.assign([Signal(label) for label in labels or inputs])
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
