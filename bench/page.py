"""Tables, verdicts and small plots for the generated pages."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def claims(rows: Iterable[tuple[str, str, bool, str]]) -> str:
    """Each row is a claim, our figure, whether the claim holds, and what to add if it does not."""
    return table(
        ["the paper's claim", "measured here", "reproduced"],
        ([claim, ours, "yes" if holds else f"**no**{': ' if why else ''}{why}"] for claim, ours, holds, why in rows),
    )


def span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return f"{ordered[0]:.1f} to {ordered[-1]:.1f}"


def new_figure(height: float = 2.8) -> Figure:
    return Figure(figsize=(9, height), dpi=90, layout="constrained")


def picture(figure: Figure, images: Path, name: str, caption: str) -> str:
    """Saves the figure, and returns the markdown that shows it."""
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.title.set_fontsize(10)
    figure.savefig(images / f"{name}.png", metadata={"Software": None})
    return f"![{caption}]({images.name}/{name}.png)"
