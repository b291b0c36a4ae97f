"""Analysing files into folders of results: one file, a batch, and the writer of the result files."""
