"""The printed report of one recording."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

from streamfecg.graph import Event
from streamfecg.report.contents import Contents


class Report:
    """Collects a Monitor's events, and writes them as a PDF. Of the waves it keeps only a short sample.

    `toco` names the tocometer among the `channels`.
    """

    def __init__(self, title: str, fs: float, channels: Sequence[str], toco: str | None = None) -> None:
        self._title, self._fs, self._channels, self._toco = title, fs, tuple(channels), toco
        self._contents = Contents()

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

        with document(Path(path), self._title) as pages:
            draw_summary(pages, self._contents, self._title, self._fs, self._channels, self._toco)
            for draw in (draw_ctg, draw_separation, draw_complexes, draw_events):
                draw(pages, self._contents)
