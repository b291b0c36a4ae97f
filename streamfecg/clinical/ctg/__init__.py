"""Reading the fetal rate as a CTG."""

from streamfecg.clinical.ctg.node import Ctg

__all__ = ["Ctg"]
