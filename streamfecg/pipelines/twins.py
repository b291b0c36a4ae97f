"""Makes a pipeline follow twins: the detector and the rates take both, and what reads one fetus is run for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

from streamfecg.events import Beat, Heart, Measure, Notice, Rate
from streamfecg.graph import OPTIONAL_EVENTS, Event, Node, Stream, Wiring

NAMES: dict[Heart, str] = {"fetal": "Twin 1", "fetal2": "Twin 2"}
COUNTING = ("fetal", "rate")  # the node types with the setting `fetuses`
_OF_ONE_FETUS = ("ctg", "alarms", "hrv")
_SECOND_OUTPUT = {"beats": "beats2", "tracking": "tracking2"}  # of the detector


class EachTwin(Node):
    """Runs a node that knows of one fetus once for each twin, and says in `heart` whose each result is.

    The input `beats2` is the second twin's `beats`. A notice about a lead concerns both, and is given once.
    """

    def __init__(self, node: Node) -> None:
        self.inputs = {**node.inputs, "beats2": OPTIONAL_EVENTS}  # type: ignore[misc]
        self.outputs = node.outputs  # type: ignore[misc]
        self.settings = node.settings
        self._nodes = dict(zip(NAMES, (node, deepcopy(node)), strict=True))

    def setup(self) -> dict[str, Stream]:
        for node in self._nodes.values():
            node.setup()
        return {}

    def process(self, beats2: Sequence[Beat] = (), **blocks: Any) -> dict[str, Any]:
        if beats2:
            blocks["beats"] = [*blocks["beats"], *beats2]
        outputs = {}
        ports = [port for port, block in blocks.items() if self.inputs[port].kind == "events" and block]
        for heart, node in self._nodes.items():
            outputs[heart] = node.process(**blocks | {port: _seen_by(heart, blocks[port]) for port in ports})
        return _merged(outputs)

    def quiet_until_s(self) -> float:
        return min([node.quiet_until_s() for node in self._nodes.values()])

    def flush(self) -> dict[str, Any]:
        return _merged({heart: node.flush() for heart, node in self._nodes.items()})


def follows_two(table: Mapping[str, Any]) -> bool:
    """Whether a node's table is set for twins."""
    if table["type"] == "recorded-rate":
        return "fetal2" in table.get("inputs", {})
    return table["type"] in COUNTING and table.get("fetuses") == 2


def for_twins(nodes: Mapping[str, Mapping[str, Any]], wirings: Mapping[str, Wiring]) -> dict[str, Wiring]:
    """`wirings` with the second twin connected. `nodes` are the tables that they were made from."""
    seconds = {
        f"{name}.{first}": f"{name}.{second}"
        for name, table in nodes.items()
        if table["type"] == "fetal"
        for first, second in _SECOND_OUTPUT.items()
    }

    def second(wiring: Wiring, port: str) -> list[str]:
        """A node between the detector and `port`, such as a classifier, handles the first twin alone."""
        return [source for choice in wiring.sources.get(port, ()) if (source := upstream(choice))]

    def upstream(source: str) -> str | None:
        name, _, port = source.partition(".")
        if source in seconds or name not in wirings or name in visited:
            return seconds.get(source)
        visited.add(name)
        return next(iter(second(wirings[name], port)), None)

    changed = dict(wirings)
    for name, wiring in wirings.items():
        visited: set[str] = set()
        if nodes[name]["type"] == "rate":
            added = {"fetal2": second(wiring, "fetal"), "tracking2": second(wiring, "tracking")}
            changed[name] = replace(wiring, sources={**added, **wiring.sources})
        elif nodes[name]["type"] in _OF_ONE_FETUS:
            beats2 = second(wiring, "beats")
            if beats2 or "rates" in wiring.sources:  # else it reads the mother's beats
                sources = {**wiring.sources, "beats2": beats2}
                changed[name] = replace(wiring, node=EachTwin(wiring.node), sources=sources)
    return changed


def named(event: Event) -> Event:
    """A notice about one twin says which in its text too, for whoever shows nothing else."""
    if isinstance(event, Notice) and event.heart in NAMES and event.text:
        return replace(event, text=f"{NAMES[event.heart]}: {event.text}")
    return event


def _seen_by(heart: Heart, events: Sequence[Event]) -> list[Event]:
    """The events as they would be if this twin were the only fetus."""
    seen: list[Event] = []
    for event in events:
        if isinstance(event, Rate):
            seen.append(_second_rate(event) if heart == "fetal2" else event)
            continue
        # A measure with no heart, such as a QT interval, comes from a node that sees only the first twin.
        about = getattr(event, "heart", None) or ("fetal" if isinstance(event, Measure) else None)
        if about in NAMES and about != heart:
            continue
        if about == "fetal2" and isinstance(event, Beat):
            event = replace(event, heart="fetal")
        seen.append(event)
    return seen


def _second_rate(rate: Rate) -> Rate:
    shown = rate.fhr2_bpm, rate.mhr_bpm, rate.quality2, rate.state2 or "acquiring"
    return Rate(rate.time_s, rate.emitted_s, *shown, rate.maternal_quality, rate.activity)


def _merged(outputs: Mapping[Heart, Mapping[str, Sequence[Event]]]) -> dict[str, Any]:
    merged: dict[str, list[Event]] = {}
    for heart, ports in outputs.items():
        for port, events in ports.items():
            both = merged.setdefault(port, [])  # even if empty, or the order of the ports would depend on the block
            for event in events:
                if isinstance(event, Measure) or (isinstance(event, Notice) and event.lead is None):
                    both.append(replace(event, heart=heart))
                elif heart == "fetal":
                    both.append(event)
            if events:
                both.sort(key=lambda event: event.emitted_s)
    return merged
