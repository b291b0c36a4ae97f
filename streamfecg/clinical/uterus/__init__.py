"""Uterine activity and contractions, from the abdominal leads or from a tocometer."""

from streamfecg.clinical.uterus.node import Uterus

__all__ = ["Uterus"]
