"""Any text as letters that print: which font has them, how wide they are, and where lines break."""

from __future__ import annotations

import re
import unicodedata
from functools import cache, lru_cache
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

FAMILY = "DejaVu Sans"  # it comes with matplotlib, and has Latin, Greek, Cyrillic, Hebrew and Arabic
CM_A_POINT = 2.54 / 72
SPELLED = re.compile(r"<U\+[0-9A-F]{4,6}>")
_JOINERS = "\u200c\u200d"  # invisible, but part of the spelling in Persian and Indic scripts
_MEASURED_AT = 100  # points


def plain(text: str) -> str:
    """Characters that no font here has, and invisible ones, are spelled out as code points."""
    text = "".join(" " if unicodedata.category(c) == "Zs" else c for c in text)
    return "".join(c if _family(c) else f"<U+{ord(c):04X}>" for c in text)


def families(text: str) -> list[str]:
    """The fonts that plain text needs."""
    return list(dict.fromkeys([FAMILY, *filter(None, map(_family, text))]))


def width(text: str, size: float, bold: bool = False) -> float:
    """Of plain text, in centimetres."""
    return CM_A_POINT * size * sum(_ems(c, bold) for c in text)


def shortened(text: str, size: float, room: float, bold: bool = False, keep_end: bool = True) -> str:
    """Plain text that fits `room` centimetres, with an ellipsis for what is left out."""
    if width(text, size, bold) <= room:
        return text
    room = (room - width("…", size, bold)) / (1 + keep_end)
    tail = _fitting(text[::-1], size, room, bold) if keep_end else 0
    return f"{text[: _fitting(text, size, room, bold)]}…{text[len(text) - tail :]}"


def wrapped(text: str, size: float, room: float, bold: bool = False) -> list[str]:
    """All of any text, as plain lines that fit. Its own line breaks stay."""
    lines = []
    for paragraph in text.expandtabs(4).strip().splitlines() or [""]:
        rest = plain(paragraph)
        while (count := max(1, _fitting(rest, size, room, bold))) < len(rest):
            # After a word if there is one, else before a code point, else anywhere.
            count = rest.rfind(" ", 1, count + 1) + 1 or max(0, rest.rfind("<U+", count - 9, count + 3)) or count
            lines.append(rest[:count].rstrip())
            rest = rest[count:]
        lines.append(rest)
    return lines


def _fitting(text: str, size: float, room: float, bold: bool) -> int:
    ends = accumulate(CM_A_POINT * size * _ems(c, bold) for c in text)
    return sum(1 for _ in takewhile(lambda end: end <= room, ends))


@lru_cache(8192)
def _family(character: str) -> str | None:
    if not character.isprintable() and character not in _JOINERS:
        return None
    if all(_font(FAMILY, bold).get_char_index(ord(character)) for bold in (False, True)):
        return FAMILY
    return next((name for name, codes in _installed().items() if ord(character) in codes), None)


@lru_cache(8192)
def _ems(character: str, bold: bool) -> float:
    family = _family(character) or FAMILY
    font = _font(family, bold and family == FAMILY)
    font.set_size(_MEASURED_AT, 72)
    return float(font.load_char(ord(character)).linearHoriAdvance / 2**16 / _MEASURED_AT)


def _font(family: str, bold: bool) -> FT2Font:
    face = font_manager.FontProperties(family=[family], weight="bold" if bold else "normal", style="normal")
    return font_manager.get_font(font_manager.findfont(face))


@cache
def _installed() -> dict[str, frozenset[int]]:
    """The characters of this machine's own TrueType fonts. Those that come with matplotlib are for mathematics."""
    names = {
        font.name
        for font in font_manager.fontManager.ttflist
        if (font.weight, font.style) == (400, "normal")
        if not Path(font.fname).is_relative_to(matplotlib.get_data_path()) and not font.name.startswith(".")
    }
    found = {}
    for name in sorted(names, key=lambda name: ("Sans" not in name, name)):
        try:
            face = _font(name, bold=False)
        except (OSError, RuntimeError, ValueError):  # removed since matplotlib listed it, or of bitmaps
            continue
        # Only outlines of the kind that PDF embeds as TrueType count their points here.
        limits: Any = face.get_sfnt_table("maxp") or {}
        if limits.get("maxPoints") and not name.startswith("Last"):  # a last resort has only boxes
            found[name] = frozenset(face.get_charmap())
    return found
