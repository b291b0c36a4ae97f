"""A Lab Streaming Layer stream."""

from __future__ import annotations

import re
import time
from typing import Any

import numpy as np

from streamfecg.errors import InputError
from streamfecg.formats.units import microvolts
from streamfecg.graph import Array
from streamfecg.sources.base import SourceLostError
from streamfecg.sources.devices.device import Batch, DeviceOptions, DeviceSource, numbered
from streamfecg.sources.devices.gaps import MAX_GAP_S, Headroom
from streamfecg.sources.identity import Identity

SEARCH_S = 1.0
CONNECT_S = 3.0
BUFFER_S = 10  # the default, 360 s, would show minutes-old data as live after a stall
STAMP_JITTER_S = 0.05
_MADE_UP_ID = re.compile(r"-?\d{15,19}")  # pylsl's, for a sender that gives none: a hash that differs at each start


class LslSource(DeviceSource):
    rate_remedy = "Correct the rate that its sender states"
    pause_s = STAMP_JITTER_S

    def __init__(self, name: str, options: DeviceOptions) -> None:
        super().__init__(name, options)
        self._inlet: Any = None
        self._layout: tuple[float, list[str]] | None = None

    def _connect(self) -> None:
        pylsl = _load()
        stream, identity = self._find(pylsl)
        # Without `recover`, a stream that ends is reported, and the live loop raises the alarm and reconnects.
        inlet = pylsl.StreamInlet(stream, max_buflen=BUFFER_S, recover=False)
        try:
            self._describe(inlet.info(CONNECT_S))
            inlet.open_stream(CONNECT_S)
        except RuntimeError as error:
            raise InputError(f"cannot connect to the LSL stream {self._name!r}: {error}; check the firewall") from error
        self._inlet, self._headroom = inlet, Headroom(self.fs)
        self._last_stamp_s = np.inf
        self.claim.hold(identity)

    def _receive(self) -> Batch:
        try:
            samples, stamps_s = self._inlet.pull_chunk(max_samples=4096)
        except RuntimeError as error:
            raise SourceLostError(f"the LSL stream {self._name!r} has ended") from error
        if not len(stamps_s):
            return self._nothing()
        uv = self._chosen(np.array(samples, dtype=np.float64)) * self._uv_per_unit
        jumps_s = np.diff(stamps_s, prepend=self._last_stamp_s)
        self._last_stamp_s = stamps_s[-1]
        skipped_s = float(jumps_s[(jumps_s > STAMP_JITTER_S) & (jumps_s < MAX_GAP_S)].sum())
        return Batch(uv, time.monotonic(), stamps_s=np.array(stamps_s), skipped_s=skipped_s)

    def close(self) -> None:
        inlet, self._inlet = self._inlet, None
        if inlet is not None:
            inlet.close_stream()

    def _fill_gaps(self, batch: Batch, most: float) -> tuple[Array, int]:
        """The sender's stamps are the clock, unless they jump by more than has passed here: its clock was set."""
        uv, stamps_s = batch.uv, batch.stamps_s
        if stamps_s is None:
            return uv, 0
        self._headroom.arrive(len(uv), batch.arrived_s)
        blocks, total = [], 0
        # The first sample after a jump goes alone, so that the jump shows.
        starts = np.flatnonzero(np.diff(stamps_s, prepend=-np.inf) > STAMP_JITTER_S)
        for rows in np.split(np.arange(len(uv)), np.union1d(starts, starts + 1)):
            if len(rows):
                block, lost = self._gaps.push(uv[rows], stamps_s[rows[-1]], most=min(most, self._headroom.samples))
                self._headroom.fill(lost)
                blocks.append(block)
                total += lost
        return np.concatenate(blocks), total

    def _find(self, pylsl: Any) -> tuple[Any, Identity]:
        for wait_s in (SEARCH_S, 2 * SEARCH_S):
            streams = pylsl.resolve_streams(wait_s)
            if named := [stream for stream in streams if stream.name() == self._name]:
                break
        else:
            names = ", ".join(sorted(repr(stream.name()) for stream in streams)) or "none"
            raise InputError(f"there is no LSL stream {self._name!r}; start its sender. The streams are: {names}")
        identities = [_identity(stream) for stream in named]
        identity = self.claim.choose(identities, lambda: identities[0])
        if len(found := [k for k, one in enumerate(identities) if one == identity or not self.claim.held]) > 1:
            raise InputError(f"{len(found)} LSL streams are named {self._name!r}; give each bed's a name of its own")
        if named[found[0]].channel_format() == pylsl.cf_string:
            raise InputError(f"the LSL stream {self._name!r} carries text, not samples; name the signal's stream")
        return named[found[0]], identity

    def _describe(self, info: Any) -> None:
        stated, given = info.nominal_srate(), self._options.fs
        if not (fs := stated or given):
            raise InputError(f"the LSL stream {self._name!r} does not state its sampling rate; give it with --fs")
        if stated and given and stated != given:
            raise InputError(f"the LSL stream {self._name!r} is sampled at {stated:g} Hz, not {given:g}; omit --fs")
        count = info.channel_count()
        labels, units = _field(info, "label"), _field(info, "unit")
        names = labels if all(labels) and len(set(labels)) == count else numbered(count)
        layout = (float(fs), labels)
        if self._layout not in (None, layout):
            raise InputError(f"the LSL stream {self._name!r} is back with another rate or other channels; restart")
        self._layout, self.fs = layout, layout[0]
        self._choose(f"LSL stream {self._name}", names, labels=labels)
        factors = np.array([microvolts(units[k]) or 1.0 for k in self._columns])
        self._uv_per_unit = self._options.scale_uv or factors


def _identity(stream: Any) -> Identity:
    """Many programs give all their streams one source id, so the host has to agree too."""
    name = f"LSL stream {stream.name()!r}"
    source_id = "" if _MADE_UP_ID.fullmatch(stream.source_id()) else stream.source_id()[:200]
    return Identity(name, name, source_id, f"host {stream.hostname()[:200]}", unique=False, shareable=True)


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
        raise InputError('LSL input needs the extra "lsl", or pip install pylsl') from error
    except RuntimeError as error:
        raise InputError("pylsl cannot load the liblsl library; install it and set PYLSL_LIB to its path") from error
    return pylsl
