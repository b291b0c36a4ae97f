"""The parts from which `validation` describes each message. A check returns its value, or raises ValueError."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Check = Callable[[Any], Any]

LARGEST = 1e15  # sums and products of such numbers stay finite
MAX_TEXT = 4096  # characters
MAX_ENTRIES = 4096  # of a list or a map that is described
MAX_DEPTH = 32  # of a field that is not
_PLAIN = {type(None), bool, int, float, str, bytes, np.ndarray}


def _refusal(value: Any, expected: str) -> ValueError:
    return ValueError(f"this {type(value).__name__} is not {expected}")


def text(value: Any) -> str:
    """A long one is cut, since a long error text must not cost the alarm that carries it."""
    if type(value) is not str:
        raise _refusal(value, "text")
    return value[:MAX_TEXT]


def flag(value: Any) -> bool:
    if type(value) is not bool:
        raise _refusal(value, "true or false")
    return value


def count(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 2**63:
        raise _refusal(value, "a count")
    return value


def within(least: float, most: float) -> Check:
    def check(value: Any) -> float:
        if not (isinstance(value, (int, float)) and least <= value <= most):
            raise _refusal(value, f"a number from {least} to {most}")
        return value

    return check


number = within(-LARGEST, LARGEST)


def figure(value: Any) -> float | None:
    """A number that may be unknown. NaN and infinity become None, like nil."""
    return None if value is None or (type(value) is float and not math.isfinite(value)) else number(value)


def table(value: Any) -> np.ndarray:
    if type(value) is not np.ndarray or value.ndim != 2 or value.shape[1] > MAX_ENTRIES:
        raise _refusal(value, "an array of samples by leads")
    return value


def anything(value: Any, depth: int = 0) -> Any:
    """What is not described stays as it is, but for msgpack's extension types, which become None."""
    if type(value) in _PLAIN:
        return value
    if depth >= MAX_DEPTH:
        raise ValueError("it is nested too deeply")
    if type(value) is list:
        return [anything(item, depth + 1) for item in value]
    if type(value) is dict:
        return {key: anything(item, depth + 1) for key, item in value.items()}
    return None


def nil_or(check: Check) -> Check:
    return lambda value: None if value is None else check(value)


def or_else(check: Check, default: Any = None) -> Check:
    def lenient(value: Any) -> Any:
        try:
            return check(value)
        except ValueError:
            return default

    return lenient


def list_of(check: Check) -> Check:
    def check_all(value: Any) -> list[Any]:
        if type(value) is not list or len(value) > MAX_ENTRIES:
            raise _refusal(value, f"a list of at most {MAX_ENTRIES}")
        return [check(item) for item in value]

    return check_all


def map_of(check: Check) -> Check:
    """A map whose keys are the sender's own, such as the names of leads."""

    def check_all(value: Any) -> dict[str, Any]:
        if type(value) is not dict or len(value) > MAX_ENTRIES:
            raise _refusal(value, f"a map of at most {MAX_ENTRIES}")
        return {text(key): check(item) for key, item in value.items()}

    return check_all


def record(required: dict[str, Check], optional: dict[str, Check]) -> Check:
    """A map of named fields. It may have others too, because later releases add some."""
    checks = optional | required

    def check_all(value: Any) -> dict[str, Any]:
        if type(value) is not dict or not required.keys() <= value.keys():
            raise _refusal(value, f"a map with {', '.join(required) or 'fields'}")
        checked = {}
        for name, field in value.items():
            if type(name) is not str:
                raise _refusal(name, "the name of a field")
            try:
                checked[name] = checks.get(name, anything)(field)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        return checked

    return check_all
