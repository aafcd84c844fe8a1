"""What a text table means. Where its header does not say, the electron count decides, or else the user."""

import contextlib
import itertools
import math
from collections.abc import Callable

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.config.densities import FileConfig
from sce_torch.densities.base import RESCALE_LIMIT, Density, is_absurd, is_whole, warn
from sce_torch.densities.splines import checked_table, refined
from sce_torch.densities.tables import (
    Line,
    Radial,
    circular,
    keep_orbitals,
    line,
    radial,
    radial_table,
)
from sce_torch.errors import InputError
from sce_torch.formats.numbers import LENGTHS
from sce_torch.formats.slater import SlaterOrbital
from sce_torch.formats.table import TABLE_LENGTHS, DensityTable, Sheet

ROUGH_COUNT = 0.2  # a reading this near to a stated count is the one meant; the others are tenfold off
_MEANINGS = {
    "radial": "rho(r)",
    "shell": "4 pi r^2 rho(r)",
    "line": "rho(x) on a line",
    "circular": "rho(r) in a plane",
}
_DIMENSIONS = {"radial": 3, "shell": 3, "line": 1, "circular": 2}
_BUILDERS: dict[int, Callable[..., Density]] = {1: line, 2: circular, 3: radial}


def _in_bohr(table: DensityTable, meaning: str, unit: str | None) -> tuple[Array, Array]:
    """The coordinate and rho. Unless the header differs, the density is per the coordinate's unit."""
    x, y = checked_table(table.coordinate, table.values, "x" if meaning == "line" else "r")
    unit = unit or table.unit or "bohr"
    x = x * TABLE_LENGTHS[unit]
    y = y / TABLE_LENGTHS[table.value_unit or unit] ** (1 if meaning == "shell" else _DIMENSIONS[meaning])
    if meaning != "shell":
        return x, y
    zero_at_origin = 1e-6  # of its peak, that 4 pi r^2 rho may be at r = 0 through rounding
    if (y[x == 0] > zero_at_origin * y.max()).any():
        raise InputError("The table is not zero at r = 0, so it cannot hold 4 pi r^2 rho.")
    away = np.abs(x) > 1e-30
    return x[away], y[away] / (4 * math.pi * x[away] ** 2)


def _meaning(table: DensityTable, name: str, electrons: float | None, unit: str | None) -> str:
    if table.coordinate.min() < 0:
        return "line"
    spherical = radial_table(*_in_bohr(table, "radial", unit)).electrons_found
    plain = Line(*refined(*_in_bohr(table, "line", unit), 1)).electrons_found
    for within in (RESCALE_LIMIT, ROUGH_COUNT) if electrons else (RESCALE_LIMIT,):
        if (
            table.says is None
            and is_whole(spherical, electrons, within)
            and not (plain < limits.ELECTRONS + 1 and is_whole(plain, electrons, within))
        ):
            return "radial"
    hint = f"; its header suggests {_MEANINGS[table.says]}" if table.says else ""
    if not (is_whole(spherical, None) or is_whole(plain, None) or electrons):
        hint += (
            "; neither is a whole number (the table may end too soon, be too coarse or not be in bohr), "
            "so to rescale it also state density.electrons=N"
        )
    raise InputError(
        f"{name} holds {spherical:.6g} electrons if it is rho(r), and {plain:.6g} if it is 4 pi r^2 rho(r) "
        f"or a density on a line: say which with density.table=radial|shell|line "
        f"(or circular, for rho(r) in a plane){hint}."
    )


def _count(sheet: Sheet, pair: tuple[int, int], meaning: str | None, unit: str | None) -> float:
    """The electrons in one reading; NaN if that reading is no density."""
    tail_end = 1e-2  # of its peak, below which a density ends, and a potential or a radius does not
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        table = sheet.table(*pair)
        meaning = meaning or ("line" if table.coordinate.min() < 0 else "radial")
        x, y = _in_bohr(table, meaning, unit)
        dim = _DIMENSIONS[meaning]
        weighted = y * x ** (dim - 1)
        if weighted[-1] < tail_end * weighted.max():
            return (Line(*refined(x, y, 1)) if meaning == "line" else radial_table(x, y, dim)).electrons_found
    return math.nan


def _columns(sheet: Sheet, config: FileConfig) -> tuple[int, int]:
    """The coordinate's and the density's, from 0: the only pair that can be, or that gives a whole count."""
    pairs = sheet.pairs(config.coordinate, config.column)
    if len(pairs) == 1:
        return pairs[0]
    likeliest = [pair for pair in pairs if pair[0] == pairs[0][0]]
    counts = {pair: _count(sheet, pair, config.table, config.unit) for pair in pairs}
    chance_limit = 0.01  # electrons; a wider window would let a large integral be whole by chance
    whole = [
        pair
        for pair, count in counts.items()
        if is_whole(count, config.electrons)
        and abs(count - (config.electrons or round(count))) < chance_limit
        and count < limits.ELECTRONS + 1
    ]
    if config.electrons and not whole:
        whole = [pair for pair in likeliest if is_whole(counts[pair], config.electrons, ROUGH_COUNT)]
    for choice in [pair for pair in whole if pair in likeliest], whole, likeliest:
        if len(choice) == 1:
            x, y = choice[0]
            if len(likeliest) > 1 and y != x + 1:
                warn(
                    f"Column {y + 1} of {sheet.name} is taken as the density, as it gives the electron count."
                )
            return x, y
        if choice:
            break
    if np.isnan(sheet.cells).all(1).any():
        sheet.table(*pairs[0])  # names the faulty row
    raise InputError(
        f"{sheet.name} has {len(sheet.names)} columns: say which is the density with density.column=K, and "
        f"the coordinate, unless it is column {pairs[0][0] + 1}, with density.coordinate=K, counted from 1. "
        "(If its commas are also decimal marks, separate the columns with semicolons.)"
    )


