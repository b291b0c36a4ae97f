"""The printed report of a stay, or of a part of it, from the messages that a dashboard has kept."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamfecg.clinical.spell import TICK_S, spoken
from streamfecg.events import Measure, Notice, Rate
from streamfecg.graph import Array
from streamfecg.report.clock import WallClock
from streamfecg.report.contents import ENTRY_KINDS, SETTLED_EVERY_S, Contents, Entry, ReportedEpisode

Row = Mapping[str, Any]
PAPER_SPEEDS = (1, 2, 3)  # cm/min
MISSING_AFTER_S = 1.0  # with no rate message
LATE_S = 3.0  # the first and the last message may lie this far from the ends
_BASELINES = {"fetal": "baseline_bpm", "fetal2": "baseline2_bpm"}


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
    cm_a_minute: int | None = None,
    zone: tzinfo | None = None,
) -> None:
    """Prints from `start_s` to `end_s`. Every time is on one axis, in seconds of signal, that runs on through restarts.

    `rows`, in any order, have `kind`, `time_s` and the wire's fields: "rate" and "event", or "mark", "note" and
    "acknowledgement" with a `text`. An event that starts may state its `end_s`, and a rate its `baseline_bpm` and
    `baseline2_bpm`. Time with no rate row is missing. `clock` pairs times on the axis with Unix times, which are
    printed in `zone`, or in local time.
    """
    from streamfecg.report import lettering, paper
    from streamfecg.report.event_list import draw_events
    from streamfecg.report.strips import draw_ctg
    from streamfecg.report.summary import draw_summary

    if cm_a_minute not in (None, *PAPER_SPEEDS):
        raise ValueError(f"the paper's speed is 1, 2 or 3 cm/min, not {cm_a_minute!r}")
    if not -math.inf < start_s <= end_s < math.inf:
        raise ValueError(f"nothing lies from {start_s:g} to {end_s:g} s")
    if not len(clock):
        raise ValueError("the clock needs at least one pair of a time and its Unix time")
    wall = WallClock(clock, zone, start_s, end_s)
    contents = _gather(rows, Contents(wall), start_s, end_s)
    title = "  ·  ".join(filter(None, (f"Bed {bed}", label or "no label")))
    facts = [_gestation(weeks)]
    if speed := wall.replay_speed(contents.trace("time")):
        facts.append(f"replayed at {float(f'{speed:.2g}'):g} times real time; the paper keeps to the signal's time")
    if lettering.width(lettering.plain(title), paper.TITLE_SIZE, bold=True) > paper.TITLE_ROOM:
        contents.heading = title
    with paper.document(out, title, contents, facts) as pages:
        about = f"{wall.dated(start_s, end_s)}  ·  {spoken(contents.duration_s)}  ·  {facts[0]}"
        draw_summary(pages, contents, "CTG report", title, about)
        draw_ctg(pages, contents, cm_a_minute)
        draw_events(pages, contents)


def _gather(rows: Iterable[Row], contents: Contents, start_s: float, end_s: float) -> Contents:
    rates: dict[float, Rate] = {}
    stored: dict[tuple[float, Any], float | None] = {}  # baselines that came with the rates, by time and heart
    measures: list[Measure] = []
    notices: list[Notice] = []
    for row in rows:
        kind, time_s = row.get("kind"), _number(row.get("time_s"))
        if time_s is None:
            continue
        if kind == "rate" and start_s <= time_s <= end_s:
            rates[time_s] = _rate(time_s, row)
            stored |= {(time_s, heart): _number(row[key]) for heart, key in _BASELINES.items() if key in row}
        elif kind in ENTRY_KINDS and start_s <= time_s <= end_s:
            contents.entries.append(Entry(time_s, kind, str(row.get("text") or "")))
        elif kind == "event" and row.get("category") != "measure":
            notices += _notices(time_s, row)
        elif kind == "event" and start_s - SETTLED_EVERY_S <= time_s <= end_s + SETTLED_EVERY_S:
            values = {key: _number(value) for key, value in (row.get("values") or {}).items()}
            measures.append(Measure(time_s, time_s, str(row.get("name")), values, row.get("heart") or None))
    if stored:
        measures = [measure for measure in measures if measure.name != "baseline"]
        measures += [Measure(at_s, at_s, "baseline", {"bpm": bpm}, heart) for (at_s, heart), bpm in stored.items()]
    notices.sort(key=lambda notice: notice.time_s)
    contents.add(rates[time_s] for time_s in sorted(rates))
    contents.add(sorted(measures, key=lambda measure: measure.time_s))
    contents.add(notice for notice in notices if notice.category == "state")
    contents.entries.sort(key=lambda entry: entry.time_s)
    contents.from_s, contents.until_s = start_s, end_s
    contents.episodes = [
        episode
        for episode in _episodes(notices)
        if episode.start.time_s <= end_s and contents.end_s(episode) >= start_s
    ]
    contents.missing = _missing(contents.trace("time"), start_s, end_s)
    return contents


def _rate(time_s: float, row: Row) -> Rate:
    fhr, mhr, activity, fhr2 = (_number(row.get(key)) for key in ("fhr_bpm", "mhr_bpm", "activity", "fhr2_bpm"))
    state2 = row.get("state2") or (None if fhr2 is None else "tracking")
    return Rate(time_s, time_s, fhr, mhr, 0.0, activity=activity, fhr2_bpm=fhr2, state2=state2)


def _notices(time_s: float, row: Row) -> list[Notice]:
    name, state, text = (str(row.get(key) or "") for key in ("name", "state", "text"))
    lead, heart = row.get("lead") or None, row.get("heart") or None
    notice = Notice(time_s, time_s, row.get("category") or "state", name, state, lead, text=text, heart=heart)
    end_s = _number(row.get("end_s"))
    if state != "start" or end_s is None:
        return [notice]
    return [notice, replace(notice, time_s=max(time_s, end_s), state="end")]


def _episodes(notices: list[Notice]) -> list[ReportedEpisode]:
    """Pairs starts with ends, which are in order of time. One that lost its end lasts until its like starts again."""
    alike: defaultdict[tuple[Any, ...], list[Notice]] = defaultdict(list)
    for notice in notices:
        if notice.category != "state":
            alike[notice.category, notice.name, notice.lead, notice.heart].append(notice)
    episodes = []
    for group in alike.values():
        starts = list({notice.time_s: notice for notice in group if notice.state == "start"}.values())
        ends = deque({notice.time_s: notice for notice in group if notice.state == "end"}.values())
        for start, following in zip(starts, [*starts[1:], None], strict=False):
            while ends and ends[0].time_s < start.time_s:
                ends.popleft()
            if ends and (following is None or ends[0].time_s <= following.time_s):
                episodes.append(ReportedEpisode(start, ends.popleft()))
            else:
                episodes.append(ReportedEpisode(start, following and replace(start, time_s=following.time_s)))
    return episodes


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
