"""What all figures share. They are drawn without pyplot, so no display or global state is touched."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

PANEL = 4.6, 3.4  # inches
DPI = 110


def panels(count: int = 1) -> tuple[Figure, Any]:
    """A figure, and its row of axes."""
    figure = Figure((count * PANEL[0], PANEL[1]), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def save(figure: Figure, path: Path) -> Path:
    figure.savefig(path, dpi=DPI)
    return path
