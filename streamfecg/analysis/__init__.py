"""Analysing whole recordings: one file or a batch into folders of results, or one call from a notebook."""
