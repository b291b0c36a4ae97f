"""A stay as a CSV file and as a PDF."""

from __future__ import annotations

import asyncio
import contextlib
import io
import math
import os
import pickle
import re
import sys
import time
from collections.abc import Iterator
from typing import Any

from streamfecg.dashboard.process import child_command, child_environment
from streamfecg.dashboard.state.episodes import ACKNOWLEDGED, STAFF
from streamfecg.dashboard.state.history import BLOCK_SLOTS, SLOTS_A_SECOND
from streamfecg.dashboard.state.stay import Header, Stay
from streamfecg.errors import InputError

MOST_PRINTED_S = 48 * 3600
PRINTING_S = 600.0
_RATE_FIELDS = ("fhr_bpm", "fhr2_bpm", "mhr_bpm", "activity", "baseline_bpm", "baseline2_bpm")


def file_name(header: Header, suffix: str) -> str:
    """Of plain letters alone, and without the label: file names are seen by more people than files are."""
    bed = re.sub(r"[^A-Za-z0-9]+", "-", header.bed).strip("-")[:40] or "bed"
    date = time.strftime("-%Y%m%d-%H%M", time.localtime(header.began)) if header.began else ""
    return f"ctg-{bed}{date}.{suffix}"


def csv_pieces(stay: Stay) -> Iterator[str]:
    """The columns of fhr.csv, a minute at a time. The clock is the first run's, and runs on through restarts."""
    twins = stay.header.twins
    yield f"time_s,fhr_bpm,mhr_bpm,quality{',fhr2_bpm' * twins}\n"
    zero = stay.runs[0].zero_s * SLOTS_A_SECOND if stay.runs else 0
    for number in sorted(stay.history.blocks):
        lines = []
        for slot, (first, second, mother, *_, quality) in stay.history.rows(number):
            line = f"{(slot - zero) / SLOTS_A_SECOND:.6f},{_bpm(first)},{_bpm(mother)},{quality:.3f}"
            lines.append(f"{line},{_bpm(second)}\n" if twins else f"{line}\n")
        yield "".join(lines)


def _bpm(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def printed_span(stay: Stay, from_s: float | None, until_s: float | None) -> tuple[float, float]:
    """The part of the stay that lies between these times on the strip; by default, from when the bed was in use."""
    history = stay.history
    if not history.end:
        raise InputError("There is nothing to print yet.")
    notes_s = [episode.start_s for episode in stay.episodes if episode.category == STAFF]
    in_use_s = stay.header.in_use_s if from_s is None else None
    start_s = min([max(history.first / SLOTS_A_SECOND, in_use_s or -math.inf), *notes_s])
    end_s = max([history.end / SLOTS_A_SECOND, *(time_s + 1 for time_s in notes_s)])
    start_s, end_s = (
        max(start_s, start_s if from_s is None else from_s),
        min(end_s, end_s if until_s is None else until_s),
    )
    if start_s >= end_s:
        raise InputError("That part is not within the stay.")
    if end_s - start_s > MOST_PRINTED_S:
        raise InputError(f"At most {MOST_PRINTED_S // 3600} hours can be printed at a time. Print a part of the stay.")
    return start_s, end_s


async def pdf(stay: Stay, start_s: float, end_s: float, cm_a_minute: int | None) -> bytes:
    """Drawn by a process of its own, which neither slows the live view nor leaves its memory behind."""
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(
        *child_command(__name__), stdin=pipe, stdout=pipe, env=child_environment()
    )
    try:
        order = pickle.dumps((stay, start_s, end_s, cm_a_minute))
        document, _ = await asyncio.wait_for(child.communicate(order), PRINTING_S)
    finally:
        with contextlib.suppress(ProcessLookupError):
            child.kill()
    if child.returncode:
        raise OSError("the PDF could not be drawn")
    return document


def draw(stay: Stay, start_s: float, end_s: float, cm_a_minute: int | None) -> bytes:
    from streamfecg.report.stay import write_stay

    header, first, document = stay.header, stay.runs[0], io.BytesIO()
    write_stay(
        document,
        report_rows(stay, start_s, end_s),
        bed=header.bed,
        label=header.label,
        weeks=header.weeks,
        findings_from_s=min(stay.own_from_s(first), first.end_s) if stay.inherits(first, first.start_s) else -math.inf,
        clock=clock_pairs(stay) if header.began else [],  # a recording may not say when it was made
        start_s=start_s,
        end_s=end_s,
        cm_a_minute=cm_a_minute,
    )
    return document.getvalue()


def clock_pairs(stay: Stay) -> list[tuple[float, float]]:
    """Times on the strip, each with its Unix time."""
    pairs = []
    for run in stay.runs:
        if run.clock_s is None:
            pairs += [(run.zero_s, run.started), (run.end_s, run.heard)]
        else:
            pairs += [(time_s, run.clock_s + time_s - run.zero_s) for time_s in (run.start_s, run.end_s)]
    return list(dict(pairs).items())


def report_rows(stay: Stay, start_s: float, end_s: float) -> Iterator[dict[str, Any]]:
    twins = {"state2": "tracking"} if stay.header.twins else {}
    for number in sorted(stay.history.blocks):
        if start_s * SLOTS_A_SECOND - BLOCK_SLOTS < number * BLOCK_SLOTS <= end_s * SLOTS_A_SECOND:
            for slot, values in stay.history.rows(number):
                rate = dict(zip(_RATE_FIELDS, values, strict=False))
                yield {"kind": "rate", "time_s": slot / SLOTS_A_SECOND, **rate, **twins}
    for episode in stay.episodes:
        row = {"kind": "event", "category": episode.category, "name": episode.name, "time_s": episode.start_s}
        row |= {"lead": episode.lead or None, "heart": episode.heart or None, "text": episode.text}
        if (episode.category, episode.name) == (STAFF, "acknowledgement"):  # the paper says that word itself
            yield row | {"kind": episode.name, "text": episode.text.removeprefix(f"{ACKNOWLEDGED}: ")}
        elif episode.category == STAFF:
            yield row | {"kind": episode.name}
        elif episode.category == "state":
            yield row | {"state": "unknown" if episode.text else "known"}
        else:
            yield row | {"state": "start", "end_s": episode.end_s, "presumed": episode.presumed}


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(10)
    sys.stdout.buffer.write(draw(*pickle.load(sys.stdin.buffer)))
