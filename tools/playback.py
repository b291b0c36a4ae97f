"""Reads a recording at the rate of an emulated device."""

from __future__ import annotations

import argparse
import itertools
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from streamfecg.cli.options import add_input_options
from streamfecg.errors import InputError
from streamfecg.formats.leads import open_leads
from streamfecg.graph import Array


def add_playback_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, help="any file that `streamfecg analyze` reads")
    add_input_options(parser)
    parser.add_argument("--loop", action="store_true", help="start again at the end")


def run_until_stopped(main: Callable[[], None]) -> None:
    """SIGINT and SIGTERM end an emulator in order, and bad input is one message."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except KeyboardInterrupt:
        pass
    except (InputError, OSError) as error:
        print(f"{Path(sys.argv[0]).stem}: {error}", file=sys.stderr)
        sys.exit(2)


class Player:
    """The leads that `streamfecg analyze` would choose, in microvolts at `fs`, or else at the recording's rate."""

    def __init__(self, args: argparse.Namespace, fs: float | None) -> None:
        self._leads = open_leads(args.recording, args.channels, args.reference, args.fs, args.override_fs)
        if self._leads.samples == 0:
            raise InputError(f"{args.recording} holds no samples")
        self._loop = args.loop
        self.fs = fs or self._leads.fs
        self.width = len(self._leads.channels)
        self._ratio = Fraction(self.fs / self._leads.fs).limit_denominator(4096)
        if self._ratio != 1:
            from scipy.signal import resample_poly  # a slow import: better now than after the clock has started

            self._resample_poly = resample_poly

    @property
    def lead_options(self) -> str:
        """What tells `streamfecg run` the role of each of the device's inputs."""
        numbers: dict[str, list[str]] = {"--channels": [], "--reference": []}
        for k, name in enumerate(self._leads.channels):
            numbers["--reference" if name in self._leads.reference else "--channels"].append(str(k + 1))
        return " ".join(f"{option} {','.join(chosen)}" for option, chosen in numbers.items() if chosen)

    def blocks(self) -> Iterator[Array]:
        passes = itertools.count() if self._loop else range(1)
        blocks = (block for _ in passes for block in self._leads.blocks(round(self._leads.fs)))
        return blocks if self._ratio == 1 else self._resampled(blocks)

    def _resampled(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """Resamples overlapping pieces and trims their edges, which gives the same as resampling the whole."""
        up, down = self._ratio.numerator, self._ratio.denominator
        margin = down * (10 // min(up, down) + 1)  # more than half of scipy's filter, in input samples
        trim = margin * up // down
        pending = np.empty((0, self.width))
        for block in blocks:
            pending = np.concatenate([pending if len(pending) else np.repeat(block[:1], margin, axis=0), block])
            if (ready := (len(pending) - 2 * margin) // down * down) > 0:
                yield self._resample_poly(pending[: ready + 2 * margin], up, down)[trim:-trim]
                pending = pending[ready:]
        if len(pending):
            padded = np.concatenate([pending, np.repeat(pending[-1:], margin, axis=0)])
            yield self._resample_poly(padded, up, down)[trim:-trim]
