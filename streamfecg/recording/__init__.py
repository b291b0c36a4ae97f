"""Keeping a live run on disk, and exporting it."""
