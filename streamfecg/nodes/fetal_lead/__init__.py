"""One fetal lead, the best running combination of the abdominal ones."""

from .node import FetalLead

__all__ = ["FetalLead"]
