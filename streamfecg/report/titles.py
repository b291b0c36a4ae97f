"""What the report calls a finding or an alarm: the same as the dashboard does."""

from __future__ import annotations

_TITLES = {
    "low_fhr": "Low fetal rate",
    "high_fhr": "High fetal rate",
    "fetal_heart_lost": "No fetal heartbeat",
    "second_fetus": "Second fetal heart",
    "signal_lost": "No fetal signal",
    "coincidence": "Rates coincide",
    "source_repeating": "Device repeats old signal",
    "bed_failed": "Monitoring stopped",
}


def title_of(name: str) -> str:
    """Most names say it themselves, as do those of a user's own nodes."""
    return _TITLES.get(name) or name.replace("_", " ").capitalize()
