"""Labels that bring each lead back in its role when the file is read."""

from __future__ import annotations

from collections.abc import Sequence

from streamfecg.formats.roles import kind_of


def role_labels(channels: Sequence[str], reference: Sequence[str], width: int) -> list[str]:
    """Distinct ASCII labels of at most `width` characters: each name as it is, prefixed, or else a number."""
    labels: list[str] = []
    for number, name in enumerate(channels, 1):
        kind, prefix = ("thoracic", "Thorax") if name in reference else ("abdominal", "Abdomen")
        for label in (name, f"{prefix} {name}", f"{prefix} #{number}"):
            plain = label.isascii() and label.isprintable() and len(label) <= width
            if plain and kind_of(label) == kind and label not in labels:
                break
        labels.append(label)
    return labels
