"""The rates of one stay, in slots of a quarter of a second on the strip's clock. They may come in any order."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence

import numpy as np

from streamfecg.dashboard.state import fields
from streamfecg.graph import Array
from streamfecg.wire.schema import Message

SLOTS_A_SECOND = 4
BLOCK_SLOTS = 60 * SLOTS_A_SECOND
HELD_S = 24 * 3600  # in memory and on the screen; what is older is only in the store
# Each column's steps in a unit. A value is kept as its steps plus one, and zero is blank. The rates and the quality
# are as fine as in fhr.csv. Every rate has a quality, so a slot without one is missing.
STEPS = {
    **{"fetal": 100, "fetal2": 100, "maternal": 100, "activity": 10},
    **{"fetal baseline": 10, "fetal2 baseline": 10, "quality": 1000},
}
COLUMNS = tuple(STEPS)
SETTLED = 0x8000  # added to a baseline that no longer changes
PROMPT_EVERY_S = 15
SETTLED_EVERY_S = 30  # twice what an engine promises; a longer step has lost messages in it

_ROW = struct.Struct(f"<{len(COLUMNS)}H")
_CELL = struct.Struct("<H")
_RATES = struct.Struct("<4H")
_QUALITY_AT = _CELL.size * COLUMNS.index("quality")
BLOCK_BYTES = BLOCK_SLOTS * _ROW.size
_BLANK_BLOCK = bytes(BLOCK_BYTES)


class RateHistory:
    def __init__(self) -> None:
        self.blocks: dict[int, bytearray] = {}  # of a minute each, by number; only those with something in them
        self.first = self.end = 0  # all the rates that are held lie in range(first, end)
        self.unsaved: set[int] = set()
        self.revision = 0  # counts the changes behind `end`
        self._revised: dict[int, int] = {}  # the revision of each such block, the latest last

    def add(self, time_s: float, rate: Message) -> bool:
        """Returns whether the rate was new."""
        slot = round(time_s * SLOTS_A_SECOND)
        number, at = divmod(slot * _ROW.size, BLOCK_BYTES)
        block = self.blocks.get(number)
        if (block and _CELL.unpack_from(block, at + _QUALITY_AT)[0]) or not self._holds(slot):
            return False
        block = self._change(slot)
        hearts = (_code(fields.bpm(rate.get(key)), 2) for key in ("fhr_bpm", "fhr2_bpm", "mhr_bpm"))
        _RATES.pack_into(block, at, *hearts, _code(fields.within(rate.get("activity"), 100), 1))
        _CELL.pack_into(block, at + _QUALITY_AT, _code(fields.within(rate.get("quality"), 1) or 0.0, 3))
        self.first, self.end = min(self.first, slot) if self.end else slot, max(self.end, slot + 1)
        return True

    def fill(self, times_s: Array, columns: Sequence[Array]) -> None:
        """Takes a whole recording at once, however long. `columns` are COLUMNS, with NaN for a blank."""
        numbers, places = np.divmod(np.rint(times_s * SLOTS_A_SECOND).astype(int), BLOCK_SLOTS)
        held, blocks = np.unique(numbers, return_inverse=True)
        codes = np.zeros((len(held), BLOCK_SLOTS, len(COLUMNS)), "<u2")
        for k, (values, steps) in enumerate(zip(columns, STEPS.values(), strict=True)):
            codes[blocks, places, k] = np.nan_to_num(np.rint(values * steps) + 1)
        self.restore({number: block.tobytes() for number, block in zip(held.tolist(), codes, strict=True)})

    def estimate(self, heart: str, time_s: float, bpm: float | None) -> None:
        """The prompt baseline, which holds until the next is due."""
        first = round(time_s * SLOTS_A_SECOND)
        for slot in range(first, first + PROMPT_EVERY_S * SLOTS_A_SECOND):
            if self._baseline(heart, slot) < SETTLED:
                self._set_baseline(heart, slot, _code(bpm, 1))

    def settle(self, heart: str, time_s: float, bpm: float | None) -> None:
        """Replaces the prompt baseline from the last settled value up to this one."""
        last, now = round(time_s * SLOTS_A_SECOND), _code(bpm, 1)
        earlier = range(last - 1, last - 1 - SETTLED_EVERY_S * SLOTS_A_SECOND, -1)
        first = next((slot for slot in earlier if self._baseline(heart, slot) >= SETTLED), last - 1)
        before = self._baseline(heart, first) % SETTLED
        for slot in range(first + 1, last + 1):
            share = (slot - first) / (last - first)
            code = round(before + share * (now - before)) if before and now else now if share > 0.5 else before
            self._set_baseline(heart, slot, SETTLED + code)

    def read(self, first: int, end: int) -> bytes:
        numbers = range(first // BLOCK_SLOTS, (end - 1) // BLOCK_SLOTS + 1)
        joined = b"".join(self.blocks.get(number, _BLANK_BLOCK) for number in numbers)
        return joined[first % BLOCK_SLOTS * _ROW.size :][: (end - first) * _ROW.size]

    def rows(self, number: int) -> Iterator[tuple[int, list[float | None]]]:
        """Each slot of a block that is not missing, with its COLUMNS. There is no baseline without a rate."""
        for slot, row in enumerate(_ROW.iter_unpack(self.blocks[number]), number * BLOCK_SLOTS):
            first, second, maternal, activity, baseline, baseline2, quality = row
            if quality:
                baselines = first and baseline % SETTLED, second and baseline2 % SETTLED
                coded = zip((first, second, maternal, activity, *baselines, quality), STEPS.values(), strict=True)
                yield slot, [(code - 1) / steps if code else None for code, steps in coded]

    def revised_since(self, revision: int) -> Iterator[int]:
        for number, revised in reversed(self._revised.items()):
            if revised <= revision:
                return
            yield number

    def restore(self, blocks: dict[int, bytes]) -> None:
        if any(len(block) != BLOCK_BYTES for block in blocks.values()):
            raise ValueError("a block of rates has the wrong size")
        self.blocks = {number: bytearray(block) for number, block in blocks.items()}
        numbers = sorted(blocks)
        self.first = next((slot for number in numbers for slot, _ in self.rows(number)), 0)
        self.end = next((slot + 1 for number in numbers[::-1] for slot, _ in [*self.rows(number)][::-1]), 0)

    def trim(self) -> bool:
        """Forgets the blocks that are older than HELD_S. Returns whether there were any."""
        oldest = (self.end - HELD_S * SLOTS_A_SECOND) // BLOCK_SLOTS
        if too_long := self.first < oldest * BLOCK_SLOTS:
            self.blocks = {number: block for number, block in self.blocks.items() if number >= oldest}
            self._revised = {number: revised for number, revised in self._revised.items() if number >= oldest}
            self.first = oldest * BLOCK_SLOTS
        return too_long

    def _holds(self, slot: int) -> bool:
        return slot >= self.end - HELD_S * SLOTS_A_SECOND

    def _change(self, slot: int) -> bytearray:
        number = slot // BLOCK_SLOTS
        if number not in self.blocks:
            self.blocks[number] = bytearray(BLOCK_BYTES)
        self.unsaved.add(number)
        if slot < self.end:
            self.revision += 1
            self._revised.pop(number, None)
            self._revised[number] = self.revision
        return self.blocks[number]

    def _baseline(self, heart: str, slot: int) -> int:
        return _CELL.unpack_from(self.blocks.get(slot // BLOCK_SLOTS, _BLANK_BLOCK), _baseline_at(heart, slot))[0]

    def _set_baseline(self, heart: str, slot: int, code: int) -> None:
        if code != self._baseline(heart, slot) and self._holds(slot):
            _CELL.pack_into(self._change(slot), _baseline_at(heart, slot), code)


def _baseline_at(heart: str, slot: int) -> int:
    return slot % BLOCK_SLOTS * _ROW.size + _CELL.size * COLUMNS.index(f"{heart} baseline")


def _code(value: float | None, digits: int) -> int:
    """Rounded to decimals first, as printing would round it."""
    return 0 if value is None else round(round(value, digits) * 10**digits) + 1
