"""Reading MATLAB files: `variables` loads any version, and `reader` and `labchart` find the recording in them."""
