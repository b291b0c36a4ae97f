"""Which device is whose, in memory that all of a ward's processes share, so that it outlasts any bed and worker."""

from __future__ import annotations

import ctypes
import json
from typing import Any

from streamfecg.sources.identity import Claim, Identity


class ClaimRecord(ctypes.Structure):
    _fields_ = [
        ("text", ctypes.c_char * 4096),  # written once, before `held` is set, so no reader needs a lock
        ("unique", ctypes.c_bool),
        ("held", ctypes.c_bool),
    ]


class WardClaim(Claim):
    """That of bed `number`. `records` is the shared array with a ClaimRecord for each bed."""

    def __init__(self, records: Any, number: int) -> None:
        self._records, self._number = records, number
        self.alone = len(records) == 1

    @property
    def held(self) -> Identity | None:
        record = self._records[self._number]
        return _identity(record) if record.held else None

    @property
    def others(self) -> list[Identity]:
        return [_identity(record) for k, record in enumerate(self._records) if record.held and k != self._number]

    def _keep(self, device: Identity) -> None:
        record = self._records[self._number]
        if not record.held:
            record.text = json.dumps([device.name, device.model, device.serial, device.place]).encode()
        record.unique, record.held = device.unique, True


def _identity(record: ClaimRecord) -> Identity:
    name, model, serial, place = json.loads(record.text)
    return Identity(name, model, serial, place, record.unique)
