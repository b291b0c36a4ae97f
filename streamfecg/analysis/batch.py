"""Analyses several recordings, one to a process, so that a bad one stops no other."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamfecg.analysis.one_file import Options, analyze
from streamfecg.errors import InputError

_POLL_S = 0.2
_shared: dict[str, Any] = {}  # in a worker: the progress of every task, and the flag that stops them


@dataclass(frozen=True)
class Task:
    path: Path
    folder: Path


@dataclass(frozen=True)
class Outcome:
    task: Task
    summary: dict[str, Any] | None = None
    problem: str = ""
    status: int = 0  # as the command's exit status


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(tasks: Sequence[Task], options: Options, jobs: int, progress: Callable[[float], None]) -> Iterator[Outcome]:
    """Outcomes as they come. `progress` is told the share of the whole batch that is done."""
    if min(jobs, len(tasks)) > 1:
        yield from _run_in_processes(tasks, options, min(jobs, len(tasks)), progress)
        return
    done = 0

    def overall(share: float) -> None:
        progress((done + share) / len(tasks))

    for task in tasks:
        yield _attempt(task, options, overall)
        done += 1


def _attempt(task: Task, options: Options, progress: Callable[[float], None]) -> Outcome:
    try:
        return Outcome(task, analyze(task.path, task.folder, options, progress))
    except InputError as error:
        return Outcome(task, problem=str(error), status=2)
    except Exception as error:  # a full disk, or a fault in a node: the other recordings still get their turn
        return Outcome(task, problem=f"{task.path}: {type(error).__name__}: {error}", status=1)


def _run_in_processes(
    tasks: Sequence[Task], options: Options, jobs: int, progress: Callable[[float], None]
) -> Iterator[Outcome]:
    context = multiprocessing.get_context("spawn")  # forking is unsafe once a library has started threads
    shares, stop = context.RawArray("d", len(tasks)), context.RawValue("b", 0)
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (shares, stop))
    try:
        waiting = {pool.submit(_work, k, task, options): k for k, task in enumerate(tasks)}
        while waiting:
            for future in sorted(wait(waiting, _POLL_S, FIRST_COMPLETED).done, key=waiting.__getitem__):
                k = waiting.pop(future)
                shares[k] = 1.0
                try:
                    yield future.result()
                except BrokenProcessPool:
                    problem = f"{tasks[k].path}: not analysed, because a worker process died; try fewer --jobs"
                    yield Outcome(tasks[k], problem=problem, status=1)
            progress(sum(shares) / len(tasks))
    finally:
        stop.value = 1
        pool.shutdown(cancel_futures=True)


def _start_worker(shares: Any, stop: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides, and each worker then tidies up
    _shared.update(shares=shares, stop=stop)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A pool's workers would wait for ever for a parent that was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(index: int, task: Task, options: Options) -> Outcome:
    def progress(share: float) -> None:
        if _shared["stop"].value:
            raise KeyboardInterrupt
        _shared["shares"][index] = share

    if index == 0:  # one worker is enough to say that the kernels are being compiled
        logger = logging.getLogger("streamfecg")
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO)
    progress(0.0)
    return _attempt(task, options, progress)
