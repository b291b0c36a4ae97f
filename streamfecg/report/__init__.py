"""The PDF report, made from events alone.

`contents` gathers them, `document` orders the pages of a recording and `stay` those of a stay, and the rest draw.
"""

from streamfecg.report.document import Report

__all__ = ["Report"]
