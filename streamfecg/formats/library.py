"""What is needed around another package's parser, which loads a whole file."""

from __future__ import annotations

import importlib
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from streamfecg.errors import InputError

MAX_VALUES = 250_000_000


def library(path: Path, format: str, name: str) -> ModuleType:
    """The package that reads a format, which is installed only with the extra."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        remedy = f'install the extra "formats", or pip install {name}'
        raise InputError(f"{path}: reading {format} files needs the package {name}; {remedy}") from error


def check_size(path: Path, values: int) -> None:
    if values > MAX_VALUES:
        problem = f"it holds {values} values or more, and the limit is {MAX_VALUES}"
        raise InputError(f"{path}: {problem}; save the leads as WFDB, EDF or .npy")


@contextmanager
def parsing(path: Path, problem: str) -> Iterator[None]:
    """No parser has one error for a damaged file. Lack of memory is not the file's fault."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except InputError:
            raise
        except MemoryError as error:
            remedy = "close other programs, or save the leads as WFDB, EDF or .npy, which are read in parts"
            raise MemoryError(f"{path}: there is not enough memory to load it; {remedy}") from error
        except Exception as error:
            raise InputError(f"{path}: {problem}") from error


@contextmanager
def logged_errors(name: str) -> Iterator[list[str]]:
    """Keeps the log of that name off the terminal, where it would stand beside our message, and gives its errors."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger(name)
    logger.addFilter(collect)
    try:
        yield errors
    finally:
        logger.removeFilter(collect)
