"""Figures for the experiments, written to files without a display."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * count if count > 1 else 6.4, 3.8), layout="constrained")
    axes = figure.subplots(1, count)
    for axis in figure.axes:
        axis.grid(alpha=0.3)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, name: str) -> None:
    path = Path("output") / name
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")
