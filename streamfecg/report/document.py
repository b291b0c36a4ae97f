"""The printed report of one recording."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

from streamfecg.clinical.spell import spoken
from streamfecg.graph import Event
from streamfecg.report.clock import Elapsed
from streamfecg.report.contents import Contents


class Report:
    """Collects a Monitor's events, and writes them as a PDF. Of the waves it keeps only a short sample.

    `toco` names the tocometer among the `channels`. `start` is the date and time of the first sample.
    """

    def __init__(
        self, title: str, fs: float, channels: Sequence[str], toco: str | None = None, start: datetime | None = None
    ) -> None:
        self._title, self._fs, self._channels, self._toco = title, fs, tuple(channels), toco
        self._contents = Contents(Elapsed(start))

    @property
    def wants_waves(self) -> bool:
        """True until it has its sample of the separation."""
        return not self._contents.sampler.done

    def add(self, events: Iterable[Event]) -> None:
        self._contents.add(events)

    def write(self, path: str | Path) -> None:
        from streamfecg.report.ecg import draw_complexes, draw_separation
        from streamfecg.report.event_list import draw_events
        from streamfecg.report.paper import document
        from streamfecg.report.strips import draw_ctg
        from streamfecg.report.summary import draw_summary

        contents = self._contents
        with document(Path(path), self._title, contents) as pages:
            kind = "Fetal ECG report" if contents.has_ecg else "CTG report"
            draw_summary(pages, contents, kind, self._title, self._about())
            for draw in (draw_ctg, draw_separation, draw_complexes, draw_events):
                draw(pages, contents)

    def _about(self) -> str:
        has_ecg = self._contents.has_ecg
        counted = [name for name in self._channels if name != self._toco or not has_ecg]
        inputs = f"{len(counted)} {'lead' if has_ecg else 'signal'}{'s' * (len(counted) != 1)}: {', '.join(counted)}"
        if len(counted) < len(self._channels):
            inputs += f"  ·  tocometer: {self._toco}"
        return f"{spoken(self._contents.duration_s)}  ·  {self._fs:g} Hz  ·  {inputs}"
