"""Describes what the installed streamfecg makes public. At a release, keep the description for the tests:

python tests/helpers/public_surface.py > tests/released/VERSION/surface.json
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
from importlib import import_module

from live_rigs import engine, receive_until

from streamfecg import Subscriber
from streamfecg.cli import COMMANDS
from streamfecg.pipelines import loader
from streamfecg.pipelines.registry import BUILT_IN, node_class

# The names of docs/python-api.md, "What is public", by the path under which they were first released.
NAMES = {
    "": "Beat InputError Measure Monitor Monitor.push Monitor.flush Monitor.time_s Notice Rate Template Wave "
    "Subscriber Subscriber.receive Subscriber.close Subscriber.__enter__ Subscriber.__iter__ "
    "Subscriber.ask_history analyze Analysis.beat_times Analysis.to_pandas Analysis.plot Analysis.save",
    ".events": "Beat Measure Notice Rate Template Wave",
    ".graph": "Node Node.setup Node.process Node.flush Node.run Stream Stream.width Stream.delayed Stream.ready_s "
    "Node.quiet_until_s Event GraphError SIGNAL OPTIONAL_SIGNAL EVENTS OPTIONAL_EVENTS CLOCK",
    ".nodes.amuse": "amuse damuse",
    ".nodes.classifier": "Weights Weights.save Weights.load beat_features train",
    ".nodes.gibbs": "learn",
    ".nodes.jade": "jade",
    ".nodes.volterra": "PRESETS aic",
    ".clinical.hrv": "variability",
    ".formats.leads": "open_leads",
    ".formats.labels": "read_beats",
    ".scoring": "score match",
    ".sources.simulator": "Episode Simulation Simulator Simulator.read simulate",
    ".dashboard.report": "Report Report.add Report.write",
    ".report": "Report",
    ".nodes.sparse.gibbs": "learn",
}


def parameters(thing):
    """As in a signature, without the annotations. A constant has none, and a table of constants has its keys."""
    if isinstance(thing, dict):
        return list(thing)
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return []
    words = []
    for each in inspect.signature(thing).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        words.append(str(each.replace(annotation=each.empty)))
    return words


def ports(declared):
    return {name: port.kind + ("" if port.required else "?") for name, port in declared.items()}


def node(type_name):
    found = node_class(type_name)
    return {
        "class": f"streamfecg.{BUILT_IN[type_name]}",
        "inputs": ports(found.inputs),
        "outputs": ports(found.outputs),
        "settings": dataclasses.asdict(found().settings),
    }


def pipeline(name):
    loaded = loader.load(name)
    return {"nodes": list(loaded.nodes), "waves": list(loaded.waves)}


def options(command):
    """For each option, and each argument by its place: how many values it takes, and whether it must be given."""
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"streamfecg.cli.{command}").configure(parser)
    places = iter(range(len(parser._actions)))
    return {
        name: ["1" if action.nargs is None else str(action.nargs), action.required]
        for action in parser._actions
        for name in action.option_strings or [str(next(places))]
    }


def messages():
    """The fields of each kind of message in a real run, each with the types that it had."""
    arguments = ["run", "sim", "--duration", "70", "--speed", "1000", "--wait-for-subscriber", "--quiet"]
    with engine(*arguments) as child, Subscriber(child.endpoint, stale_s=300) as subscriber:
        received = receive_until(subscriber, kind="status", state="ended")
    kinds = {}
    for message in received:
        if "seq" in message:  # not one of the subscriber's own reports
            kind = message["kind"]
            if kind == "event":
                kind = f"measure {message['name']}" if message["category"] == "measure" else "notice"
            fields = message | {f"values.{key}": None for key in message.get("values", ())}
            for name, value in fields.items():
                types = kinds.setdefault(kind, {}).setdefault(name, set())
                types |= set() if value is None else {type(value).__name__}
    return {kind: {name: " ".join(sorted(types)) for name, types in fields.items()} for kind, fields in kinds.items()}


if __name__ == "__main__":
    paths = [f"streamfecg{module}:{name}" for module, names in NAMES.items() for name in names.split()]
    surface = {
        "names": {path: parameters(pkgutil.resolve_name(path)) for path in paths},
        "nodes": {name: node(name) for name in BUILT_IN},
        "pipelines": {name: pipeline(name) for name in loader.names()},
        "commands": {name: options(name) for name in COMMANDS},
        "messages": messages(),
    }
    sections = (
        f'"{title}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        for title, entries in surface.items()
    )
    print("{\n" + "\n},\n".join(sections) + "\n}\n}")
