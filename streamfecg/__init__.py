"""Real-time fetal ECG from abdominal electrodes. The public names are listed in docs/python-api.md.

Data goes one way: from `formats` (files) or `sources` (live), through a `pipelines` graph of `nodes` and `clinical`
nodes, to `analysis`, `report`, `recording` or `wire`. `live` and `cli` join them. Each folder says what belongs in it.
"""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamfecg.moved import MovedModules

if TYPE_CHECKING:  # for editors and type checkers
    from streamfecg.analysis.notebook import Analysis, analyze
    from streamfecg.errors import InputError
    from streamfecg.events import Beat, Measure, Notice, Rate, Template, Wave
    from streamfecg.pipelines.monitor import Monitor
    from streamfecg.wire.subscriber import Subscriber

__version__ = "0.2.0"
__all__ = [
    "Analysis",
    "Beat",
    "InputError",
    "Measure",
    "Monitor",
    "Notice",
    "Rate",
    "Subscriber",
    "Template",
    "Wave",
    "analyze",
]

# Imported on first use, so that `streamfecg --help` does not wait for numpy and numba.
_HOMES = {
    "analyze": "analysis.notebook",
    "Analysis": "analysis.notebook",
    "Monitor": "pipelines.monitor",
    "Subscriber": "wire.subscriber",
    "InputError": "errors",
    **dict.fromkeys(["Beat", "Rate", "Notice", "Measure", "Template", "Wave"], "events"),
}

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamfecg' has no attribute {name!r}")
    return getattr(import_module(f"streamfecg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
