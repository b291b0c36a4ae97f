"""The node types that a pipeline file can name."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from streamfecg.errors import InputError
from streamfecg.graph import Node

BUILT_IN = {
    "condition": "nodes.condition:Condition",
    "maternal": "nodes.sparse.maternal:MaternalDetector",
    "fetal": "nodes.sparse.fetal:FetalDetector",
    "volterra": "nodes.adaptive.volterra:VolterraPredictor",
    "volterra-canceller": "nodes.adaptive.volterra:VolterraCanceller",
    "anc": "nodes.adaptive.anc:AncBank",
    "nga": "nodes.separation.nga:Nga",
    "kf-nga": "nodes.separation.nga:KfNga",
    "jade": "nodes.separation.jade:Jade",
    "infomax": "nodes.separation.infomax:Infomax",
    "fastica": "nodes.separation.fastica:FastIca",
    "damuse": "nodes.separation.damuse:Damuse",
    "beat-classifier": "nodes.classifier:BeatClassifier",
    "uterus": "clinical.uterus:Uterus",
    "fetal-lead": "nodes.fetal_lead:FetalLead",
    "rate": "clinical.rate:HeartRates",
    "recorded-rate": "clinical.ctg:RecordedRates",
    "ctg": "clinical.ctg:Ctg",
    "alarms": "clinical.alarms:Alarms",
    "morphology": "clinical.morphology:Morphology",
    "thoracic-residual": "clinical.morphology.thoracic:ThoracicResidual",
    "hrv": "clinical.hrv:Hrv",
    "qt": "clinical.qt:QtIntervals",
}


def node_class(name: str, folder: Path | None = None) -> type[Node]:
    """A built-in type, "package.module:Class", or "file.py:Class" with the file relative to `folder`."""
    target = f"streamfecg.{BUILT_IN[name]}" if name in BUILT_IN else name
    where, _, class_name = target.rpartition(":")
    if not where:
        raise InputError(f"unknown type {name!r}; use 'file.py:Class' or one of: {', '.join(BUILT_IN)}")
    try:
        module = _import_file(Path(folder or ".", where)) if where.endswith(".py") else importlib.import_module(where)
    except (ImportError, OSError, SyntaxError) as error:
        raise InputError(f"cannot load {where}: {error}") from error
    found = getattr(module, class_name, None)
    if not (isinstance(found, type) and issubclass(found, Node)):
        raise InputError(f"{where} has no Node subclass named {class_name!r}")
    return found


def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"streamfecg_user_{path.stem}", path)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module  # dataclasses look their module up
    spec.loader.exec_module(module)
    return module
