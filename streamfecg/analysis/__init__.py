"""Analysing files into folders of results."""
