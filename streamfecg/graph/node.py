"""The contract that every node keeps."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .stream import Stream


class GraphError(ValueError):
    """A graph or a node cannot be built as described."""


@dataclass(frozen=True)
class Port:
    kind: str
    required: bool = True


NEVER = math.inf

SIGNAL = Port("signal")  # a C-contiguous float64 array, (samples, channels)
EVENTS = Port("events")  # a list of Event
CLOCK = Port("clock")  # the input time of the newest sample; every event emitted up to then has been delivered
OPTIONAL_SIGNAL = Port("signal", required=False)  # None when not connected
OPTIONAL_EVENTS = Port("events", required=False)  # empty when not connected


@dataclass(frozen=True)
class NoSettings:
    pass


class Node:
    """A causal step with bounded state, whose output does not depend on how its input is cut into blocks.

    A subclass names its ports, declares its `Settings`, and implements `setup` and `process`. Both take
    ports as keyword arguments. A node neither changes nor keeps the arrays that it is given.
    """

    inputs: ClassVar[dict[str, Port]] = {}
    outputs: ClassVar[dict[str, Port]] = {}
    Settings: ClassVar[Any] = NoSettings
    settings: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "process" in vars(cls) and "quiet_until_s" not in vars(cls):  # its parent's word no longer holds
            cls.quiet_until_s = Node.quiet_until_s  # type: ignore[method-assign]

    def __init__(self, **settings: Any) -> None:
        fields = {field.name: field for field in dataclasses.fields(self.Settings)}
        for name, value in settings.items():
            if name not in fields:
                raise GraphError(f"unknown setting {name!r}; the settings are: {', '.join(fields) or 'none'}")
            settings[name] = _like_default(name, value, fields[name].default)
        self.settings = self.Settings(**settings)

    def setup(self, *args: Any, **streams: Any) -> dict[str, Stream]:
        """Takes the Stream of each signal input, resets the state, and describes each signal output.

        Raises ValueError for inputs or settings that the node cannot work with.
        """
        return {}

    def process(self, *args: Any, **blocks: Any) -> dict[str, Any]:
        """Takes the next block of each input, all signals of one length, and returns what is new by port."""
        raise NotImplementedError

    def quiet_until_s(self) -> float:
        """An input time before which it will emit no event, whatever comes: `NEVER` if it only makes signals.

        The graph may then save its input up. With 0 it is given every block at once.
        """
        return 0.0

    def flush(self) -> dict[str, Any]:
        """The input has ended: returns whatever was held back."""
        return {}

    def run(self, fs: float, **data: Any) -> dict[str, Any]:
        """Runs the node alone over whole arrays and lists of events, and returns each output whole."""
        if unknown := set(data) - set(self.inputs):
            raise GraphError(f"unknown input {min(unknown)!r}; the inputs are: {', '.join(self.inputs)}")
        streams: dict[str, Stream | None] = {}
        for name, port in self.inputs.items():
            if name not in data:
                if port.required:
                    raise GraphError(f"the input {name!r} is missing")
                data[name] = [] if port.kind == "events" else None
            if port.kind == "signal" and data[name] is None:
                streams[name] = None
            elif port.kind == "signal":
                array = np.array(data[name], dtype=np.float64, order="C")
                data[name] = array[:, None] if array.ndim == 1 else array
                streams[name] = Stream.numbered(fs, data[name].shape[1])
        if len({len(data[name]) for name, stream in streams.items() if stream}) > 1:
            raise GraphError("the signal inputs differ in length")
        described = self.setup(**streams)
        parts = [_copied(self.process(**data)), self.flush()]
        whole: dict[str, Any] = {}
        for name, port in self.outputs.items():
            pieces = [part[name] for part in parts if name in part]
            if port.kind == "events":
                whole[name] = [event for piece in pieces for event in piece]
            elif name in described:
                whole[name] = np.concatenate([np.empty((0, described[name].width)), *pieces])
        return whole


def _copied(outputs: dict[str, Any]) -> dict[str, Any]:
    """A node may reuse its output arrays on the next call."""
    return {name: value.copy() for name, value in outputs.items()}


def _like_default(name: str, value: Any, default: Any) -> Any:
    """The value, in the type of the setting's default, so that kernels see one signature."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(default, float) and type(value) is int:
        value = float(value)
    if isinstance(value, list):
        value = tuple(value)
    if isinstance(default, bool | int | float | str | tuple) and type(value) is not type(default):
        raise GraphError(f"the setting {name!r} takes a value like {default!r}, not {value!r}")
    if isinstance(value, float) and not math.isfinite(value):
        raise GraphError(f"the setting {name!r} must be finite, not {value!r}")
    return value
