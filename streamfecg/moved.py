"""Keeps the module paths of earlier releases working: each is another name for the module that it became."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"streamfecg.{old}": f"streamfecg.{new}"
    for old, new in {
        "dashboard.report": "report",
        "nodes.amuse": "nodes.separation.amuse",
        "nodes.anc": "nodes.adaptive.anc",
        "nodes.damuse": "nodes.separation.damuse",
        "nodes.fastica": "nodes.separation.fastica",
        "nodes.gibbs": "nodes.sparse.gibbs",
        "nodes.infomax": "nodes.separation.infomax",
        "nodes.jade": "nodes.separation.jade",
        "nodes.nga": "nodes.separation.nga",
        "nodes.volterra": "nodes.adaptive.volterra",
    }.items()
}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
