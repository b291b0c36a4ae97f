"""Finds out what kind of file a recording is."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from streamfecg.decoding import is_binary
from streamfecg.errors import InputError
from streamfecg.formats.acq import AcqFile
from streamfecg.formats.arrays import NpyFile
from streamfecg.formats.edf.reader import EdfFile, is_edf
from streamfecg.formats.matlab.reader import open_matlab
from streamfecg.formats.signal_file import SignalFile, beside
from streamfecg.formats.text.opening import open_text
from streamfecg.formats.wav import WavFile
from streamfecg.formats.wfdb.reader import WfdbFile
from streamfecg.formats.xdf import XdfFile

MAX_NAME = 80
_PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")  # zip and .xlsx, gzip, .xls


def locate(path: str | Path) -> Path:
    """The file to open: for a WFDB record its header, whether it is named by header, signal file or bare stem."""
    path = Path(path)
    try:
        if not path.is_file():
            if header := beside(path, f"{path.name}.hea"):
                return header
            if path.is_dir():
                raise InputError(f"{path} is a folder; name the recordings in it")
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'there is no such file'}")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if path.suffix.lower() == ".info":
        path = beside(path, f"{path.stem}.mat") or path
    if path.suffix.lower() in (".dat", ".mat"):
        return beside(path, f"{path.stem}.hea") or path
    return path


def open_signal_file(path: str | Path, fs: float | None = None) -> SignalFile:
    """Reads a recording's header. `fs` only helps to tell the unit of a time column."""
    path = locate(path)
    try:
        file = _open(path, fs)
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be read: {error.strerror}") from error
    name_signals(file)
    return file


def _open(path: Path, fs: float | None) -> SignalFile:
    with path.open("rb") as file:
        start = file.read(256)
    suffix = path.suffix.lower()
    if not start:
        raise InputError(f"{path}: the file is empty")
    if suffix == ".hea":
        return WfdbFile(path)
    if suffix in (".edf", ".bdf") or is_edf(start):
        return EdfFile(path)
    if suffix == ".wav" or start.startswith((b"RIFF", b"RF64")):
        return WavFile(path)
    if suffix == ".npy" or start.startswith(b"\x93NUMPY"):
        return NpyFile(path, fs)
    if suffix == ".mat" or start.startswith(b"MATLAB "):
        return open_matlab(path, fs)
    if suffix == ".xdf" or start.startswith(b"XDF:"):
        return XdfFile(path, fs)
    if suffix == ".acq":
        return AcqFile(path)
    if start.startswith(_PACKED):
        raise InputError(f"{path}: a spreadsheet or a compressed file; save it as CSV, or unpack it")
    try:
        return open_text(path, fs)  # a serial log may begin with the noise of a board's reset
    except InputError as error:
        if not is_binary(path):
            raise
        remedy = "give a WFDB, EDF, BDF, WAV, XDF, .acq, .npy, .mat or text recording"
        if suffix == ".dat":
            remedy = f"put its WFDB header, {path.stem}.hea, beside it"
        raise InputError(f"{path}: binary data with no header that is known; {remedy}") from error


def name_signals(file: SignalFile) -> None:
    """Gives every signal a printable name of its own, by which it can be chosen."""
    taken: set[str] = set()
    for k, signal in enumerate(file.signals):
        label = "".join(c if c.isprintable() else " " for c in signal.name[:MAX_NAME]).strip() or f"ch{k + 1}"
        name = label
        while name in taken:
            name += f" #{k + 1}"
        taken.add(name)
        file.signals[k] = replace(signal, name=name)
