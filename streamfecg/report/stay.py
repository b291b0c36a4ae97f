"""The printed report of a stay, or of a part of it, from what a dashboard has kept."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamfecg.clinical.spell import TICK_S, spoken
from streamfecg.events import Heart, Measure, Notice, Rate
from streamfecg.graph import Array
from streamfecg.report.clock import Elapsed, WallClock
from streamfecg.report.contents import ENTRY_KINDS, Contents, Entry, ReportedEpisode

Row = Mapping[str, Any]
PAPER_SPEEDS = (1, 2, 3)  # cm/min
MISSING_AFTER_S = 1.0  # with no rate message
LATE_S = 3.0  # the first and the last message may lie this far from the ends
_BASELINES: dict[Heart, str] = {"fetal": "baseline_bpm", "fetal2": "baseline2_bpm"}


def write_stay(
    out: str | Path | BinaryIO,
    rows: Iterable[Row],
    *,
    bed: str,
    clock: Sequence[tuple[float, float]],
    start_s: float,
    end_s: float,
    label: str = "",
    weeks: float | None = None,
    findings_from_s: float = -math.inf,
    cm_a_minute: int | None = None,
    zone: tzinfo | None = None,
) -> None:
    """Prints from `start_s` to `end_s`. Every time is on one axis, in seconds of signal, that runs on through restarts.

    `rows`, in any order, have `kind`, `time_s` and the wire's fields: "rate" and "event", or "mark", "note" and
    "acknowledgement" with a `text`. A finding or an alarm is one event, with its `end_s` if it is over, and `presumed`
    if that is a guess. A rate may state its `baseline_bpm` and `baseline2_bpm`. Time with no rate row is missing.
    `clock` pairs times on the axis with Unix times, which are printed in `zone`, or in local time. Without any pair
    the axis's own times are printed. Before `findings_from_s` the findings of the rate were not kept.
    """
    from streamfecg.report import lettering, paper
    from streamfecg.report.event_list import draw_events
    from streamfecg.report.strips import draw_ctg
    from streamfecg.report.summary import draw_summary

    if cm_a_minute not in (None, *PAPER_SPEEDS):
        raise ValueError(f"the paper's speed is 1, 2 or 3 cm/min, not {cm_a_minute!r}")
    if not -math.inf < start_s <= end_s < math.inf:
        raise ValueError(f"nothing lies from {start_s:g} to {end_s:g} s")
    wall = WallClock(clock, zone, start_s, end_s) if len(clock) else None
    times = wall or Elapsed()
    contents = _gather(rows, Contents(times), start_s, end_s)
    contents.has_figures = False
    title = "  ·  ".join(filter(None, (f"Bed {bed}", label or "no label")))
    facts = [_gestation(weeks)]
    if findings_from_s > start_s:
        facts.append(f"the rate is not assessed for findings until {times.time(findings_from_s)}")
    if wall and (speed := wall.replay_speed(contents.trace("time"))):
        facts.append(f"replayed at {float(f'{speed:.2g}'):g} times real time; the paper keeps to the signal's time")
    if lettering.width(lettering.plain(title), paper.TITLE_SIZE, bold=True) > paper.TITLE_ROOM:
        contents.heading = title
    with paper.document(out, title, contents, facts) as pages:
        about = f"{times.dated(start_s, end_s)}  ·  {spoken(contents.duration_s)}  ·  {facts[0]}"
        draw_summary(pages, contents, "CTG report", title, about)
        draw_ctg(pages, contents, cm_a_minute)
        draw_events(pages, contents)


def _gather(rows: Iterable[Row], contents: Contents, start_s: float, end_s: float) -> Contents:
    timed = [(time_s, row) for row in rows if (time_s := _number(row.get("time_s"))) is not None]
    for time_s, row in sorted(timed, key=itemgetter(0)):
        kind, within = row.get("kind"), start_s <= time_s <= end_s
        if kind == "rate" and within:
            contents.add(_rate(time_s, row))
        elif kind in ENTRY_KINDS and within:
            contents.entries.append(Entry(time_s, kind, str(row.get("text") or "")))
        elif kind == "event" and row.get("category") == "state":
            contents.add([_notice(time_s, row)])
        elif kind == "event" and time_s <= end_s:
            start, until_s = _notice(time_s, row), _number(row.get("end_s"))
            if until_s is None or until_s >= start_s:
                end = None if until_s is None else replace(start, time_s=until_s, state="end")
                contents.episodes.append(ReportedEpisode(start, end, bool(row.get("presumed"))))
    contents.from_s, contents.until_s = start_s, end_s
    contents.missing = _missing(contents.trace("time"), start_s, end_s)
    return contents


def _rate(time_s: float, row: Row) -> Iterator[Rate | Measure]:
    """With its baselines, each of which stands for a settled one."""
    fhr, mhr, activity, fhr2 = (_number(row.get(key)) for key in ("fhr_bpm", "mhr_bpm", "activity", "fhr2_bpm"))
    state2 = row.get("state2") or (None if fhr2 is None else "tracking")
    yield Rate(time_s, time_s, fhr, mhr, 0.0, activity=activity, fhr2_bpm=fhr2, state2=state2)
    for heart, key in _BASELINES.items():
        yield Measure(time_s, time_s, "baseline", {"bpm": _number(row.get(key))}, heart)


def _notice(time_s: float, row: Row) -> Notice:
    name, state, text = (str(row.get(key) or "") for key in ("name", "state", "text"))
    lead, heart = row.get("lead") or None, row.get("heart") or None
    return Notice(time_s, time_s, row["category"], name, state, lead, text=text, heart=heart)


def _missing(time_s: Array, start_s: float, end_s: float) -> list[tuple[float, float]]:
    froms_s, untils_s = np.append(start_s, time_s + TICK_S), np.append(time_s, end_s)
    longest_s = np.full(len(froms_s), MISSING_AFTER_S)
    longest_s[[0, -1]] = LATE_S
    gaps = untils_s - froms_s > longest_s
    return list(zip(froms_s[gaps].tolist(), untils_s[gaps].tolist(), strict=True))


def _gestation(weeks: float | None) -> str:
    if weeks is None:
        return "gestation not given"
    whole, days = divmod(round(7 * weeks), 7)
    return f"{whole} weeks" + (f" {days} day{'s' * (days > 1)}" if days else "")


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float | np.number) and math.isfinite(value) else None
