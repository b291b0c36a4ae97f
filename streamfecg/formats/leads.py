"""The leads of a recording that go to the engine, in microvolts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from streamfecg.errors import InputError
from streamfecg.formats import roles, units
from streamfecg.formats.opening import open_signal_file
from streamfecg.formats.roles import ABDOMINAL, REFERENCE, UNUSED, Role
from streamfecg.formats.selection import pick
from streamfecg.formats.signal_file import SignalFile
from streamfecg.graph import Array
from streamfecg.limits import MAX_FS, MAX_LEADS, MIN_FS


def open_leads(
    path: str | Path,
    channels: str | None = None,
    reference: str | None = None,
    fs: float | None = None,
    override_fs: bool = False,
) -> Leads:
    """Opens a recording of any supported format. The arguments are those of the command line."""
    return Leads(open_signal_file(path, fs), channels, reference, fs, override_fs)


class Leads:
    """The chosen signals of a recording: the abdominal leads, then the thoracic ones."""

    def __init__(
        self,
        file: SignalFile,
        channels: str | None = None,
        reference: str | None = None,
        fs: float | None = None,
        override_fs: bool = False,
    ) -> None:
        self.file = file
        self.path = file.path
        self.roles = default_roles(file)
        abdominal, thoracic = self._choose(channels, reference)
        self.columns = abdominal + thoracic
        self._signals = [file.signals[column] for column in self.columns]
        self.channels = tuple(signal.name for signal in self._signals)
        self.reference = self.channels[len(abdominal) :]
        self.fs = self._rate(fs, override_fs)
        self.samples = file.length(self.columns)
        if unscaled := [signal.name for signal in self._signals if units.microvolts(signal.unit) is None]:
            file.note(f"no voltage unit is stated for {_listed(unscaled)}: amplitudes are nominal")
        if len({signal.fs for signal in self._signals}) > 1:
            file.note(f"the leads have different rates: the slower ones are interpolated to {self.fs:g} Hz")

    @property
    def summary(self) -> str:
        """What was chosen, in one line."""
        length = f", {self.samples / self.fs:.1f} s" if self.samples else ""
        parts = [f"{self.file.format}, {self.fs:g} Hz{length}"]
        groups: dict[str, list[str]] = {}
        for use in (ABDOMINAL, REFERENCE, UNUSED):
            for signal, role in zip(self.file.signals, self.roles, strict=True):
                if role.use == use:
                    why = " (assumed)" if role.guessed else f" ({role.reason})" if use == UNUSED else ""
                    groups.setdefault(use + why, []).append(signal.name)
        return "; ".join(parts + [f"{group}: {_listed(names)}" for group, names in groups.items()])

    @property
    def description(self) -> str:
        """The file, what was chosen, and anything else that the user should know."""
        return "; ".join([f"{self.path.name}: {self.summary}", *self.file.notes])

    def blocks(self, size: int) -> Iterator[Array]:
        """(size, channels) microvolts from the start, NaN where missing. The last block may be shorter."""
        waiting: list[Array] = []
        count = 0
        for chunk in self._microvolts():
            while count + len(chunk) >= size:
                head, chunk = chunk[: size - count], chunk[size - count :]
                yield np.concatenate([*waiting, head]) if waiting else head
                waiting, count = [], 0
            if len(chunk):
                waiting.append(chunk)
                count += len(chunk)
        if waiting:
            yield np.concatenate(waiting)

    def _microvolts(self) -> Iterator[Array]:
        # Repeated along a row of many samples, because numpy is slow over an axis as short as the leads.
        baselines = gains = np.empty(0)
        for chunk in self.file.chunks(self.columns):
            values = chunk.reshape(-1)
            if len(values) > len(gains):
                baselines = np.tile([signal.baseline for signal in self._signals], len(chunk))
                gains = np.tile([s.gain / (units.microvolts(s.unit) or 1.0) for s in self._signals], len(chunk))
            with np.errstate(all="ignore"):
                values -= baselines[: len(values)]
                values /= gains[: len(values)]
            values[np.isinf(values)] = np.nan
            yield values.reshape(chunk.shape)

    def _choose(self, channels: str | None, reference: str | None) -> tuple[list[int], list[int]]:
        abdominal, thoracic = self._named(channels, "--channels"), self._named(reference, "--reference")
        if both := set(abdominal) & set(thoracic):
            name = self.file.signals[min(both)].name
            raise self.file.error(f"{name} is in both --channels and --reference; a lead has one role")
        named = {*abdominal, *thoracic}
        free = [(k, role) for k, role in enumerate(self.roles) if k not in named]
        if channels is None:
            abdominal = [k for k, role in free if role.use == ABDOMINAL]
            if self.file.ambiguity and any(self.roles[k].guessed for k in abdominal):
                raise self.file.error(f"{self.file.ambiguity}; choose the leads with --channels")
        if reference is None:
            thoracic = [k for k, role in free if role.use == REFERENCE]
        if not abdominal:
            raise self.file.error(self._no_leads())
        if (count := len(abdominal) + len(thoracic)) > MAX_LEADS:
            raise self.file.error(f"{count} leads, but the limit is {MAX_LEADS}; choose some with --channels")
        for k, role in enumerate(self.roles):
            use = ABDOMINAL if k in abdominal else REFERENCE if k in thoracic else UNUSED
            if k in named or use != role.use:
                self.roles[k] = Role(use, "as asked" if k in named else "not chosen")
        return abdominal, thoracic

    def _named(self, spec: str | None, option: str) -> list[int]:
        if spec is None or (option == "--reference" and spec.strip().lower() == "none"):
            return []
        names = [signal.name for signal in self.file.signals]
        try:
            columns = pick(spec, names)
        except InputError as error:
            raise self.file.error(f"{option}: {error}") from error
        for k in columns:
            if self.roles[k].forbidden:
                reason = self.roles[k].reason
                raise self.file.error(f"{names[k]} is {reason}, and never an input; leave it out of {option}")
        return columns

    def _no_leads(self) -> str:
        pairs = zip(self.file.signals, self.roles, strict=True)
        found = _listed([f"{s.name} ({role.reason if role.use == UNUSED else role.use})" for s, role in pairs])
        if all(role.forbidden for role in self.roles):
            return f"no abdominal ECG here, only {found}; give a recording from abdominal electrodes"
        return f"no abdominal lead is left among {found}; if there is one, name it with --channels"

    def _rate(self, asked: float | None, override: bool) -> float:
        error = self.file.error
        stated = max((signal.fs for signal in self._signals if signal.fs), default=None)
        if override and asked is None:
            raise error("--override-fs needs --fs")
        if stated and asked and abs(asked / stated - 1) > self.file.rate_tolerance:
            if not override:
                raise error(
                    f"its sampling rate is {stated:g} Hz, not the {asked:g} Hz of --fs; "
                    "leave --fs out or, if the file is wrong, add --override-fs"
                )
            self.file.note(f"the file's rate of {stated:g} Hz is overridden")
        fs = asked or stated
        if fs is None:
            raise error(f"{self.file.rate_problem}; give the rate with --fs")
        if not MIN_FS <= fs <= MAX_FS:
            remedy = "check --fs" if asked else "if the file is wrong, give the true rate with --fs and --override-fs"
            raise error(f"the sampling rate is {fs:g} Hz, but must be from {MIN_FS} to {MAX_FS} Hz; {remedy}")
        return float(fs)


def default_roles(file: SignalFile) -> list[Role]:
    """The role of each signal when the user names none. In a file of mixed rates, slow signals have none."""
    assigned = roles.assign(file.signals)
    fastest = max(signal.fs or 0 for signal in file.signals)
    for k, signal in enumerate(file.signals):
        if signal.fs and signal.fs < MIN_FS <= fastest and assigned[k].use != UNUSED:
            assigned[k] = Role(UNUSED, f"slower than {MIN_FS} Hz")
    return assigned


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 8 else f"{', '.join(names[:3])} ... {names[-1]} ({len(names)} in all)"
