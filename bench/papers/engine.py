"""The labelled recordings, and a pipeline's run over a whole one."""

from __future__ import annotations

import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from records import labelled_records

from streamfecg.events import Beat
from streamfecg.graph import Array
from streamfecg.pipelines.monitor import Monitor


class Run(NamedTuple):
    beats: list[Beat]
    cpu_s: float  # without building the graph

    def times_s(self, heart: str = "fetal") -> Array:
        return np.array([beat.time_s for beat in self.beats if beat.heart == heart])


def run(pipeline: str, fs: float, uv: Array, **options: Any) -> Run:
    monitor = Monitor(fs, uv.shape[1], pipeline=pipeline, **options)
    began = time.process_time()
    events = monitor.push(uv) + monitor.flush()
    return Run([event for event in events if isinstance(event, Beat)], time.process_time() - began)


@cache
def labelled(data: Path) -> list[Any]:
    return [record for folder in ("cinc2013", "adfecgdb") for record in labelled_records(data / folder)]
