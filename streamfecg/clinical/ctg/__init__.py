"""Reading the fetal rate as a CTG."""

from streamfecg.clinical.ctg.node import Ctg
from streamfecg.clinical.ctg.recorded import RecordedRates

__all__ = ["Ctg", "RecordedRates"]
