"""The files of OpenSignals, for BITalino and biosignalsplux."""

from __future__ import annotations

import json
from collections.abc import Sequence

from streamfecg.formats import dates
from streamfecg.formats.table import Column
from streamfecg.formats.text import cells
from streamfecg.formats.text.makers.maker import HeaderError, Maker


class OpenSignals(Maker):
    """A line of JSON names each device's columns; the last of them are its analog inputs."""

    format = "OpenSignals text"
    signature = ".*opensignals text file"
    _BIOPOTENTIALS = ("ECG", "EMG", "EEG", "EOG", "RAW", "CUSTOM")

    def __init__(self, top: Sequence[str]) -> None:
        self._columns: list[Column] = []
        try:
            header = next(text for text in (cells.uncommented(line).strip() for line in top) if text.startswith("{"))
            devices = json.JSONDecoder().raw_decode(header)[0]
            for device in sorted(devices.values(), key=lambda device: device.get("position", 0)):
                self._add_device(list(map(str, device["column"])), list(map(str, device["sensor"])))
                self.start = self.start or dates.written(f"{device.get('date')} {device.get('time')}")
        except (StopIteration, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise HeaderError("the OpenSignals header does not describe the columns; export the file again") from error

    def _add_device(self, names: list[str], sensors: list[str]) -> None:
        digital = len(names) - len(sensors)
        self._columns += [Column(name, unused="a digital channel", forbidden=True) for name in names[:digital]]
        for name, sensor in zip(names[digital:], sensors, strict=True):
            ecg = sensor.upper().startswith(self._BIOPOTENTIALS)
            self._columns.append(Column(name, unused="" if ecg else f"a sensor of type {sensor}", forbidden=not ecg))

    def columns(self, found: list[Column]) -> list[Column]:
        if not 0 <= len(found) - (count := len(self._columns)) <= 1:  # its rows end in a tab
            raise HeaderError(f"the OpenSignals header names {count} columns, not those below; export it again")
        return self._columns
