"""Sheets of A4 paper to draw on in centimetres, so that what is drawn prints at true scale."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from matplotlib.transforms import Affine2D

from streamfecg import __version__

CM_AN_INCH = 2.54
WIDTH, HEIGHT = 29.7, 21.0
LEFT, RIGHT = 2.7, 27.7
SPAN = RIGHT - LEFT

INK, GREY, RULE, PALE = "#16191d", "#5b626b", "#c9ced4", "#f3f5f7"
FETAL, MATERNAL, BASELINE = "#0b3d91", "#8a4b9c", "#007d79"
HEARTS = {"fetal": FETAL, "fetal2": "#c2570c", "maternal": MATERNAL}
GOOD, BAD, CAUTION = "#1f7a3a", "#b3261e", "#8a5a00"
GRID_FINE, GRID_BOLD = "#f6dcd5", "#e3a99b"
BACKED = {"facecolor": "white", "linewidth": 0, "pad": 1}  # for text that lies on the grid

_CM_A_CHARACTER = 0.0205  # for each point of its size, generously
_STYLE = {"text.parse_math": False, "pdf.fonttype": 42, "font.family": "DejaVu Sans", "text.hinting": "none"}


class Page:
    """The origin is the bottom left corner."""

    def __init__(self) -> None:
        self.figure = Figure(figsize=(WIDTH / CM_AN_INCH, HEIGHT / CM_AN_INCH))
        self._cm = Affine2D().scale(1 / CM_AN_INCH) + self.figure.dpi_scale_trans

    def text(
        self, x: float, y: float, text: str, size: float = 9, color: str = INK, room: float = SPAN, **style: Any
    ) -> None:
        """One line of plain text, shortened in the middle to about `room` centimetres."""
        text = plain(text)
        most = max(5, int(room / (_CM_A_CHARACTER * size)))
        if len(text) > most:
            text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
        self._add(Text(x, y, text, fontsize=size, color=color, **style))

    def line(self, x: Any, y: Any, color: str = INK, width: float = 0.6, **style: Any) -> None:
        """NaN lifts the pen."""
        self._add(Line2D(x, y, linewidth=width, color=color, **style))

    def box(self, x: float, y: float, width: float, height: float, color: str, **style: Any) -> None:
        self._add(Rectangle((x, y), width, height, facecolor=color, linewidth=0, **style))

    def hatch(self, x: float, y: float, width: float, height: float) -> None:
        self._add(Rectangle((x, y), width, height, fill=False, linewidth=0, hatch="///", edgecolor=RULE))

    def grid(self, xs: Sequence[float], ys: Sequence[float], color: str, width: float) -> None:
        """Lines through each of `xs` and `ys`, within the rectangle that they span."""
        points = [point for x in xs for point in ((x, ys[0]), (x, ys[-1]), (math.nan, math.nan))]
        points += [point for y in ys for point in ((xs[0], y), (xs[-1], y), (math.nan, math.nan))]
        x, y = np.transpose(points)
        self.line(x, y, color, width)

    def _add(self, artist: Any) -> None:
        artist.set(transform=self._cm, zorder=0)  # what is drawn later lies on top
        self.figure.add_artist(artist)


class Document:
    def __init__(self, pdf: PdfPages, title: str) -> None:
        self._pdf, self._title = pdf, title

    @contextmanager
    def page(self, heading: str, remark: str = "") -> Iterator[Page]:
        page = Page()
        page.text(LEFT, 19.7, heading, 13, weight="bold")
        page.text(RIGHT, 19.7, remark, 8, GREY, ha="right")
        page.line([LEFT, RIGHT], [19.45, 19.45], RULE)
        page.text(LEFT, 0.7, self._title, 7, GREY, room=19)
        footer = f"streamfecg {__version__}  ·  page {self._pdf.get_pagecount() + 1}"
        page.text(RIGHT, 0.7, footer, 7, GREY, ha="right")
        yield page
        self._pdf.savefig(page.figure)


@contextmanager
def document(path: Path, title: str) -> Iterator[Document]:
    # The user's own matplotlib settings must not change the scale, or send a file name through TeX.
    metadata = {"Title": plain(title), "Creator": f"streamfecg {__version__}", "CreationDate": None}
    with matplotlib.style.context(["default", _STYLE]), PdfPages(path, metadata=metadata) as pdf:
        yield Document(pdf, title)


def steps(first: float, last: float, step: float) -> list[float]:
    return [first + k * step for k in range(math.floor((last - first) / step + 1e-6) + 1)]


def width(text: str, size: float) -> float:
    """Roughly, in centimetres."""
    return _CM_A_CHARACTER * size * (len(text) + 1)


def round_up(value: float) -> float:
    """The next of 1, 2, 5, 10, 20, ..."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= value)


def clock(time_s: float) -> str:
    minutes, seconds = divmod(round(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


def plain(text: str) -> str:
    """Characters that the font lacks, and invisible ones, are spelled out as code points."""
    return "".join(c if c.isprintable() and ord(c) in _glyphs() else f"<U+{ord(c):04X}>" for c in text)


@cache
def _glyphs() -> frozenset[int]:
    faces = (font_manager.FontProperties(family="DejaVu Sans", weight=weight) for weight in ("normal", "bold"))
    regular, bold = (font_manager.get_font(font_manager.findfont(face)).get_charmap() for face in faces)
    return frozenset(regular.keys() & bold.keys())
