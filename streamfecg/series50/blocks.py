"""The payloads that go to the host: `C`, one second of the trace, and `I`, the identity."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass

from streamfecg import __version__
from streamfecg.wire.schema import Message

SAMPLES = 4  # in a block, at 4 Hz
MODEL, PROTOCOL_REVISION = "SFECG", "A20"
# The qualities from which a rate is yellow, and green: the dashboard's fair and good.
COLOURS = (0.97, 0.99)
UNCALIBRATED_COLOURS = (0.4, 0.7)  # for 0.1.0, whose quality was the mean confidence of the beats
_MOST_QUARTERS = 1200
_MONITOR_ON, _COINCIDENCE = 1 << 15, 1 << 8
_NONE, _DIRECT_ECG, _MATERNAL_ECG, _EXTERNAL, _UNKNOWN = 0, 2, 3, 4, 7
_CTG = struct.Struct(">cH12H4BHBB")


@dataclass(frozen=True, slots=True)
class Tick:
    """A quarter of a second, in the protocol's units. The default is one for which the engine gave nothing."""

    hearts: tuple[int, ...] = (0, 0, 0)  # the words of the first fetus, the second and the mother
    toco: int | None = None
    coincide: bool = False
    operative: bool = False

    @classmethod
    def of(cls, rate: Message, coincide: bool, operative: bool) -> Tick:
        colours = COLOURS if "activity" in rate else UNCALIBRATED_COLOURS
        fields = (("fhr_bpm", "quality"), ("fhr2_bpm", "quality2"), ("mhr_bpm", "maternal_quality"))
        hearts = tuple(_word(rate.get(bpm), rate.get(quality) or 0.0, colours) for bpm, quality in fields)
        activity = rate.get("activity")
        toco = round(2 * activity) if activity is not None and 0 <= activity <= 100 else None
        return cls(hearts, toco, coincide, operative)


def ctg_block(ticks: Sequence[Tick], twins: bool, recorded: bool) -> bytes:
    """`recorded` rates come from a CTG file, which does not say how they were measured."""
    status = _MONITOR_ON | (_COINCIDENCE if any(tick.coincide for tick in ticks) else 0)
    fetal, maternal, uterine = (_UNKNOWN,) * 3 if recorded else (_DIRECT_ECG, _MATERNAL_ECG, _EXTERNAL)
    inoperative = not any(tick.operative or any(tick.hearts) for tick in ticks)
    modes = 0
    for mode, shift in ((fetal, 12), (fetal if twins else _NONE, 8), (maternal, 4)):
        modes |= (mode << 1 | (inoperative and mode != _NONE)) << shift
    # The toco has no value for a blank, so a second of which any part is unknown is marked as having no toco.
    if any(tick.toco is None for tick in ticks):
        uterine = _NONE
    tocos = [tick.toco or 0 for tick in ticks]
    words = [tick.hearts[heart] for heart in range(3) for tick in ticks]
    return _CTG.pack(b"C", status, *words, *tocos, modes, uterine << 1, 0)


def identity_block(bed: str) -> bytes:
    """The bed's name stands for the serial number, so that the host can show which bed is on its port."""
    serial = "".join(letter if " " <= letter <= "~" else "?" for letter in bed)
    return f"I{MODEL:6}{PROTOCOL_REVISION}{__version__:7.7}{serial[-10:]:10}".encode("ascii")


def _word(bpm: float | None, quality: float, colours: tuple[float, float]) -> int:
    quarters = round(4 * (bpm or 0))
    return sum(quality >= least for least in colours) << 13 | quarters if 0 < quarters <= _MOST_QUARTERS else 0
