"""Signal-processing nodes, one algorithm a file. They do no I/O."""
