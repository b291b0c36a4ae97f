"""Reads pipeline files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from streamfecg.errors import InputError
from streamfecg.graph import Wiring
from streamfecg.pipelines import twins
from streamfecg.pipelines.registry import BUILT_IN, node_class
from streamfecg.toml_files import FLAG, TABLE, TEXT, check_table, read_toml

FORMAT = 1
MAX_NODES = 100
_FOLDER = Path(__file__).parent
_KEYS = {"description": TEXT, "extends": TEXT, "nodes": TABLE, "waves": TABLE}
_NODE_KEYS = {"type": TEXT, "inputs": TABLE, "silent": FLAG}  # any other key is a setting, which the node checks


@dataclass(frozen=True)
class Pipeline:
    """A pipeline file, merged with those that it extends."""

    name: str
    description: str
    nodes: dict[str, dict[str, Any]]  # name -> its table: type, inputs, silent and the settings
    waves: dict[str, str]  # trace name -> "node.port"

    @property
    def fetuses(self) -> int:
        return 2 if any(map(twins.follows_two, self.nodes.values())) else 1

    def with_fetuses(self, fetuses: int) -> Pipeline:
        if isinstance(fetuses, bool) or fetuses not in (1, 2):
            raise InputError(f"fetuses must be 1 or 2, not {fetuses!r}")
        if fetuses == self.fetuses == 1:
            return self
        if lacking := set(twins.COUNTING) - {table["type"] for table in self.nodes.values()}:
            raise InputError(f"pipeline {self.name}: twins need a node of the type {min(lacking)!r}, and it has none")
        nodes = {
            name: table | {"fetuses": int(fetuses)} if table["type"] in twins.COUNTING else table
            for name, table in self.nodes.items()
        }
        return replace(self, nodes=nodes)

    def wirings(self) -> dict[str, Wiring]:
        """Fresh nodes, ready to be joined in a graph."""
        wirings = self.single_wirings()
        return twins.for_twins(self.nodes, wirings) if self.fetuses == 2 else wirings

    def single_wirings(self) -> dict[str, Wiring]:
        """The nodes just as the file joins them, with nothing added for twins."""
        wirings = {}
        for name, table in self.nodes.items():
            try:
                wirings[name] = _wiring(**table)
            except ValueError as error:
                raise InputError(f"pipeline {self.name}: node {name!r}: {error}") from error
        return wirings


def names() -> list[str]:
    """The pipelines that ship with the package, the default first."""
    stems = (path.stem for path in _FOLDER.glob("*.toml") if not path.stem.startswith("_"))
    return sorted(stems, key=lambda stem: (stem != "default", stem))


def load(pipeline: str | Path, settings: Mapping[str, Any] | None = None, fetuses: int | None = None) -> Pipeline:
    """A shipped pipeline by name, or a file. `settings` maps "node.setting" to a value that overrides it.

    Without `fetuses`, it follows twins if any of its nodes is set to.
    """
    loaded = _read(_locate(str(pipeline), Path()), ())
    loaded.waves.update(
        {name: str(first[0] if isinstance(first, list) else first) for name, first in loaded.waves.items()}
    )
    for key, value in (settings or {}).items():
        node, _, setting = key.partition(".")
        if node not in loaded.nodes or not setting:
            raise InputError(f"cannot set {key!r}: write NODE.SETTING, with one of: {', '.join(loaded.nodes)}")
        loaded.nodes[node][setting] = value
    _settle_parts(loaded)
    if not loaded.waves and not any(map(_has_an_effect, loaded.nodes.values())):
        cause = "none of its nodes gives out events, and it has no waves" if loaded.nodes else "it has no nodes"
        raise InputError(
            f"{pipeline}: the pipeline can produce nothing, because {cause}; to build on the usual one, "
            'begin the file with extends = "default"'
        )
    if fetuses is None and not any(table["type"] == "rate" for table in loaded.nodes.values()):
        return loaded
    return loaded.with_fetuses(loaded.fetuses if fetuses is None else fetuses)


def _has_an_effect(table: dict[str, Any]) -> bool:
    """A user's own node may do anything, such as write a file."""
    if not isinstance(table["type"], str) or table["type"] not in BUILT_IN:
        return True
    ports = node_class(table["type"]).outputs.values()
    return table.get("silent") is not True and any(port.kind == "events" for port in ports)


