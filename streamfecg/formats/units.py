"""Units as people write them."""

from __future__ import annotations

import re
import unicodedata

_MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_PREFIXES = {"micro": "u", "mikro": "u", "milli": "m", "nano": "n"}
# What writers put where they know no unit.
_UNCALIBRATED = {"", "-", "?", "au", "adu", "adc", "lsb", "count", "counts", "raw", "nu", "none", "na", "unknown"}
_OTHER = {"g", "mg", "m/s2", "m/s^2", "bpm", "%", "mmhg", "kpa", "ohm", "kohm", "degc", "°c", "deg/s", "hz", "boolean"}
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_BRACKETED = re.compile(r"(.*)[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(r"(.*?)[\s_/.,-]((?:(?:mi[ck]ro|milli|nano|[µμum])[\s_-])?[^\s_/.,-]+)", re.IGNORECASE)
# What precedes the V of "(0.1 V)" or "(mu V)": a factor or a prefix that is not understood, so the unit is unknown.
_SCALED = re.compile(r"[(\[][^()\[\]]*(\d|\?|\b(kilo|pico|mi[ckl]\w*|m[cu]))\s*$", re.IGNORECASE)


def _plain(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).casefold().strip(" ()[]")
    unit = re.sub(r"\.|(?<=\w)[\s_-](?=[^\W\d])", "", unit)  # "a.u.", "micro V"
    # The micro sign as itself, and as it looks after a trip through another code page.
    unit = re.sub("^(âμ|î1⁄4|μ|æ|\ufffd)", "u", unit)
    for word, letter in _PREFIXES.items():
        unit = unit.replace(word, letter)
    return re.sub("sec(ond)?s?$", "s", re.sub("volts?$", "v", unit))


def microvolts(unit: str) -> float | None:
    """Microvolts in one `unit`, or None if it is no voltage."""
    return _MICROVOLTS.get(_plain(unit))


def seconds(unit: str) -> float | None:
    """Seconds in one `unit`, or None if it is no time."""
    return _SECONDS.get(_plain(unit))


def rate(interval_s: float) -> float:
    """The rate of a sampling interval that was written with about six digits: 3.33333 ms is 300 Hz."""
    fs = 1 / interval_s
    return float(round(fs)) if fs < 1e9 and abs(round(fs) / fs - 1) < 1e-5 else round(fs, 6)


def is_uncalibrated(unit: str) -> bool:
    return _plain(unit) in _UNCALIBRATED


def is_unit(text: str) -> bool:
    return bool(microvolts(text) or seconds(text)) or is_uncalibrated(text) or _plain(text) in _OTHER


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in a column heading such as "Abdomen 1 (µV)" or "time_ms"."""
    heading = heading.translate(_WIDE_BRACKETS)
    if (parts := _BRACKETED.fullmatch(heading)) and is_unit(parts[2]):
        return parts[1].strip(" _"), parts[2].strip()
    parts = _SUFFIXED.fullmatch(heading)
    if parts and (microvolts(parts[2]) or seconds(parts[2])) and not _SCALED.search(parts[1]):
        return parts[1].strip(" _/,-").removesuffix(" in"), parts[2]
    return heading, ""
