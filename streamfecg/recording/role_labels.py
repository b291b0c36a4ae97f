"""Labels and units that bring each signal back in its role when the file is read."""

from __future__ import annotations

from collections.abc import Sequence

from streamfecg.formats.roles import kind_of

NO_UNIT = "NU"  # as WFDB writes it


def role_labels(
    channels: Sequence[str], reference: Sequence[str], width: int, toco: str | None = None, ctg: bool = False
) -> list[str]:
    """Distinct ASCII labels of at most `width` characters: each name as it is, prefixed, or else a number."""
    if ctg:
        return list(channels)
    labels: list[str] = []
    for number, name in enumerate(channels, 1):
        kind, prefix = ("thoracic", "Thorax") if name in reference else ("abdominal", "Abdomen")
        for label in (name, f"{prefix} {name}", f"{prefix} #{number}"):
            plain = label.isascii() and label.isprintable() and len(label) <= width
            if plain and kind_of(label) == kind and label not in labels:
                break
        labels.append("TOCO" if name == toco else label)
    return labels


def role_units(channels: Sequence[str], toco: str | None, ctg: bool) -> list[str]:
    return [NO_UNIT if name == toco else "bpm" if ctg else "uV" for name in channels]
