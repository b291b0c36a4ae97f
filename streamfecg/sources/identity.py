"""Keeps a bed to the device that it began with. Names change at a replug, and the next device is another patient's."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from streamfecg.errors import InputError

# What whole batches of adapters are sent out with: a short number, a filler, or that of the FT232R's best-known clone.
_COMMON_SERIAL = re.compile(r".{0,5}|(.)\1*.?|0?12345.*|A50285BI")


@dataclass(frozen=True)
class Identity:
    name: str  # what the device was called when it was seen
    model: str  # where nothing is known of the device, its name again
    serial: str = ""
    place: str = ""  # a USB socket or a host, in words
    unique: bool = True  # as far as is known, no other device has this model and serial number
    shareable: bool = False  # beds that name it alike mean to share it, each with inputs of its own

    def __str__(self) -> str:
        details = ", ".join(filter(None, [self.serial and f"id {self.serial}", self.place]))
        return f"{self.name} ({details})" if details else self.name

    def is_like(self, other: Identity) -> bool:
        return (self.model, self.serial) == (other.model, other.serial)


def usb_identities(devices: Sequence[tuple[str, str, str, str]], shared: Collection[str] = ()) -> list[Identity]:
    """From the name, model, serial number and socket of each device that is plugged in; the last two may be empty."""
    counts = Counter((model, serial) for _, model, serial, _ in devices)
    identities = []
    for name, model, serial, socket in devices:
        # A number that many have is worth nothing where the socket can be had instead.
        common = serial in shared or (bool(socket) and bool(_COMMON_SERIAL.fullmatch(serial)))
        unique = counts[model, serial] == 1 and not common
        place = socket and f"USB socket {socket}"
        identities.append(Identity(name, model, serial, place, unique, shareable=not (serial or socket)))
    return identities


class Claim:
    """Which device is this bed's. A ward has its own kind, which shares that among its processes."""

    alone = True  # no other bed is known of
    _held: Identity | None = None

    @property
    def held(self) -> Identity | None:
        return self._held

    @property
    def others(self) -> list[Identity]:
        """The devices of the other beds, as they first were."""
        return []

    def hold(self, device: Identity) -> None:
        """Call this when a device has been opened. The first stays the bed's."""
        if self.held is None:
            self._keep(device)

    def choose(self, present: Sequence[Identity], named: Callable[[], Identity]) -> Identity:
        """The device to open: the one that the user has `named`, and ever after that same one among those `present`."""
        held, others = self.held, self.others
        if held is None:
            device = named()
            for other in others:
                meant = device.shareable and other.name == device.name
                if not meant and _recognise(other, present, others) == [device]:
                    raise InputError(f"{device} is the device of another bed, which knew it as {other.name}")
            return device
        if held.unique and not _is_unique(held, present, others):  # for good: its double may be the one that stays
            self._keep(held := replace(held, unique=False))
        if found := _recognise(held, present, others):
            return found[0]
        if not (held.unique or held.place):
            raise InputError(f"{held} cannot be told from another device like it; check the cables, and restart")
        if strangers := [one for one in present if one.name == held.name or one.is_like(held)]:
            raise InputError(
                f"waiting for {held}; {strangers[0]} may be another patient's. Reconnect the first as it was,"
                " or restart to change devices"
            )
        raise InputError(f"{held} is not there; reconnect it")

    def _keep(self, device: Identity) -> None:
        self._held = device


def _is_unique(device: Identity, present: Sequence[Identity], claimed: Sequence[Identity]) -> bool:
    doubles = [one for one in claimed if one.name != device.name or not one.unique]
    doubles += [one for one in present if not one.unique]
    return device.unique and not any(map(device.is_like, doubles))


def _recognise(device: Identity, present: Sequence[Identity], claimed: Sequence[Identity]) -> list[Identity]:
    """By its serial number if that is its own, else by its place as well. Without either, only by its name."""
    found = [one for one in present if one.is_like(device)]
    if _is_unique(device, present, claimed):
        return [one for one in found if device.serial or one.name == device.name]
    found = [one for one in found if device.place and one.place == device.place]
    return found if len(found) < 2 else [one for one in found if one.name == device.name]  # the ports of one adapter
