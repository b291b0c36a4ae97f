"""Where results go: a folder for each input, which never holds parts of two runs."""

from __future__ import annotations

import tempfile
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from streamfecg.analysis import results, waves
from streamfecg.errors import InputError

REPORT = "report.pdf"


def folder_names(inputs: Sequence[Path]) -> list[str]:
    """Each input's stem, with -2, -3 ... after a stem that has been used, in any letter case."""

    def key(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    stems = [path.stem.rstrip(". ") or "recording" for path in inputs]
    reserved = set(map(key, stems))
    names: dict[str, str] = {}
    for stem in stems:
        name, copy = stem, 1
        while key(name) in names or (copy > 1 and key(name) in reserved):
            copy += 1
            name = f"{stem}-{copy}"
        names[key(name)] = name
    return list(names.values())


@contextmanager
def replacing(folder: Path, source: Path | None) -> Iterator[Path]:
    """A scratch folder whose files, if all goes well, replace the results in `folder`. Other files there stay."""
    annotations = [f"{folder.name}.{suffix}" for suffix in results.ANNOTATORS.values()]
    old = [folder / name for name in (*results.FILES, *annotations, REPORT, *_wave_files(folder))]
    if source and folder.resolve() in (source.parent.resolve(), source.resolve().parent):
        raise InputError(f"{source}: its results would be written over the files beside it; choose another --out")
    if folder.is_file() or (any(file.exists() for file in old) and not (folder / "beats.csv").exists()):
        raise InputError(
            f"{f'{source}: ' if source else ''}{folder} holds something other than results; choose another --out"
        )
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as scratch:
        yield Path(scratch)
        folder.mkdir(exist_ok=True)
        # The summary goes first and comes last, so an interruption leaves a folder that shows it is not whole.
        # beats.csv does the opposite, so that the next run knows the folder for ours.
        old += [folder / name for name in _wave_files(Path(scratch))]
        order = sorted(dict.fromkeys(old), key=lambda file: file.name == "beats.csv")
        for file in order:
            file.unlink(missing_ok=True)
        for file in reversed(order):
            if (new := Path(scratch, file.name)).exists():
                new.replace(file)


def _wave_files(folder: Path) -> list[str]:
    return sorted(file.name for file in folder.glob(f"{waves.RECORD}*") if waves.FILE_NAME.fullmatch(file.name))
