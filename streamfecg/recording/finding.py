"""Finds the results of a recording, and the recording of some results."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from streamfecg.analysis import results, waves
from streamfecg.analysis.result_folders import REPORT
from streamfecg.errors import InputError
from streamfecg.formats.ctg import choose
from streamfecg.formats.leads import Choice, Chosen
from streamfecg.formats.opening import locate, open_signal_file
from streamfecg.recording.folder import header_of, results_folder
from streamfecg.recording.stored_ecg import FEWEST_CHECKED, Seeker
from streamfecg.recording.stored_results import HEARTS, StoredResults, holds_results

SAME_LENGTH_S = 0.5
LEVELS_UP = 3  # from the results, in which a file that they name is looked for


def what_is(path: Path) -> tuple[Path | None, Path | None]:
    """The recording and the folder of results that a user means by this path. One may be None."""
    if (path.name in (*results.FILES, REPORT) or waves.FILE_NAME.fullmatch(path.name)) and holds_results(path.parent):
        path = path.parent
    if not path.is_dir():
        file = locate(path)
        return file, folder if file.suffix == ".hea" and holds_results(folder := results_folder(file)) else None
    header = header_of(path.resolve())
    if header or holds_results(path):
        return header, path if holds_results(path) else None
    inside = sorted(path.glob("*.hea"))
    inside += sorted(each for each in path.glob("[!.]*") if holds_results(each) and not header_of(each))
    if len(inside) != 1:
        names = ", ".join(each.name for each in inside[:5]) + ", ..." * (len(inside) > 5)
        remedy = f"several recordings or results; name one of them: {names}" if inside else ""
        raise InputError(
            f"{path} holds {remedy or 'no results and no WFDB record; name a file, or a folder of results'}"
        )
    return what_is(inside[0])


def as_recorded(header: Path) -> Chosen:
    """On the clock of its live results, which is the header's even where that was found wrong."""
    file = open_signal_file(header)
    return choose(file, Choice(fs=file.signals[0].fs, override_fs=True) if file.wrong_rate else Choice())


def input_of(stored: StoredResults, scratch: Path) -> tuple[Chosen, Seeker]:
    """The file that was analysed. A name proves nothing, and another patient's ECG is worse than none."""
    name = stored.summary.get("input")
    if not name:
        raise InputError("these results do not say which file they are of")
    problem = f"{name}, which was analysed, is not there any more; put it beside the folder of results"
    for number, path in enumerate(dict.fromkeys(path.resolve() for path in _places(stored) if _is_file(path))):
        try:
            (own := scratch / f"input{number}").mkdir()
            return _same_leads(path, stored, own)
        except InputError as error:
            problem = str(error)
    raise InputError(problem)


def file_name(path: str) -> str:
    """Of a path that may have been written on another system."""
    return re.split(r"[/\\]", path)[-1]


def _places(stored: StoredResults) -> Iterator[Path]:
    folder, stated = stored.folder.resolve(), stored.summary["input"]
    if way := stored.summary.get("input_from_here"):
        yield folder / way
    for base in (folder, *folder.parents[:LEVELS_UP], Path()):
        yield base / stated
        yield base / file_name(stated)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _same_leads(path: Path, stored: StoredResults, scratch: Path) -> tuple[Chosen, Seeker]:
    summary = stored.summary
    other = InputError(f"{path} is not the recording that was analysed, or has changed since")
    file = open_signal_file(path, summary.get("fs"))
    names = [signal.name for signal in file.signals]
    wanted = abdominal_leads(stored)
    if not wanted or any(name not in names for name in wanted):
        raise other
    numbers = ",".join(str(names.index(name) + 1) for name in wanted)
    leads = choose(file, Choice(numbers, "none", summary.get("fs"), "fs" in summary, "none"))
    seeker = Seeker.of_leads(leads, scratch)
    if abs(seeker.samples / seeker.fs - summary.get("duration_s", 0)) > SAME_LENGTH_S:
        raise other
    beats_s = [times_s for heart in HEARTS if len(times_s := stored.beat_times(heart)) >= FEWEST_CHECKED]
    if beats_s and not any(map(seeker.has_beats_at, beats_s)):
        raise other
    return leads, seeker


def abdominal_leads(stored: StoredResults) -> tuple[str, ...]:
    summary = stored.summary
    others = (*summary.get("reference", ()), summary.get("toco"))
    return tuple(str(name) for name in summary.get("channels", ()) if name not in others)
