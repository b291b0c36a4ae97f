"""Loads or compiles a pipeline's kernels before any device is opened."""

from __future__ import annotations

import contextlib

import numpy as np

from streamfecg.errors import InputError
from streamfecg.live.config import BedConfig
from streamfecg.live.traces import Traces
from streamfecg.pipelines import loader
from streamfecg.sources.base import Source
from streamfecg.sources.replay import Replay, SimulatorReplay
from streamfecg.sources.simulator import Simulator

SIGNAL_S = 16  # long enough to find both hearts, so that the kernels which follow them run too
_FS = 1000


def check(config: BedConfig, source: Source) -> None:
    """Raises the InputError that can be known without opening a device."""
    if isinstance(source, Replay):
        Traces(config.make_monitor(source))
    else:
        loader.load(config.pipeline, config.settings, config.fetuses).wirings()


def warm_up(config: BedConfig, source: Source | None = None) -> None:
    """Runs a throwaway Monitor on a simulated signal with a gap in it."""
    if source and source.ctg:
        config.make_monitor(source).push(np.full((round(SIGNAL_S * source.fs), len(source.channels)), 140.0))
        return
    fs, leads, thoracic = float(_FS), 4, 1  # a device's layout is not known yet; the kernels are the same for any
    toco, fetuses = config.toco not in (None, "none"), config.fetuses
    if isinstance(source, Replay):
        toco, fetuses, thoracic = bool(source.toco), source.fetuses, len(source.reference)
        fs, leads = min(source.fs, _FS), len(source.channels) - thoracic - toco
    simulator = Simulator(fs, leads, thoracic=thoracic, toco=toco, fetuses=fetuses or 1)
    stand_in = SimulatorReplay(simulator)
    stand_in.fetuses = fetuses
    with contextlib.suppress(InputError):  # a pipeline that fits only the real layout compiles on its first blocks
        monitor = config.make_monitor(stand_in)
        Traces(monitor)  # or the nodes that only make traces would not run
        monitor.push(simulator.read(round(SIGNAL_S * simulator.fs)))
        monitor.push(np.full((round(simulator.fs), len(simulator.channels)), np.nan))
        monitor.push(simulator.read(round(simulator.fs)))
        monitor.flush()
