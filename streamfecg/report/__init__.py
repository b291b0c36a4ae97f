"""The PDF report, made from events alone. `contents` gathers them, `document` orders the pages, and the rest draw."""

from streamfecg.report.document import Report

__all__ = ["Report"]
