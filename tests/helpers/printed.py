"""Reads a PDF as a person or a ruler would."""

import shutil
import subprocess

import matplotlib.image
import numpy as np
import pytest

needs_poppler = pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs poppler-utils to read the PDF")


def pages(path):
    text = subprocess.run(["pdftotext", "-layout", path, "-"], capture_output=True, check=True).stdout.decode()
    return [" ".join(page.split()) for page in text.split("\f")[:-1]]


def inked(path, color):
    """Where the second page has this colour, at 100 pixels a centimetre."""
    picture = path.with_suffix(".ppm")
    if not picture.exists():
        subprocess.run(["pdftoppm", "-r", "254", "-f", "2", "-singlefile", path, path.with_suffix("")], check=True)
    planes = zip(matplotlib.image.imread(picture).T, bytes.fromhex(color[1:]), strict=True)
    return np.logical_and.reduce([(plane > level - 50) & (plane < level + 50) for plane, level in planes]).T
