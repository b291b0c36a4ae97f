"""Keeping a live run on disk, and exporting it. `formats` reads it back like any other file.

`recorder` writes a run, `folder` knows where its files are, and `edf_export` turns it into EDF+.
"""
