"""From beats to what a clinician reads: rates, CTG findings, morphology and alarms. No I/O."""
