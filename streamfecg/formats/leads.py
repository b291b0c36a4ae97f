"""The signals of a recording that go to the engine: its leads, in microvolts, and perhaps a tocometer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamfecg.formats import roles, units
from streamfecg.formats.opening import open_signal_file
from streamfecg.formats.roles import ABDOMINAL, FHR, MHR, REFERENCE, TOCO, UNUSED, Role
from streamfecg.formats.signal_file import SignalFile
from streamfecg.graph import Array
from streamfecg.limits import MAX_FS, MAX_LEADS, MIN_FS

_FASTEST_CTG_HZ = 10


class Choice(NamedTuple):
    """What the user asks of a file, in the words of the command line."""

    channels: str | None = None
    reference: str | None = None
    fs: float | None = None
    override_fs: bool = False
    toco: str | None = None
    fetuses: int | None = None

    @classmethod
    def of(cls, options: Any) -> Choice:
        """From parsed arguments, or anything else that has these attributes."""
        return cls(*(getattr(options, name) for name in cls._fields))


def open_leads(
    path: str | Path,
    channels: str | None = None,
    reference: str | None = None,
    fs: float | None = None,
    override_fs: bool = False,
    toco: str | None = None,
) -> Leads:
    """Opens an ECG recording of any supported format. The arguments are those of the command line."""
    return Leads(open_signal_file(path, fs), Choice(channels, reference, fs, override_fs, toco))


class Chosen:
    """Some of a file's signals, each with a role."""

    roles: list[Role]  # of every signal in the file
    columns: list[int]  # the chosen ones
    channels: tuple[str, ...]  # their names
    reference: tuple[str, ...] = ()
    toco: str | None = None
    ctg = False  # they are heart rates, not leads
    file_fs: float
    fs: float  # of the blocks
    samples: int | None

    def __init__(self, file: SignalFile, fetuses: int | None) -> None:
        self.file, self.path = file, file.path
        self.fetuses = fetuses or file.fetuses

    @property
    def summary(self) -> str:
        """What was chosen, in one line."""
        length = f", {self.samples / self.fs:.1f} s" if self.samples else ""
        parts = [f"{self.file.format}, {self.file_fs:g} Hz{length}"]
        groups: dict[str, list[str]] = {}
        for use in (ABDOMINAL, REFERENCE, FHR, MHR, TOCO, UNUSED):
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
        """(size, channels) values from the start, NaN where missing. The last block may be shorter."""
        return in_blocks(self._chunks(), size)

    def _chunks(self) -> Iterator[Array]:
        raise NotImplementedError

    def _physical(self, columns: Sequence[int], factors: Sequence[float] | float = 1.0) -> Iterator[Array]:
        """These signals in their units, times `factors`."""
        signals = [self.file.signals[column] for column in columns]
        # Repeated along a row of many samples, because numpy is slow over an axis as short as the leads.
        baselines = gains = np.empty(0)
        for chunk in self.file.chunks(columns):
            values = chunk.reshape(-1)
            if len(values) > len(gains):
                baselines = np.tile([signal.baseline for signal in signals], len(chunk))
                gains = np.tile(np.divide([signal.gain for signal in signals], factors), len(chunk))
            with np.errstate(all="ignore"):
                values -= baselines[: len(values)]
                values /= gains[: len(values)]
            values[np.isinf(values)] = np.nan
            yield values.reshape(chunk.shape)

    def _named_toco(self, spec: str) -> list[int]:
        columns = [] if spec.strip().lower() == "none" else self.file.pick(spec, "--toco")
        if len(columns) > 1:
            raise self.file.error(f"--toco takes one signal, not {len(columns)}")
        if columns and (problem := roles.why_no_toco(self.file.signals[columns[0]].name)):
            raise self.file.error(problem)
        return columns

    def _rate(self, choice: Choice, lowest: float, highest: float) -> float:
        asked, override, error = choice.fs, choice.override_fs, self.file.error
        stated = max(filter(None, (self.file.signals[column].fs for column in self.columns)), default=None)
        if override and asked is None:
            raise error("--override-fs needs --fs")
        if self.file.wrong_rate and not override:
            raise error(
                f"it was recorded under the alarm {self.file.wrong_rate!r}; "
                "give the true rate with --fs and --override-fs"
            )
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
        if not lowest <= fs <= highest:
            remedy = "check --fs" if asked else "if the file is wrong, give the true rate with --fs and --override-fs"
            if fs <= _FASTEST_CTG_HZ and not self.ctg:
                remedy = f"if this is a CTG, name its fetal rate FHR. Otherwise, {remedy}"
            raise error(f"the sampling rate is {fs:g} Hz, but must be from {lowest:g} to {highest:g} Hz; {remedy}")
        return float(fs)


