"""Sheets of A4 paper to draw on in centimetres, so that what is drawn prints at true scale."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from matplotlib.transforms import Affine2D

from streamfecg import __version__
from streamfecg.report import lettering
from streamfecg.report.contents import Contents

CM_AN_INCH = 2.54
WIDTH, HEIGHT = 29.7, 21.0
LEFT, RIGHT = 2.7, 27.7
SPAN = RIGHT - LEFT

INK, GREY, RULE, PALE = "#16191d", "#5b626b", "#c9ced4", "#f3f5f7"
FETAL, MATERNAL, BASELINE = "#0b3d91", "#8a4b9c", "#007d79"
HEARTS = {"fetal": FETAL, "fetal2": "#c2570c", "maternal": MATERNAL}
GOOD, BAD, CAUTION, ENTRY = "#1f7a3a", "#b3261e", "#8a5a00", "#005a6e"
GRID_FINE, GRID_BOLD = "#f6dcd5", "#e3a99b"
BACKED = {"facecolor": "white", "linewidth": 0, "pad": 1}  # for text that lies on the grid
TITLE_SIZE, TITLE_ROOM = 8.0, 20.0  # at the foot of each page

_STYLE = {"text.parse_math": False, "pdf.fonttype": 42, "font.family": lettering.FAMILY, "text.hinting": "none"}
_DRAWING = threading.Lock()  # matplotlib's settings are those of the whole process


class Page:
    """The origin is the bottom left corner."""

    def __init__(self) -> None:
        self.figure = Figure(figsize=(WIDTH / CM_AN_INCH, HEIGHT / CM_AN_INCH))
        self._cm = Affine2D().scale(1 / CM_AN_INCH) + self.figure.dpi_scale_trans

    def text(
        self, x: float, y: float, text: str, size: float = 9, color: str = INK, room: float = SPAN, **style: Any
    ) -> None:
        """One line of plain text, shortened in the middle to `room` centimetres."""
        if text := lettering.shortened(lettering.plain(text), size, room, style.get("weight") == "bold"):
            if len(families := lettering.families(text)) > 1:
                style["weight"] = "normal"  # a borrowed font may have no bold
            self._add(Text(x, y, text, fontsize=size, color=color, family=families, **style))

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
    def __init__(self, pdf: PdfPages, title: str, contents: Contents, facts: Sequence[str]) -> None:
        self._pdf, self._title, self._contents, self._facts = pdf, title, contents, facts

    @contextmanager
    def page(self, heading: str, remark: str = "", span_s: tuple[float, float] | None = None) -> Iterator[Page]:
        """Each page says whose it is and of when: of `span_s`, or else of all the contents."""
        page, contents = Page(), self._contents
        page.text(LEFT, 19.7, heading, 13, weight="bold")
        page.text(RIGHT, 19.7, remark, 8, GREY, ha="right")
        page.line([LEFT, RIGHT], [19.45, 19.45], RULE)
        page.text(LEFT, 0.95, self._title, TITLE_SIZE, room=TITLE_ROOM, weight="bold")
        dated = contents.clock.dated(*span_s or (contents.from_s, contents.until_s))
        page.text(LEFT, 0.58, "  ·  ".join([dated, *self._facts]), 7)
        footer = f"streamfecg {__version__}  ·  page {self._pdf.get_pagecount() + 1}"
        page.text(RIGHT, 0.95, footer, 7, GREY, ha="right")
        yield page
        self._pdf.savefig(page.figure)


@contextmanager
def document(
    out: str | Path | BinaryIO, title: str, contents: Contents, facts: Sequence[str] = ()
) -> Iterator[Document]:
    """`title` and `facts` stand at the foot of every page."""
    # The user's own matplotlib settings must not change the scale, or send a file name through TeX.
    with _DRAWING, matplotlib.style.context(["default", _STYLE]):
        metadata = {"Title": lettering.plain(title), "Creator": f"streamfecg {__version__}", "CreationDate": None}
        with PdfPages(out, metadata=metadata) as pdf:
            yield Document(pdf, title, contents, facts)


def steps(first: float, last: float, step: float) -> list[float]:
    return [first + k * step for k in range(math.floor((last - first) / step + 1e-6) + 1)]


def width(text: str, size: float, bold: bool = False) -> float:
    """In centimetres, with a little to spare."""
    return lettering.width(f"{lettering.plain(text)} ", size, bold)


def round_up(value: float) -> float:
    """The next of 1, 2, 5, 10, 20, ..."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= value)
