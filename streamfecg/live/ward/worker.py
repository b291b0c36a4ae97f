"""One process of a ward: a single loop over its share of the beds."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import logging
import os
import signal
import threading
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from streamfecg.live.config import BedConfig
from streamfecg.live.loop import POLL_S, Control
from streamfecg.live.terminal import Terminal
from streamfecg.live.ward.claims import WardClaim
from streamfecg.wire.publisher import Publisher

if TYPE_CHECKING:
    from streamfecg.live.ward.slot import Slot

NO_BED = -1
ENDED, GAVE_UP = 1, 2  # a bed's outcome; 0 until it has one
OPENING_S = 3.0  # a bed that takes longer to open joins the others later
CLOSING_S = 2.0
STOP_S = 5.0  # a worker that has not ended so long after it was told to is stuck
STAGGER_S = 0.97  # beds start spread over this time, so that their blocks and heartbeats do not all fall due at once
TURN_S = 0.002  # replays that fall due within this time are served together: waking costs more than a block does
CROWDED_BEDS, CROWDED_BATCH_S = 16, 0.25  # with more beds, waves go in longer pieces, which halves what a bed costs


class Vitals(ctypes.Structure):
    """Memory shared with the supervisor, which can still read it after a crash."""

    _fields_ = [
        ("pulse", ctypes.c_double),  # the monotonic clock, at each turn of the loop
        ("bed", ctypes.c_int),  # the number of the bed being worked on
        ("warm", ctypes.c_bool),
        ("go", ctypes.c_bool),  # set by the supervisor
        ("running", ctypes.c_bool),
    ]


def work(beds: dict[int, BedConfig], inlet: str, vitals: Vitals, outcomes: Any, claims: Any, lifeline: Any) -> None:
    """`beds` are keyed by their number in the ward, which is also their place in the shared `outcomes` and `claims`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the supervisor passes it on
    logging.basicConfig(format="%(message)s")
    if 0 in beds:  # one worker is enough to say that the kernels are being compiled
        logging.getLogger("streamfecg").setLevel(logging.INFO)
    control = Control()
    threading.Thread(target=_hold_on, args=(lifeline, vitals, control), name="lifeline", daemon=True).start()
    from streamfecg.live.ward.slot import Slot

    with Terminal() as terminal, Publisher(inlet, connect=True) as publisher:
        _warm_up(beds, vitals)
        with control.on_signals():
            while not (vitals.go or control.stopping):
                time.sleep(POLL_S)
            if control.stopping:
                return
            if len(beds) > CROWDED_BEDS:
                beds = {number: replace(config, wave_batch_s=CROWDED_BATCH_S) for number, config in beds.items()}
            slots = {
                number: Slot(config, WardClaim(claims, number), publisher, control.wake, terminal.say)
                for number, config in beds.items()
            }
            try:
                _start(slots, publisher, vitals, control)
                _serve(slots, publisher, vitals, control, outcomes)
            finally:
                for slot in slots.values():
                    slot.stop()
                deadline = time.monotonic() + CLOSING_S
                for slot in slots.values():
                    slot.wait_for_thread(deadline)


def _hold_on(lifeline: Any, vitals: Vitals, control: Control) -> None:
    """Stops the worker when the supervisor's end of the pipe closes: on purpose, or by its death, on any system.

    Windows has no signal that lets a process save its work, and never tells a process that its parent has gone.
    """
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    control.stop()
    if vitals.warm:  # until then there is nothing to save, and compiling may take a minute
        time.sleep(STOP_S)
    os._exit(1)


def _warm_up(beds: dict[int, BedConfig], vitals: Vitals) -> None:
    from streamfecg.live.warm_up import warm_up

    kinds = {
        (config.pipeline, repr(config.settings), config.toco, config.fetuses): number for number, config in beds.items()
    }
    for number in kinds.values():
        vitals.bed = number
        with contextlib.suppress(Exception):  # the bed will fail in the same way, and report it
            warm_up(beds[number])
    vitals.bed, vitals.pulse, vitals.warm = NO_BED, time.monotonic(), True


def _start(slots: dict[int, Slot], publisher: Publisher, vitals: Vitals, control: Control) -> None:
    deadline = time.monotonic() + OPENING_S
    for slot in slots.values():
        while slot.busy and time.monotonic() < deadline and not control.stopping:
            slot.wait_for_thread(time.monotonic() + POLL_S)
    gc.freeze()  # a full collection of numba's objects would stall every bed for a tenth of a second
    publisher.new_subscriptions()
    vitals.pulse, vitals.running = time.monotonic(), True
    for slot in slots.values():
        slot.step(time.monotonic())
    now = time.monotonic()
    for place, slot in enumerate(slots.values()):
        slot.due = now + STAGGER_S * place / len(slots)


def _serve(slots: dict[int, Slot], publisher: Publisher, vitals: Vitals, control: Control, outcomes: Any) -> None:
    active = list(slots.items())
    next_chores = 0.0
    while active and not control.stopping:
        now = time.monotonic()
        due = next_chores
        with publisher.together():
            for number, slot in active:
                if slot.due <= now:
                    vitals.bed = number
                    slot.step(now)
                    vitals.bed = NO_BED
                if slot.due < due:
                    due = slot.due
        if now >= next_chores:
            vitals.pulse, next_chores = now, now + POLL_S
            if prefixes := publisher.new_subscriptions():
                for slot in slots.values():
                    slot.channel.greet(prefixes)
            for number, slot in active:
                if slot.done:
                    outcomes[number] = GAVE_UP if slot.failure else ENDED
            active = [(number, slot) for number, slot in active if not outcomes[number]]
        control.sleep_until(due if due <= now else max(due, now + TURN_S))
