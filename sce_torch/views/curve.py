"""`sce-torch plot` for a batch: the frames of each XYZ file as a curve, with its brackets."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.xyz import ELEMENTS
from sce_torch.interpolation import FORMULAS
from sce_torch.storage.checkpoint import read_density
from sce_torch.views.plots import panels, save

Row = dict[str, str]


def _column(rows: list[Row], key: str) -> Array:
    return np.array([float(row[key] or "nan") for row in rows])


def _abscissa(batch: Path, rows: list[Row]) -> tuple[Array, str]:
    """Of the distances that only grow or only shrink, that which changes most times; else the frame."""
    densities = [read_density(batch / row["run"].removeprefix("'")) for row in rows]
    numbers = densities[0].atomic_numbers
    if len(rows) > 1 and all(len(density.centres) == len(numbers) > 1 for density in densities):
        first, second = np.triu_indices(len(numbers), 1)
        distances = np.array(
            [np.linalg.norm(d.centres[first] - d.centres[second], axis=1) for d in densities]
        )
        steps = np.diff(distances, axis=0)
        change = np.ptp(np.log(distances), axis=0) * ((steps > 0).all(0) | (steps < 0).all(0))
        if change.max() > 1e-3:
            pair = change.argmax()
            names = [f"{ELEMENTS[numbers[atom]]}{atom + 1}" for atom in (first[pair], second[pair])]
            return distances[:, pair], f"{names[0]}-{names[1]} distance (bohr)"
    return _column(rows, "frame"), "frame"


def _bracket(axes: Any, x: Array, rows: list[Row], less: Array | float) -> None:
    lower, upper, estimate = (_column(rows, key) - less for key in ("lower", "upper", "estimate"))
    axes.fill_between(x, lower, upper, alpha=0.3, label="bracket")
    axes.errorbar(x, estimate, _column(rows, "estimate_error"), fmt=".-", lw=0.7, label="estimate")


def _curve(batch: Path, rows: list[Row]) -> Figure:
    x, label = _abscissa(batch, rows)
    interpolated = all(row.get("uncorrelated") for row in rows)
    figure, row = panels(3 + interpolated)
    _bracket(row[0], x, rows, 0.0)
    row[0].set(ylabel=r"$V_{ee}^{SCE}$ (hartree)")
    row[0].legend()
    _bracket(row[1], x, rows, _column(rows, "hartree_energy"))
    row[1].set(ylabel=r"$W_\infty$ (hartree)")
    _bracket(row[2], x, rows, _column(rows, "estimate"))
    row[2].set(ylabel="less the estimate (hartree)")
    if interpolated:
        energy = _column(rows, "uncorrelated")
        row[3].plot(x, energy, "k.-", label="uncorrelated")
        row[3].plot(x, energy + _column(rows, "second_order"), "k.:", label="second order")
        for name in FORMULAS:
            row[3].errorbar(x, energy + _column(rows, name), _column(rows, f"{name}_error"), label=name)
        row[3].set(ylabel="total energy (hartree)")
        row[3].legend(fontsize="small", ncols=2)
    for axes in row:
        axes.set(xlabel=label)
    return figure


def plot_curves(table: Path, out: str | Path | None = None) -> list[Path]:
    """Draw a PNG file for each input of many frames into `out`, by default figures/ beside the table."""
    curves: dict[str, list[Row]] = {}
    with table.open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            if row.get("frame") and row.get("run"):
                curves.setdefault(row["input"], []).append(row)
    if not curves:
        raise InputError(
            f"{table} has no finished frame of an XYZ file of several, and so no curve: plot one of its runs."
        )
    folder = table.parent / "figures" if out is None else Path(out).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from error
    files: list[Path] = []
    for rows in curves.values():
        rows.sort(key=lambda row: int(row["frame"]))
        name = rows[0]["run"].removeprefix("'").rpartition("_")[0]
        name += f"-{len(files) + 1}" if any(file.stem == f"{name}_curve" for file in files) else ""
        files.append(save(_curve(table.parent, rows), folder / f"{name}_curve.png"))
    return files
