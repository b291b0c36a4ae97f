"""The sparse detector of the fetal heart."""

from streamfecg.nodes.sparse.fetal.node import FetalDetector

__all__ = ["FetalDetector"]