def _refuse_if_misread(sheet: Sheet, pair: tuple[int, int], meaning: str, config: FileConfig) -> None:
    """Rescaling must not hide a wrong column, unit or meaning."""
    table = sheet.table(*pair)
    x, y = _in_bohr(table, meaning, config.unit)
    found = (Line(x, y) if meaning == "line" else radial_table(x, y, _DIMENSIONS[meaning])).electrons_found
    # A shape that holds one electron is meant to be rescaled.
    if not config.electrons or not is_absurd(found, config.electrons) or is_whole(found, 1):
        return
    if meaning == "radial" and is_whole(found * LENGTHS["angstrom"] ** 3, config.electrons):
        raise InputError(
            f"{sheet.name} holds {found:.6g} electrons as it is read, but {config.electrons} with r in "
            "angstrom and rho per cubic bohr: if so, give it the header 'r (angstrom)  rho (e/bohr^3)'."
        )
    searched = 8  # columns of a wider table, that are tried in pairs for another reading
    others = itertools.permutations(range(min(len(sheet.names), searched)), 2)
    for other, kind, unit in itertools.product([pair, *others], _MEANINGS, LENGTHS):
        if (kind == "line") != (meaning == "line") and table.coordinate.min() < 0:
            continue
        if kind == "circular" and meaning != "circular":  # only the user makes a table circular
            continue
        if is_whole(_count(sheet, other, kind, unit), config.electrons):
            raise InputError(
                f"{sheet.name} holds {found:.6g} electrons as it is read, and is not rescaled to "
                f"{config.electrons}, since another reading gives that count: "
                f"density.coordinate={other[0] + 1} density.column={other[1] + 1} "
                f"density.table={kind} density.unit={unit}."
            )


def warn_of_reading(sheet: Sheet, table: DensityTable, config: FileConfig) -> None:
    """Of rows that were left out, and of a header whose unit is not the one used."""
    if sheet.remark:
        warn(sheet.remark)
    if config.unit is None and table.doubt:
        warn(
            f"The header of {sheet.name} says {table.doubt}, which gives the coordinate no clear unit: "
            "it is read in bohr. State density.unit to settle it."
        )
    if config.unit and table.unit not in (None, config.unit):
        warn(f"density.unit={config.unit} overrules the header of {sheet.name}, which says {table.unit}.")


def table_density(sheet: Sheet, config: FileConfig) -> tuple[Density, str]:
    """The checked density of a table, and a note on how it was read."""
    pair = _columns(sheet, config)
    table = sheet.table(*pair)
    meaning = config.table or _meaning(table, sheet.name, config.electrons, config.unit)
    _refuse_if_misread(sheet, pair, meaning, config)
    build = _BUILDERS[_DIMENSIONS[meaning]]
    density = build(*_in_bohr(table, meaning, config.unit), electrons=config.electrons)
    warn_of_reading(sheet, table, config)
    return density, (
        f"{len(table.values)} rows, with lengths in {config.unit or table.unit or 'bohr'}: the coordinate in "
        f"column {pair[0] + 1}, and {_MEANINGS[meaning]} in column {pair[1] + 1}."
    )


def slater_density(orbitals: list[SlaterOrbital], electrons: float | None) -> Radial:
    """Of a table of Slater orbitals. An open shell is averaged over directions, with parallel spins."""
    exponents = np.concatenate([orbital.exponents for orbital in orbitals])
    inner = 1e-3 / exponents.max()  # the rows are even within it
    outer = 30.0 / exponents.min()  # rho has fallen by about e^-60
    r = inner * np.sinh(np.linspace(0, math.asinh(outer / inner), 6001))
    at = np.maximum(r, 1e-9 * inner)
    rho, tau, spin = np.zeros((3, len(r)))
    for orbital in orbitals:
        value, slope = orbital.radial(at)
        k = orbital.momentum
        count = orbital.occupation
        rho += count * value**2 / (4 * math.pi)
        tau += count * (slope**2 + k * (k + 1) * (value / at) ** 2) / (8 * math.pi)
        spin += min(count, 4 * k + 2 - count) * value**2 / (4 * math.pi)
    density = radial(r, rho, electrons=electrons)
    if is_whole(density.electrons_found, density.electrons):  # else they are not its orbitals
        keep_orbitals(density, r, rho, tau, spin)
    return density
