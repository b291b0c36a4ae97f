"""Keeping a live run on disk, exporting it, and looking through it. `formats` reads it back like any other file.

`recorder` writes a run, `folder` knows where its files are, and `edf_export` turns it into EDF+. `review` opens a
recording or a folder of results, with `finding`, `stored_results` and `stored_ecg`.
"""
