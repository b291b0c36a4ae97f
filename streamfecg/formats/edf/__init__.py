"""Reading EDF, EDF+ and BDF files. `recording.edf_export` writes them."""
