"""What the lines above a text table say: the sampling rate, and the columns of programs that we know."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import replace

from streamfecg.formats import units
from streamfecg.formats.table import Column
from streamfecg.formats.text import cells

_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _-]?(?:rate|freq\w*)|\bfs|\bsrate|abtastrate)(?:[ _(\[]{1,3}(?P<before>k?hz)[)\]]?)?"
    r"[\s\"':=,;]{1,9}(?P<value>\d{1,9}(?:[.,]\d+)?(?:e[-+]?\d\d?)?)\s?(?P<after>k?hz)?",
    re.IGNORECASE,
)
_INTERVAL = re.compile(r"(\d*\.?\d+) ?(\w+)")
_BIOPOTENTIALS = {"ECG", "EMG", "EEG", "EOG", "RAW"}


def stated_rate(preamble: Sequence[str], columns: Sequence[Column]) -> float | None:
    for line in preamble:
        if found := _RATE.search(line):
            if "k" in (found["before"] or found["after"] or "").lower():
                return 1000 * cells.number(found["value"]) or None
            return cells.number(re.sub(r"^(\d\d?)[.,](\d{3})$", r"\1\2", found["value"])) or None  # 1,000 Hz
    for column in columns:  # PhysioNet heads a counter with its step: 'sample interval', '0.001 sec'
        if (interval := _INTERVAL.fullmatch(column.unit)) and (unit_s := units.seconds(interval[2])):
            return round(1 / (float(interval[1]) * unit_s), 6) if float(interval[1]) else None
    return None


def is_openbci(preamble: Sequence[str]) -> bool:
    return any(line.lstrip('"').lower().startswith("%openbci") for line in preamble)


def openbci(preamble: Sequence[str], columns: list[Column]) -> list[Column]:
    """A counter, the leads in microvolts, then auxiliary columns. Only some versions of the GUI name them."""
    stated = re.search(r"number of channels\s*=\s*(\d{1,3})", "\n".join(preamble), re.IGNORECASE)
    named = sum("exg" in column.name.lower() for column in columns)
    if not stated and not named:
        raise ValueError("the OpenBCI header does not say how many channels there are; add '%Number of channels = N'")
    leads = named or int(stated[1] if stated else 0)
    described = [replace(columns[0], name="Sample Index")]
    for k, column in enumerate(columns[1:]):
        if k < leads:
            described.append(replace(column, name=column.name or f"EXG Channel {k}", unit="uV"))
        else:
            unnamed = f"Accel Channel {k - leads}" if k < leads + 3 else f"Other {k - leads - 3}"
            described.append(replace(column, name=column.name or unnamed, unused="an auxiliary channel"))
    if not named and described[-1].clock and len(described) > leads + 5:
        described[-2] = replace(described[-2], name="Timestamp")
    return described


def is_opensignals(preamble: Sequence[str]) -> bool:
    return any("opensignals text file" in line.lower() for line in preamble)


def opensignals(preamble: Sequence[str], columns: list[Column]) -> list[Column]:
    """A line of JSON names each device's columns; the last of them are its analog inputs."""
    described: list[Column] = []
    try:
        header = next(text for text in (cells.uncommented(line).strip() for line in preamble) if text.startswith("{"))
        devices = json.JSONDecoder().raw_decode(header)[0]
        for device in sorted(devices.values(), key=lambda device: device.get("position", 0)):
            names, sensors = list(map(str, device["column"])), list(map(str, device["sensor"]))
            digital = len(names) - len(sensors)
            described += [Column(name, unused="a digital channel", forbidden=True) for name in names[:digital]]
            for name, sensor in zip(names[digital:], sensors, strict=True):
                ecg = sensor.upper()[:3] in _BIOPOTENTIALS or sensor.upper().startswith("CUSTOM")
                described.append(Column(name, unused="" if ecg else f"a sensor of type {sensor}", forbidden=not ecg))
    except (StopIteration, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError("the OpenSignals header does not describe the columns; export the file again") from error
    if not 0 <= len(columns) - len(described) <= 1:  # its rows end in a tab
        raise ValueError(f"the OpenSignals header names {len(described)} columns, not those below; export it again")
    return described
