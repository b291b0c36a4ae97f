"""streamfecg info"""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING

from streamfecg.cli import options
from streamfecg.errors import InputError

if TYPE_CHECKING:
    from streamfecg.formats.roles import Role
    from streamfecg.formats.signal_file import SignalFile


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="any recording that analyze reads")
    options.add_input_options(parser)
    options.add_fetuses_option(parser)


def main(args: argparse.Namespace) -> int:
    status = 0
    for k, path in enumerate(args.files):
        if k:
            print()
        try:
            _show(path, args)
        except (InputError, MemoryError) as error:
            sys.stdout.flush()
            print(f"streamfecg info: {error}", file=sys.stderr)
            status = 2 if isinstance(error, InputError) else status or 1
    return status


def _show(path: str, args: argparse.Namespace) -> None:
    """A readable file is described even if it cannot be analysed as it stands: the table shows what to ask for."""
    from streamfecg.formats.ctg import choose
    from streamfecg.formats.leads import Choice, default_roles
    from streamfecg.formats.opening import open_signal_file

    choice = Choice.of(args)
    file = open_signal_file(path, choice.fs)
    roles, problem = default_roles(file), None
    fastest = max(range(len(roles)), key=lambda k: file.signals[k].fs or 0)
    fs, columns = file.signals[fastest].fs, [fastest]
    try:
        leads = choose(file, choice)
        roles, fs, columns = leads.roles, leads.file_fs, leads.columns
    except InputError as error:
        problem = error
    samples = file.length(columns) or sum(map(len, file.chunks(columns)))
    print(f"file    {file.path}")
    print(f"format  {file.format}")
    print(f"rate    {f'{fs:.10g} Hz' if fs else 'unknown'}")
    print(f"length  {f'{samples / fs:.3f} s, ' if fs else ''}{samples} samples")
    if file.fetuses:
        print(f"fetuses {file.fetuses}")
    _print_signals(file, roles)
    for note in file.notes:
        print(f"note: {note}")
    if problem and any(choice):
        raise problem
    if problem:
        print(f"cannot be analysed as it stands: {str(problem).removeprefix(f'{file.path}: ')}")


def _print_signals(file: SignalFile, roles: list[Role]) -> None:
    table = [["#", "lead", "unit", "Hz", "role"]]
    for k, (signal, role) in enumerate(zip(file.signals, roles, strict=True), 1):
        use = f"{role.use} ({role.reason})" if role.reason else role.use
        table.append([str(k), signal.name, signal.unit or "-", f"{signal.fs:g}" if signal.fs else "-", use])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
