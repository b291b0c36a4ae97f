"""Reading files. `opening` picks the reader; `leads` and `labels` are the ways in."""
