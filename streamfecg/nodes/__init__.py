"""Signal processing. A new node goes in the folder of its kind, with a line in pipelines/registry.py. No I/O."""
