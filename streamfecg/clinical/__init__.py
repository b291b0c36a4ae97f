"""From beats to what a clinician reads. A new alarm goes in alarms.py, and a new finding in ctg/. No I/O."""
