"""The shape of each heart's complex."""

from streamfecg.clinical.morphology.node import Morphology

__all__ = ["Morphology"]
