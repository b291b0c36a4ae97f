"""A block dataflow graph: streams, rings, the node contract and the scheduler.

It knows nothing of ECG, and imports nothing from the rest of the package.
"""

from .node import CLOCK, EVENTS, NEVER, OPTIONAL_EVENTS, OPTIONAL_SIGNAL, SIGNAL, GraphError, Node
from .ring import Ring
from .scheduler import Graph
from .stream import Array, Event, Stream
from .wiring import Wiring

__all__ = [
    "CLOCK",
    "EVENTS",
    "NEVER",
    "OPTIONAL_EVENTS",
    "OPTIONAL_SIGNAL",
    "SIGNAL",
    "Array",
    "Event",
    "Graph",
    "GraphError",
    "Node",
    "Ring",
    "Stream",
    "Wiring",
]
