"""Reads BIOPAC's AcqKnowledge files, through bioread."""

from __future__ import annotations

import math
from pathlib import Path

from streamfecg.formats.library import check_size, library, logged_errors, parsing
from streamfecg.formats.signal_file import Signal
from streamfecg.formats.stretches import Stretch, StretchFile

_LONGEST_PATTERN = 65_536  # ticks after which the order of the interleaved channels repeats
_APPEND = "apnd"  # the marker at which a recording was started again


class AcqFile(StretchFile):
    format = "BIOPAC .acq"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        bioread = library(path, self.format, "bioread")
        problem = "not a whole AcqKnowledge file; copy it again, or export it from AcqKnowledge as text"
        with path.open("rb") as file, parsing(path, problem), logged_errors("bioread"):
            channels = bioread.read_headers(file).channels
            self.check_width(len(channels))
            dividers = [channel.frequency_divider for channel in channels]
            counts = [channel.point_count for channel in channels]
            if min(dividers) < 1 or math.lcm(*dividers) > _LONGEST_PATTERN or min(counts) < 0:
                raise self.error(problem)
            check_size(path, sum(counts))
            file.seek(0)
            recording = bioread.read(file)
        signals, stretches = [], []
        for channel in recording.channels:
            if len(channel.raw_data):
                fs = round(channel.samples_per_second, 6)
                signals.append(Signal(channel.name, channel.units, fs))
                stretches.append([Stretch(channel.raw_data, fs, 0.0, channel.raw_scale_factor, channel.raw_offset)])
        self.describe(signals, stretches)
        if any(mark.type_code == _APPEND and mark.sample_index > 0 for mark in recording.event_markers or []):
            self.note("it was recorded in several segments, which are joined without their pauses")
