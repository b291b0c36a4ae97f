"""The traces of an ordinary fetal monitor: heart rates and contractions, with no ECG."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamfecg.formats import roles
from streamfecg.formats.leads import Choice, Chosen, Leads, default_roles, in_blocks
from streamfecg.formats.opening import open_signal_file
from streamfecg.formats.roles import ABDOMINAL, FHR, MHR, TOCO, UNUSED, Role
from streamfecg.formats.signal_file import SignalFile
from streamfecg.graph import Array
from streamfecg.limits import MAX_FS, MIN_FS

CTG_HZ = 4.0  # as monitors export, and as the clinical nodes read
SLOWEST_HZ = 0.2  # a slower trace cannot show a deceleration of 15 s
USUAL_BPM = (50, 240)
_ROUNDING = 1e-6  # of a sample


def open_recording(path: str | Path, choice: Choice) -> Chosen:
    """Opens an ECG or a CTG."""
    return choose(open_signal_file(path, choice.fs), choice)


def choose(file: SignalFile, choice: Choice) -> Chosen:
    return (CtgTraces if is_ctg(file, choice.channels, choice.fs) else Leads)(file, choice)


def is_ctg(file: SignalFile, channels: str | None = None, fs: float | None = None) -> bool:
    """It has a fetal rate, and either --channels names that or nothing could be an abdominal ECG."""
    kinds = [roles.ctg_trace(signal.name) for signal in file.signals]
    if FHR not in kinds:
        return False
    if channels is not None and all(kinds[k] == FHR for k in file.pick(channels, "--channels")):
        return True
    return not any(
        role.use == ABDOMINAL and (fs or signal.fs or MIN_FS) >= MIN_FS
        for signal, role in zip(file.signals, default_roles(file), strict=True)
    )


class CtgTraces(Chosen):
    """Gives them at 4 Hz under the names FHR, FHR2, MHR and UC. A rate is in bpm, and 0 where it was lost."""

    ctg = True

    def __init__(self, file: SignalFile, choice: Choice) -> None:
        super().__init__(file, choice.fetuses)
        if choice.reference is not None and choice.reference.strip().lower() != "none":
            raise file.error("a CTG has no thoracic lead; leave out --reference")
        chosen = self._choose(choice.channels, choice.toco)
        self.channels, self.columns = tuple(chosen), list(chosen.values())
        self.toco = "UC" if "UC" in chosen else None
        self.file_fs = self._rate(choice, SLOWEST_HZ, MAX_FS)
        self.fs = CTG_HZ
        samples = file.length(self.columns)
        self.samples = samples and _ticks(samples, self.file_fs)

    def _choose(self, channels: str | None, toco: str | None) -> dict[str, int]:
        file, wanted = self.file, self.fetuses or 1
        kinds = [roles.ctg_trace(signal.name) for signal in file.signals]
        fetal, maternal, uterine = ([k for k, kind in enumerate(kinds) if kind == use] for use in (FHR, MHR, TOCO))
        if channels is not None:
            fetal = file.pick(channels, "--channels")
            if len(fetal) > wanted or any(kinds[k] != FHR for k in fetal):
                raise file.error("in a CTG, --channels names the fetal rate, or with --fetuses 2 both twins' rates")
        if len(fetal) < wanted:
            raise file.error("--fetuses 2 needs two fetal rates, such as FHR1 and FHR2, and there is one")
        if len(fetal) > wanted:
            unread = file.signals[fetal[wanted]].name
            file.note(f"{unread} is not read: choose it with --channels, or give --fetuses 2 for twins")
        if toco is not None:
            uterine = self._named_toco(toco)
        elif not uterine:
            file.note("no signal is named UC or TOCO, so the contractions are unknown; if there is one, give --toco")
        if uterine and kinds[uterine[0]] in (FHR, MHR):
            raise file.error(f"{file.signals[uterine[0]].name} is a heart rate; give --toco the contractions")
        chosen = dict(zip(("FHR", "FHR2"), fetal[:wanted], strict=False))
        chosen |= {name: columns[0] for name, columns in (("MHR", maternal), ("UC", uterine)) if columns}
        self.roles = [Role(UNUSED, "not chosen" if kind else "not a CTG trace") for kind in kinds]
        for name, column in chosen.items():
            self.roles[column] = Role(roles.ctg_trace(name))
        return chosen

    def _chunks(self) -> Iterator[Array]:
        """Signals of each rate are read apart, because interpolating a lost rate would invent a deceleration."""
        rates = [self.file.signals[column].fs or self.file_fs for column in self.columns]
        groups = {fs: [k for k, own in enumerate(rates) if own == fs] for fs in rates}
        parts = [
            in_blocks(_held(self._physical([self.columns[k] for k in group]), fs / max(rates) * self.file_fs), 1024)
            for fs, group in groups.items()
        ]
        order = np.argsort([k for group in groups.values() for k in group])
        hearts = [k for k, name in enumerate(self.channels) if name != self.toco]
        usual = False
        for blocks in zip(*parts, strict=False):
            chunk = np.hstack([block[: min(map(len, blocks))] for block in blocks])[:, order]
            chunk[:, hearts] = np.nan_to_num(chunk[:, hearts])
            usual = usual or bool(((USUAL_BPM[0] <= chunk[:, 0]) & (chunk[:, 0] <= USUAL_BPM[1])).any())
            yield chunk
        if not usual:
            name = self.file.signals[self.columns[0]].name
            self.file.note(f"{name} has no value from {USUAL_BPM[0]} to {USUAL_BPM[1]}: check that it is in bpm")


def _ticks(samples: int, fs: float) -> int:
    return math.ceil((samples - _ROUNDING) / fs * CTG_HZ)


def _held(chunks: Iterator[Array], fs: float) -> Iterator[Array]:
    """Four times a second, the latest sample."""
    first = 0
    for chunk in chunks:
        ticks = np.arange(_ticks(first, fs), _ticks(first + len(chunk), fs))
        rows = np.floor(ticks * fs / CTG_HZ + _ROUNDING).astype(int) - first
        yield chunk[np.clip(rows, 0, len(chunk) - 1)]
        first += len(chunk)
