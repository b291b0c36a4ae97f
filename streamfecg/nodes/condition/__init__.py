"""From raw leads to two clean bands at 250 Hz."""

from streamfecg.nodes.condition.node import Condition

__all__ = ["Condition"]
