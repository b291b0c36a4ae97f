"""One run of a pipeline over a recording, and the figures that it gives."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from records import Record

from streamfecg.events import Beat, Rate
from streamfecg.graph import Array
from streamfecg.pipelines.monitor import Monitor
from streamfecg.scoring import labelled, score

WARM_UP_S = 10
BLANK_WITHIN_S = 5


class Run(NamedTuple):
    record: Record
    beats: list[Beat]
    rates: list[Rate]

    def of(self, heart: str = "fetal", field: str = "time_s") -> Array:
        return np.array([getattr(beat, field) for beat in self.beats if beat.heart == heart])

    def shown(self, field: str = "fhr_bpm") -> Array:
        return np.array([getattr(rate, field) for rate in self.rates], dtype=float)


class Figures(NamedTuple):
    f1: float
    worst_f1: float
    right: float
    wrong: float
    interval_ms: float
    delay_s: float


def run(record: Record, thoracic: int = 0, **options: Any) -> Run:
    width = record.uv.shape[1]
    monitor = Monitor(record.fs, width, reference=range(width - thoracic, width), **options)
    events = monitor.push(record.uv) + monitor.flush()
    return Run(record, [e for e in events if isinstance(e, Beat)], [e for e in events if isinstance(e, Rate)])


def run_all(records: Iterable[Record], **options: Any) -> list[Run]:
    """On every core."""
    records = list(records)
    with multiprocessing.Pool() as pool:
        events = pool.map(partial(_events, options), records, 1)
    return [Run(record, *found) for record, found in zip(records, events, strict=True)]


def _events(options: dict[str, Any], record: Record) -> tuple[list[Beat], list[Rate]]:
    return run(record, **options)[1:]


def verdicts(result: Run, bpm: Array | None = None) -> Array:
    """For each rate: 1 if right, -1 if wrong, 0 if blank, and NaN where it is not scored."""
    truth, times_s = result.record.beats_s, result.shown("time_s")
    bpm = result.shown() if bpm is None else bpm
    true_bpm, ends_s = 60 / np.diff(truth), truth[1:]
    recent = (ends_s > times_s[:, None] - 4) & (ends_s < times_s[:, None] + 0.5)
    right = (recent & (abs(bpm[:, None] - true_bpm) <= 0.1 * true_bpm)).any(axis=1)
    verdict = np.where(right, 1.0, np.where(np.isnan(bpm), 0.0, -1.0))
    return np.where((times_s > WARM_UP_S) & labelled(truth, times_s), verdict, np.nan)


def share(verdict: Array, value: int) -> float:
    return 100 * float((verdict == value).sum()) / max(1, int(np.isfinite(verdict).sum()))


def figures(results: list[Run]) -> Figures:
    scores = [score(result.record.beats_s, result.of(), labelled_only=True) for result in results]
    judged = [verdicts(result) for result in results]
    delays = np.concatenate([(r.of(field="emitted_s") - r.of())[r.of() > WARM_UP_S] for r in results])
    errors = [each.rr_error_ms for each in scores if np.isfinite(each.rr_error_ms)]
    return Figures(
        float(np.mean([each.f1 for each in scores])),
        min(each.f1 for each in scores),
        float(np.mean([share(verdict, 1) for verdict in judged])),
        float(np.mean([share(verdict, -1) for verdict in judged])),
        float(np.median(errors)) if errors else np.nan,
        float(np.percentile(delays, 95)) if len(delays) else np.nan,
    )


def false_rate(result: Run) -> float:
    """For a record whose fetal beats, if it has any, stop for good."""
    truth = result.record.beats_s
    gone_s = truth[-1] if len(truth) else 0.0
    return 100 * float(np.isfinite(result.shown()[result.shown("time_s") > gone_s + BLANK_WITHIN_S]).mean())


def single_leads(records: Iterable[Record]) -> Iterator[Record]:
    for record in records:
        for lead in range(record.uv.shape[1]):
            yield record._replace(uv=record.uv[:, [lead]])


def with_faults(records: Iterable[Record]) -> Iterator[Record]:
    """200 uV of mains at 50.3 Hz throughout, and one lead missing for the middle third."""
    rng = np.random.default_rng(0)
    for record in records:
        samples, leads = record.uv.shape
        phase = 2 * np.pi * (50.3 * np.arange(samples)[:, None] / record.fs + rng.random(leads))
        uv = record.uv + 200 * np.sin(phase)
        uv[samples // 3 : 2 * samples // 3, rng.integers(leads)] = np.nan
        yield record._replace(uv=uv)