def _locate(name: str, folder: Path) -> Path:
    if name in names() or name == "_bedside":
        return _FOLDER / f"{name}.toml"
    if not (folder / name).is_file():
        raise InputError(f"there is no pipeline {name!r}; give a TOML file or one of: {', '.join(names())}")
    return (folder / name).resolve()


def _read(path: Path, extended_by: tuple[Path, ...]) -> Pipeline:
    if path in extended_by:
        raise InputError(f"{path}: the pipeline extends itself")
    document = read_toml(path, "pipeline file", FORMAT, _KEYS)
    base = Pipeline("", "", {}, {})
    if "extends" in document:
        base = _read(_locate(document["extends"], path.parent), (*extended_by, path))
    nodes, inherited = base.nodes, base.waves
    _drop_parts(nodes, inherited, document.get("nodes", {}))
    for name, table in document.get("nodes", {}).items():
        if table is False:
            if nodes.pop(name, None) is None:
                raise InputError(f"{path}: there is no node {name!r} to remove")
        elif not isinstance(table, dict) or not isinstance(table.get("inputs", {}), dict) or "." in name:
            raise InputError(f"{path}: node {name!r} must be a table, with a table of inputs and no dot in its name")
        elif isinstance(table.get("type"), str):
            file, colon, class_name = table["type"].rpartition(":")
            nodes[name] = (
                {**table, "type": f"{path.parent / file}{colon}{class_name}"} if file.endswith(".py") else table
            )
        elif name in nodes and "type" not in table:
            nodes[name] |= {**table, "inputs": nodes[name].get("inputs", {}) | table.get("inputs", {})}
        else:
            raise InputError(f'{path}: node {name!r} needs a type, such as type = "anc"')
    if len(nodes) > MAX_NODES:
        raise InputError(f"{path}: {len(nodes)} nodes; the limit is {MAX_NODES}")
    waves = {name: source for name, source in (inherited | document.get("waves", {})).items() if source}
    return Pipeline(path.stem, document.get("description", ""), nodes, waves)


def _drop_parts(nodes: dict[str, dict[str, Any]], waves: dict[str, Any], changes: dict[str, Any]) -> None:
    """What is `part_of` a node goes when a later file removes that node or gives it another type.

    So a file that was written for a smaller graph goes on working when the one that it extends grows.
    """
    gone = {
        name
        for name, table in changes.items()
        if name in nodes
        and (
            table is False
            or (isinstance(table, dict) and table.get("type", nodes[name]["type"]) != nodes[name]["type"])
        )
    }
    parts = {name for name, table in nodes.items() if str(table.get("part_of")) in gone}
    for name in parts - gone:
        del nodes[name]
    for sources in (waves, *(table.get("inputs", {}) for table in nodes.values())):
        for key, value in sources.items():
            choices = value if isinstance(value, list) else [value]
            if any(str(choice).partition(".")[0] in parts for choice in choices):
                sources[key] = [choice for choice in choices if str(choice).partition(".")[0] not in parts]


def _settle_parts(pipeline: Pipeline) -> None:
    """A part takes the settings that it `shares` from the node that it is `part_of`, unless it has its own."""
    for name, table in pipeline.nodes.items():
        whole, shared = pipeline.nodes.get(str(table.pop("part_of", None)), {}), table.pop("shares", [])
        if not (isinstance(shared, list) and all(isinstance(setting, str) for setting in shared)):
            raise InputError(f'pipeline {pipeline.name}: node {name!r}: shares must be a list, such as ["delay_s"]')
        table |= {setting: whole[setting] for setting in shared if setting in whole and setting not in table}


def _wiring(type: str, inputs: dict[str, Any] | None = None, silent: bool = False, **settings: Any) -> Wiring:
    inputs = inputs or {}
    check_table({"type": type, "inputs": inputs, "silent": silent}, _NODE_KEYS)
    sources = {port: value if isinstance(value, list) else [value] for port, value in inputs.items()}
    for port, choices in sources.items():
        if not all(isinstance(choice, str) for choice in choices):
            raise InputError(f'the input {port!r} must be "node.port", or a list of those')
    return Wiring(node_class(type)(**settings), sources, silent)
