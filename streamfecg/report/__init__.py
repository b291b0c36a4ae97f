"""The printed report."""

from streamfecg.report.document import Report

__all__ = ["Report"]
