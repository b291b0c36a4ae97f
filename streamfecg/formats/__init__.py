"""Reading files; `leads` and `labels` are the ways in. Files are written by `recording` and `analysis`.

A new reader is a subclass of `signal_file.SignalFile`, in a module or folder here, and a branch in `opening`. A
program's text export needs only a description in `text/makers`.
"""