class Leads(Chosen):
    """The abdominal leads, then the thoracic ones, in microvolts; then the tocometer, in any unit."""

    def __init__(self, file: SignalFile, choice: Choice) -> None:
        super().__init__(file, choice.fetuses)
        self.roles = default_roles(file)
        abdominal, thoracic, uterine = self._choose(choice.channels, choice.reference, choice.toco)
        self.columns = abdominal + thoracic + uterine
        self.channels = tuple(file.signals[column].name for column in self.columns)
        self.reference = tuple(file.signals[column].name for column in thoracic)
        self.toco = self.channels[-1] if uterine else None
        self.fs = self.file_fs = self._rate(choice, MIN_FS, MAX_FS)
        self.samples = file.length(self.columns)
        leads = [file.signals[column] for column in abdominal + thoracic]
        unscaled = [signal.name for signal in leads if units.microvolts(signal.unit) is None]
        if unscaled and file.on_disk:  # an array is microvolts by agreement
            file.note(f"no voltage unit is stated for {_listed(unscaled)}: amplitudes are nominal")
        unused = [signal.name for signal, role in zip(file.signals, self.roles, strict=True) if role.use == UNUSED]
        if (
            choice.toco is None
            and not uterine
            and (found := [name for name in unused if roles.ctg_trace(name) == TOCO])
        ):
            file.note(f"{found[0]} is not read; name it with --toco to take the contractions from it")
        if len({signal.fs for signal in leads}) > 1:
            file.note(f"the leads have different rates: the slower ones are interpolated to {self.fs:g} Hz")

    def _chunks(self) -> Iterator[Array]:
        # A tocometer's voltage is scaled too: its size means nothing, and a recording keeps steps of 1/128.
        factors = [units.microvolts(self.file.signals[column].unit) or 1.0 for column in self.columns]
        return self._physical(self.columns, factors)

    def _choose(
        self, channels: str | None, reference: str | None, toco: str | None
    ) -> tuple[list[int], list[int], list[int]]:
        abdominal, thoracic = self._named(channels, "--channels"), self._named(reference, "--reference")
        uterine = [] if toco is None else self._named_toco(toco)
        options = {"--channels": abdominal, "--reference": thoracic, "--toco": uterine}
        for k in sorted(named := {*abdominal, *thoracic, *uterine}):
            if len(both := [option for option, columns in options.items() if k in columns]) > 1:
                name = self.file.signals[k].name
                raise self.file.error(f"{name} is in both {both[0]} and {both[1]}; a lead has one role")
        free = [(k, role) for k, role in enumerate(self.roles) if k not in named]
        if channels is None:
            abdominal = [k for k, role in free if role.use == ABDOMINAL]
            if self.file.ambiguity and any(self.roles[k].guessed for k in abdominal):
                raise self.file.error(f"{self.file.ambiguity}; choose the leads with --channels")
        if reference is None:
            thoracic = [k for k, role in free if role.use == REFERENCE]
        if toco is None:
            uterine = [k for k, role in free if role.use == TOCO]
        if not abdominal:
            raise self.file.error(self._no_leads())
        if (count := len(abdominal) + len(thoracic)) > MAX_LEADS:
            raise self.file.error(f"{count} leads, but the limit is {MAX_LEADS}; choose some with --channels")
        for k, role in enumerate(self.roles):
            use = ABDOMINAL if k in abdominal else REFERENCE if k in thoracic else TOCO if k in uterine else UNUSED
            if k in named or use != role.use:
                self.roles[k] = Role(use, "as asked" if k in named else "not chosen")
        return abdominal, thoracic, uterine

    def _named(self, spec: str | None, option: str) -> list[int]:
        if spec is None or (option == "--reference" and spec.strip().lower() == "none"):
            return []
        columns = self.file.pick(spec, option)
        for k in columns:
            if self.roles[k].forbidden:
                name, reason = self.file.signals[k].name, self.roles[k].reason
                raise self.file.error(f"{name} is {reason}, and never an input; leave it out of {option}")
        return columns

    def _no_leads(self) -> str:
        pairs = zip(self.file.signals, self.roles, strict=True)
        found = _listed([f"{s.name} ({role.reason if role.use == UNUSED else role.use})" for s, role in pairs])
        if all(role.forbidden for role in self.roles):
            return f"no abdominal ECG here, only {found}; give a recording from abdominal electrodes"
        return f"no abdominal lead is left among {found}; if there is one, name it with --channels"


def in_blocks(chunks: Iterable[Array], size: int) -> Iterator[Array]:
    waiting: list[Array] = []
    count = 0
    for chunk in chunks:
        while count + len(chunk) >= size:
            head, chunk = chunk[: size - count], chunk[size - count :]
            yield np.concatenate([*waiting, head]) if waiting else head
            waiting, count = [], 0
        if len(chunk):
            waiting.append(chunk)
            count += len(chunk)
    if waiting:
        yield np.concatenate(waiting)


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
