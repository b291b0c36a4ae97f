"""What the engine accepts as input."""

MIN_FS, MAX_FS = 125, 48_000
MAX_LEADS = 64
