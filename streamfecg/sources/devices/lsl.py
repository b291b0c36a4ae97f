"""A Lab Streaming Layer stream."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from streamfecg.errors import InputError
from streamfecg.formats.units import microvolts
from streamfecg.graph import Array
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices.device import DeviceOptions, DeviceSource, numbered
from streamfecg.sources.devices.gaps import GapFinder

SEARCH_S = 1.0
CONNECT_S = 3.0
BUFFER_S = 10  # the default, 360 s, would show minutes-old data as live after a stall
POLL_S = 0.02
STAMP_JITTER_S = 0.05


class LslSource(DeviceSource):
    def __init__(self, name: str, options: DeviceOptions) -> None:
        super().__init__(name, options)
        self._inlet: Any = None
        self._layout: tuple[float, list[str]] | None = None

    def open(self) -> None:
        self.close()
        pylsl = _load()
        # Without `recover`, a stream that ends is reported, and the live loop raises the alarm and reconnects.
        inlet = pylsl.StreamInlet(self._find(pylsl), max_buflen=BUFFER_S, recover=False)
        try:
            self._describe(inlet.info(CONNECT_S))
            inlet.open_stream(CONNECT_S)
        except RuntimeError as error:
            raise InputError(f"cannot connect to the LSL stream {self._name!r}: {error}; check the firewall") from error
        self._gaps = GapFinder(self.fs, STAMP_JITTER_S)
        self._inlet = inlet

    def read(self, timeout_s: float) -> Array:
        deadline = time.monotonic() + timeout_s
        while not len(block := self._pull()) and (left_s := deadline - time.monotonic()) > 0:
            time.sleep(min(POLL_S, left_s))
        return block

    def close(self) -> None:
        inlet, self._inlet = self._inlet, None
        if inlet is not None:
            inlet.close_stream()

    def _pull(self) -> Array:
        try:
            samples, stamps = self._inlet.pull_chunk(max_samples=4096)
        except RuntimeError as error:
            raise SourceLostError(f"the LSL stream {self._name!r} has ended") from error
        blocks = [np.empty((0, len(self.channels)))]
        if len(stamps):
            uv = self._chosen(np.array(samples, dtype=np.float64)) * self._uv_per_unit
            # The sender's stamps are the clock. The first sample after a jump goes alone, so that the jump shows.
            starts = np.flatnonzero(np.diff(stamps, prepend=-np.inf) > STAMP_JITTER_S)
            for rows in np.split(np.arange(len(uv)), np.union1d(starts, starts + 1)):
                if len(rows):
                    block, lost = self._gaps.push(uv[rows], stamps[rows[-1]])
                    self.losses.lost_samples += lost
                    blocks.append(block)
        return np.concatenate(blocks)

    def _find(self, pylsl: Any) -> Any:
        for wait_s in (SEARCH_S, 2 * SEARCH_S):
            streams = pylsl.resolve_streams(wait_s)
            if found := [stream for stream in streams if stream.name() == self._name]:
                break
        else:
            names = ", ".join(sorted(repr(stream.name()) for stream in streams)) or "none"
            raise InputError(f"there is no LSL stream {self._name!r}; start its sender. The streams are: {names}")
        if len(found) > 1:
            raise InputError(f"{len(found)} LSL streams are named {self._name!r}; give each bed's a name of its own")
        if found[0].channel_format() == pylsl.cf_string:
            raise InputError(f"the LSL stream {self._name!r} carries text, not samples; name the signal's stream")
        return found[0]

    def _describe(self, info: Any) -> None:
        stated, given = info.nominal_srate(), self._options.fs
        if not (fs := stated or given):
            raise InputError(f"the LSL stream {self._name!r} does not state its sampling rate; give it with --fs")
        if stated and given and stated != given:
            raise InputError(f"the LSL stream {self._name!r} is sampled at {stated:g} Hz, not {given:g}; omit --fs")
        count = info.channel_count()
        labels, units = _field(info, "label"), _field(info, "unit")
        if not all(labels) or len(set(labels)) < count:
            labels = numbered(count)
        layout = (float(fs), labels)
        if self._layout not in (None, layout):
            raise InputError(f"the LSL stream {self._name!r} is back with another rate or other channels; restart")
        self._layout, self.fs = layout, layout[0]
        self._choose(f"LSL stream {self._name}", labels)
        factors = np.array([microvolts(units[k]) or 1.0 for k in self._columns])
        self._uv_per_unit = self._options.scale_uv or factors


def _field(info: Any, name: str) -> list[str]:
    """One field of each channel's description, empty where the sender gives none."""
    values = []
    channel = info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        values.append(channel.child_value(name).strip())
        channel = channel.next_sibling("channel")
    return values


def _load() -> Any:
    try:
        import pylsl
    except ImportError as error:
        raise InputError("LSL input needs the package pylsl: pip install pylsl") from error
    except RuntimeError as error:
        raise InputError("pylsl cannot load the liblsl library; install it and set PYLSL_LIB to its path") from error
    return pylsl
