"""The text exports of programs that we know. To add one, write a subclass of `maker.Maker` and list it here."""

from __future__ import annotations

import re
from collections.abc import Sequence

from streamfecg.formats.text.makers.biopac import Biopac
from streamfecg.formats.text.makers.labchart import LabChart
from streamfecg.formats.text.makers.maker import PADDING, Maker
from streamfecg.formats.text.makers.openbci import BrainFlow, OpenBci
from streamfecg.formats.text.makers.opensignals import OpenSignals

_MAKERS = (OpenBci, OpenSignals, Biopac, LabChart, BrainFlow)
_SIGNATURE_LINES = 40


def recognise(top: Sequence[str]) -> type[Maker]:
    """The maker of a file that begins with these lines."""
    lines = [line.strip(PADDING) for line in top[:_SIGNATURE_LINES]]
    return next((maker for maker in _MAKERS if any(re.match(maker.signature, line, re.I) for line in lines)), Maker)
