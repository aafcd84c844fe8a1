"""A text table of x, y and rho: one row for each point of a rectangular grid, or of a region in it."""

import numpy as np
from scipy import ndimage

from sce_torch.arrays import Array, Indices
from sce_torch.config.densities import FileConfig
from sce_torch.densities.base import Density, is_absurd, is_whole, warn
from sce_torch.densities.files.tables import warn_of_reading
from sce_torch.densities.plane_grid import plane
from sce_torch.errors import InputError
from sce_torch.formats.numbers import LENGTHS
from sce_torch.formats.table import TABLE_LENGTHS, Sheet

FEWEST_LINES = 4


def _lines(column: Array) -> tuple[Array, Indices]:
    """The distinct coordinates, and each row's place among them."""
    ordered = np.sort(column)
    same_line = 1e-7  # of the grid's extent: coordinates that differ by less are one, rounded differently
    ticks = ordered[np.diff(ordered, prepend=-np.inf) > same_line * np.ptp(column)]
    return ticks, np.searchsorted(ticks, column, "right") - 1


def _is_grid(sheet: Sheet, x: int, y: int) -> bool:
    """Whether both columns repeat their values as a grid's do, even one with faulty or missing rows."""
    cells = sheet.cells[:, [x, y]]
    cells = cells[~np.isnan(cells).any(1)]
    if len(cells) < FEWEST_LINES**2:
        return False
    first, i = _lines(cells[:, 0])
    second, j = _lines(cells[:, 1])
    points = len(np.unique(i * len(second) + j))
    fewer, more = sorted([len(first), len(second)])
    return fewer >= FEWEST_LINES and points > 2 * more and 8 * points > fewer * more


def _zero_outside(x: Array, y: Array, rho: Array, name: str) -> Array:
    """Rows may fill just a region, such as a disc; rho is NaN beyond it. Lost rows leave a slit instead."""
    missing = np.isnan(rho)
    if not missing.any():
        return rho
    known = np.nan_to_num(rho)
    faint = 1e-4  # of the peak: a region that ends where the density is lower cuts off nothing that matters
    notable = known > faint * known.max()
    few_missing = 0.05  # of the grid: so few rows were lost, not left out. A disc leaves out 0.21
    sides = np.pad(~missing if missing.mean() < few_missing else notable, 1)
    lost = missing & ((sides[:-2, 1:-1] & sides[2:, 1:-1]) | (sides[1:-1, :-2] & sides[1:-1, 2:]))
    if min(missing.any(0).sum(), missing.any(1).sum()) == 1:  # the file is cut short
        lost = missing
    if lost.any():
        a, b = np.argwhere(lost)[0]
        raise InputError(f"{name} has no row for x = {x[a]:.8g}, y = {y[b]:.8g}, so its grid is not whole.")
    if (rim := ndimage.binary_dilation(missing) & notable).any():
        warn(
            f"{name} fills only a part of its grid. The density is taken as zero in the rest, although it "
            f"has {known[rim].max() / known.max():.2g} of its peak at the rim."
        )
    return known


def plane_columns(sheet: Sheet, config: FileConfig) -> tuple[int, int] | None:
    """Those of x and y, from 0, if the table is one of a plane."""
    width = len(sheet.names)
    named = sheet.plane_names()
    if config.table not in (None, "plane"):
        return None
    if config.coordinate:
        pairs = [(config.coordinate - 1, config.coordinate)] * (config.coordinate < width)
    else:
        pairs = [named] if named else [(0, 1), (1, 2)][: max(width - 2, 0)]
    found = next((pair for pair in pairs if width > 2 and _is_grid(sheet, *pair)), None)
    if config.table is None:
        # A column that was asked for as the density is not taken for y.
        return None if sheet.lists_space() or (found and config.column == found[1] + 1) else found
    if found is None:
        raise InputError(
            f"{sheet.name} is no table of a plane: that has columns of x, y and rho, and a row for each "
            f"point of a rectangular grid of at least {FEWEST_LINES} by {FEWEST_LINES}."
        )
    return found


def plane_density(sheet: Sheet, columns: tuple[int, int], config: FileConfig) -> tuple[Density, str]:
    """The checked density, and a note on how it was read."""
    choices = [config.column - 1] if config.column else sheet.densities_beside(columns)
    if len(choices) != 1 or choices[0] in columns or choices[0] >= len(sheet.names):
        raise InputError(
            f"{sheet.name} has {len(sheet.names)} columns, with x and y in {columns[0] + 1} and "
            f"{columns[1] + 1}: say which other is the density with density.column=K, counted from 1."
        )
    along, across = (sheet.table(k, choices[0]) for k in columns)
    x, i = _lines(along.coordinate)
    y, j = _lines(across.coordinate)
    rho = np.full((len(x), len(y)), np.nan)
    rho[i, j] = along.values
    if (clash := rho[i, j] != along.values).any():
        k = clash.argmax()
        raise InputError(f"{sheet.name} has two different densities at x = {x[i[k]]:.8g}, y = {y[j[k]]:.8g}.")
    rho = _zero_outside(x, y, rho, sheet.name)
    unit = config.unit or along.unit or across.unit or "bohr"
    y_unit = config.unit or across.unit or unit
    x = x * TABLE_LENGTHS[unit]
    y = y * TABLE_LENGTHS[y_unit]
    rho = rho / (TABLE_LENGTHS[along.value_unit or unit] * TABLE_LENGTHS[along.value_unit or y_unit])
    found = float(np.trapezoid(np.trapezoid(rho, y), x))
    for power in (2, -2) if config.electrons and is_absurd(found, config.electrons) else ():
        if is_whole(found * LENGTHS["angstrom"] ** power, config.electrons) and not is_whole(found, 1):
            raise InputError(
                f"{sheet.name} holds {found:.6g} electrons as it is read, but {config.electrons} if x "
                "and rho have different units of length: if so, give it a header such as "
                "'x (angstrom)  y (angstrom)  rho (e/bohr^2)'."
            )
    density = plane(x, y, rho, electrons=config.electrons)
    warn_of_reading(sheet, along, config)
    return density, (
        f"A grid of {len(x)} x {len(y)} in a plane, with lengths in {unit}: x and y in columns "
        f"{columns[0] + 1} and {columns[1] + 1}, and rho in column {choices[0] + 1}."
    )
