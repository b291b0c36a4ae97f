"""The sparse detector and canceller of the mother's heart."""

from streamfecg.nodes.sparse.maternal.node import MaternalDetector

__all__ = ["MaternalDetector"]
