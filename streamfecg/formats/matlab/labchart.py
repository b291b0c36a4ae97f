"""The two layouts in which LabChart exports to MATLAB."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamfecg.formats import dates, units
from streamfecg.formats.library import parsing
from streamfecg.formats.matlab.variables import Variables
from streamfecg.formats.signal_file import DAY_S, Signal
from streamfecg.formats.stretches import Blocks, Stretch, StretchFile
from streamfecg.graph import Array

_SIMPLE = re.compile(r"data_block(\d+)")


class _Block(NamedTuple):
    clock_s: float  # NaN if it is not stated
    channels: dict[tuple[int, str], tuple[str, Stretch]]  # by number and title: the unit and the samples


def is_labchart(variables: Variables) -> bool:
    return {"data", "datastart", "dataend"} <= set(variables.numbers) or any(map(_SIMPLE.fullmatch, variables.numbers))


class LabChartFile(StretchFile):
    format = "LabChart MATLAB"

    def __init__(self, variables: Variables) -> None:
        super().__init__(variables.path)
        with parsing(self.path, "its LabChart variables do not fit each other; export it again"):
            blocks = list(_standard(variables) if "datastart" in variables.numbers else _simple(variables))
        stated: dict[tuple[int, str], str] = {}
        stretches: dict[tuple[int, str], list[Stretch]] = {}
        axis, free_s = Blocks(self.note), 0.0
        blocks = [block for block in blocks if block.channels]
        self.start = dates.of_matlab(blocks[0].clock_s / DAY_S) if blocks else None
        for clock_s, channels in blocks:
            start_s = axis.place(clock_s, free_s)
            for channel, (unit, stretch) in channels.items():
                factor = self._conversion(channel[1], unit, stated.setdefault(channel, unit))
                placed = replace(stretch, start_s=start_s, scale=stretch.scale * factor, offset=stretch.offset * factor)
                stretches.setdefault(channel, []).append(placed)
                free_s = max(free_s, placed.end_s)
        order = sorted(stretches)
        signals = [Signal(key[1], stated[key], max(stretch.fs for stretch in stretches[key])) for key in order]
        self.describe(signals, [stretches[key] for key in order])
        if any(len({stretch.fs for stretch in own}) > 1 for own in stretches.values()):
            self.note("its blocks have different rates: the slower ones are interpolated")

    def _conversion(self, title: str, unit: str, first_unit: str) -> float:
        now, first = units.microvolts(unit), units.microvolts(first_unit)
        if unit != first_unit and not (now and first):
            raise self.error(f"{title} changes from {first_unit!r} to {unit!r}; export each block on its own")
        return now / first if now and first else 1.0


def _standard(variables: Variables) -> Iterator[_Block]:
    """All samples lie end to end in `data`. Tables of (channels, blocks) say where, counting from 1; -1 is none."""
    numbers, data = variables.numbers, variables.numbers["data"].ravel()
    blocks = numbers["tickrate"].size if "tickrate" in numbers else math.prod(numbers["datastart"].shape[1:])
    titles = variables.texts.get("titles") or [""] * (numbers["datastart"].size // blocks)
    shape = numbers["datastart"].reshape(len(titles), -1).shape

    def table(name: str, default: float = 0) -> Array:
        values = numbers.get(name, np.array(default))
        return np.broadcast_to(values, shape) if values.size == 1 else values.reshape(shape)

    first, last, rate, unit = table("datastart"), table("dataend"), table("samplerate"), table("unittextmap")
    scale, offset = table("scaleunits", 1), table("scaleoffset")  # only with 16-bit data
    unit_names = dict(enumerate(variables.texts.get("unittext", []), 1))
    days = numbers.get("blocktimes", np.full(shape[1], math.nan)).reshape(shape[1])
    for block in range(shape[1]):
        channels = {}
        for k, title in enumerate(titles):
            if first[at := (k, block)] > 0:
                if not (first[at] <= last[at] <= len(data) and rate[at] > 0):
                    raise ValueError("a block lies outside the data, or has no rate")
                stored, factor = data[int(first[at]) - 1 : int(last[at])], float(scale[at])
                stretch = Stretch(stored, float(rate[at]), scale=factor, offset=float(offset[at]) * factor)
                channels[k, title] = unit_names.get(int(unit[at]), ""), stretch
        yield _Block(DAY_S * float(days[block]), channels)


def _simple(variables: Variables) -> Iterator[_Block]:
    """Each block has variables of its own: a matrix of (channels, samples), their times, titles and units."""
    for block in sorted(int(found[1]) for found in map(_SIMPLE.fullmatch, variables.numbers) if found):
        times = variables.numbers[f"ticktimes_block{block}"].astype(np.float64)
        rows = np.atleast_2d(variables.numbers[f"data_block{block}"])
        rows = rows if rows.shape[1] == len(times) else rows.T
        fs = units.rate(float(times[-1] - times[0]) / (len(times) - 1))
        titles, stated = (variables.texts.get(f"{name}_block{block}", [""] * len(rows)) for name in ("titles", "units"))
        described = enumerate(zip(titles, stated, rows, strict=True))
        yield _Block(math.nan, {(k, title): (unit, Stretch(row, fs)) for k, (title, unit, row) in described})
