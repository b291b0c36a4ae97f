"""The `streamfecg` command. It parses arguments and prints; the work is done elsewhere.

A new command is a module here with `configure(parser)` and `main(args)`, and a line in `COMMANDS`.
"""

from __future__ import annotations

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from streamfecg import __version__
from streamfecg.errors import InputError
from streamfecg.pipelines.precompile import on_spare_cores

COMMANDS = {
    "demo": "monitor a simulated labour, live, with the dashboard",
    "run": "monitor a device, the simulator or a replayed file, and publish the results",
    "analyze": "analyse recordings as fast as possible",
    "ward": "run many beds on one endpoint",
    "dashboard": "show the beds of one or more engines on a web page",
    "view": "look through a recording or its results on the same web page",
    "listen": "print an engine's messages as JSON lines",
    "series50": "send one bed to a central station, by the Philips Series 50 serial protocol",
    "info": "show what a recording holds, and the role each lead would get",
    "score": "compare detected beats with labels",
    "simulate": "write a simulated recording with known beats",
    "export": "write a recording and its results as EDF+",
    "devices": "list sound inputs and serial ports",
    "keygen": "make a key pair for encrypted connections",
    "pipelines": "list the pipelines and show their graphs",
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    # The matrices here are tiny: a pool of BLAS threads would only cost memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = argparse.ArgumentParser(prog="streamfecg", description="Real-time fetal ECG from abdominal electrodes.")
    parser.add_argument("--version", action="version", version=f"streamfecg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if argv[:1] == [name]:  # only the chosen command is imported
            module = import_module(f"streamfecg.cli.{name}")
            module.configure(subparser)
    args = parser.parse_args(argv)
    logger, handler = logging.getLogger("streamfecg"), logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with on_spare_cores():
            return module.main(args)
    except InputError as error:
        print(f"streamfecg {args.command}: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush fails again
        return 0
    except OSError as error:
        print(f"streamfecg {args.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 1
    finally:
        logger.removeHandler(handler)
