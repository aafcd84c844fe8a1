"""Finding a file's format, and reading its density."""

import math
import os
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sce_torch.config.densities import FileConfig
from sce_torch.densities.averaging import spherical_average
from sce_torch.densities.base import Density
from sce_torch.densities.files.cubes import cube_density
from sce_torch.densities.files.planes import plane_columns, plane_density
from sce_torch.densities.files.tables import slater_density, table_density
from sce_torch.densities.orbitals.checks import orbital_density
from sce_torch.errors import DensityWarning, InputError, shown
from sce_torch.formats.aim import parse_wfn, parse_wfx
from sce_torch.formats.basis import Wavefunction
from sce_torch.formats.cube import parse_cube
from sce_torch.formats.fchk import parse_fchk
from sce_torch.formats.molden import parse_molden
from sce_torch.formats.mwfn_mkl import parse_mwfn_or_mkl
from sce_torch.formats.pyscf_chk import read_chk
from sce_torch.formats.slater import SIGNATURE, parse_slater
from sce_torch.formats.table import parse_sheet
from sce_torch.formats.text import read_bytes, read_text

_ROW = r" *[+-]?\d+(?:[ \t]+[+-]?\d*\.\d\S*){3}"  # a count and a vector
_SIGNATURES = {
    "molden": r"(?im)^ *\[(molden format|atoms)\]",
    "fchk": r"(?m)^Number of (atoms|alpha electrons) +I ",
    "wfx": r"(?im)^ *<Number of (Nuclei|Primitives)>",
    "wfn": r"MOL ORBITALS +\d+ +PRIMITIVES",
    "mwfn": r"(?m)^ *Wfntype=",
    "mkl": r"(?m)^\$MKL",
    "slater": SIGNATURE,
    "cube": rf"\A.*\n.*\n{_ROW}(?: +\d+)? *\n(?:{_ROW} *\n){{3}}(?!{_ROW} *\n)",
}
_XYZ = re.compile(r"\s*[0-9]+ *\n.*\n *[A-Z][a-z]?(?:[ \t]+-?[0-9][0-9.]*){3}\s")
_SUFFIXES = {kind: kind for kind in _SIGNATURES} | {"molf": "molden", "fch": "fchk", "cub": "cube"}
_ADVICE = {
    "chk": "is damaged or no PySCF checkpoint. If it is Gaussian's, run formchk on it and use the fchk file",
    "gbw": "is in ORCA's binary format: run orca_2mkl NAME -molden and use the Molden file",
    "xyz": "holds a geometry, but no density: name it in a config, as density: {kind: pyscf, xyz: FILE}",
    "npy": "is a NumPy file: load it in Python and call densities.radial, line, circular or plane",
}
_PARSERS: dict[str, Callable[[str, str], Wavefunction]] = {
    "molden": parse_molden,
    "fchk": parse_fchk,
    "wfn": parse_wfn,
    "wfx": parse_wfx,
    "mwfn": partial(parse_mwfn_or_mkl, kind="mwfn"),
    "mkl": partial(parse_mwfn_or_mkl, kind="mkl"),
}
_OPTIONS = {"table": ("table", "column", "coordinate", "unit"), "cube": ("unit",)}


def _identify(path: Path) -> tuple[str, str]:
    """The format, by content first and then by name, and the text."""
    start = read_bytes(path, count=8)
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix[1:]
    if start == b"\x89HDF\r\n\x1a\n":
        return "chk", ""
    if not start:
        raise InputError(f"{path} is empty.")
    advice = InputError(f"{path} {_ADVICE[suffix]}.") if suffix in _ADVICE else None
    try:
        text = read_text(path)
    except InputError as error:
        raise advice or error from None
    head = text[: 2**16]  # room for a long title, or a program's own section, before a format shows
    kinds = [kind for kind, signature in _SIGNATURES.items() if re.search(signature, head)]
    if advice and not kinds:
        raise advice
    if not kinds and _XYZ.match(head):
        raise InputError(f"{path} {_ADVICE['xyz']}.")
    named = _SUFFIXES.get(suffix, "table")
    return named if named in kinds or not kinds else kinds[0], text


def _load(path: str | os.PathLike[str], **options: Any) -> tuple[Density, str, list[str]]:
    """The density, its file's format, and notes on how it was read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A density file is given by its path, not by a {type(path).__name__}.")
    try:
        config = FileConfig(kind="file", path=os.path.expanduser(path), **options)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{fault['loc'][0]}={shown(fault['input'])} is not valid: {fault['msg']}.") from None
    file = Path(config.path)
    notes = []
    kind, text = _identify(file)
    for option in _OPTIONS["table"]:
        if getattr(config, option) is not None and option not in _OPTIONS.get(kind, ()):
            raise InputError(f"density.{option} does not apply to {file}, which is a {kind} file.")
    if kind == "cube" and config.unit not in (None, "bohr", "angstrom"):
        raise InputError(
            f"density.unit={config.unit} does not apply to {file}: a cube is in bohr or angstrom."
        )
    density: Density
    if kind == "table":
        sheet = parse_sheet(text, str(file))
        columns = plane_columns(sheet, config)
        density, note = plane_density(sheet, columns, config) if columns else table_density(sheet, config)
        notes.append(note)
    elif kind == "slater":
        orbitals = parse_slater(text, str(file))
        density = slater_density(orbitals, config.electrons)
        notes.append(f"Slater orbitals: {' '.join(f'{o.label}({o.occupation})' for o in orbitals)}.")
    elif kind == "cube":
        cube = parse_cube(text, str(file))
        del text
        density = cube_density(cube, str(file), config.electrons, config.unit)
        unit = "bohr" if (density.axes == cube.axes).all() else "angstrom"
        notes.append(f"A grid of {' x '.join(map(str, cube.values.shape))}, with lengths in {unit}.")
        if cube.fields > 1:
            notes.append(f"The density is the first of the {cube.fields} values at each point.")
    else:
        wavefunction = read_chk(file) if kind == "chk" else _PARSERS[kind](text, str(file))
        cause = "the file may be truncated, hold only some of the orbitals, or normalise them in its own way"
        density = orbital_density(wavefunction, config.electrons, cause)
        notes.append(f"From the file's {wavefunction.source}, over {wavefunction.basis.size} functions.")
    return spherical_average(density) if config.average else density, kind, notes


def read(
    path: str | os.PathLike[str],
    *,
    electrons: float | None = None,
    table: str | None = None,
    column: int | None = None,
    coordinate: int | None = None,
    unit: str | None = None,
    average: bool = False,
) -> Density:
    """The density in a Molden, fchk, wfn, wfx, mwfn, mkl, PySCF chk, cube or Slater file, or a text table.

    A `DensityWarning` tells of each choice that the file left open, and of a density that is valence only.

    Args:
        path: The file. Text may be packed with gzip, bzip2 or xz.
        electrons: Rescale to this count. By default the file's must be within 0.1% of a whole number.
        table: What a table holds: "radial" rho(r), "shell" 4 pi r^2 rho(r), "line" rho(x), "circular"
            rho(r) in a plane, or "plane" rho(x, y).
        column: A table's column of the density, counted from 1.
        coordinate: A table's column of r or x, counted from 1; that of y is the next.
        unit: Of the lengths in a table or a cube, "bohr" or "angstrom"; in a table also "nm" or "pm".
        average: Take the mean over all directions about the centroid.

    Returns:
        The density in the file's frame, with lengths in bohr.

    Raises:
        InputError: If the file is damaged or ambiguous, holds no total density of a finite system, or has
            another reading that gives `electrons`; or if an option does not apply to its format.
    """
    options = {"table": table, "column": column, "coordinate": coordinate, "unit": unit}
    return _load(path, electrons=electrons, average=average, **options)[0]


def describe(density: Density, source: str, notes: list[str]) -> dict[str, Any]:
    """What the command `inspect` shows of a density, before any rescaling. `source` is its format."""
    hartree = density.hartree_energy() * (density.electrons_found / density.electrons) ** 2
    return {
        "kind": density.kind,
        "format": source,
        "electrons": density.electrons_found,
        "centroid": density.centroid.tolist(),
        "second_moment": density.second_moment,
        "hartree_energy": hartree if math.isfinite(hartree) else None,
        "atomic_numbers": list(density.atomic_numbers),
        "notes": notes,
    }


def inspect_file(path: str | os.PathLike[str], **options: Any) -> dict[str, Any]:
    """What `read` finds with the same arguments, before any rescaling. Its warnings become `notes`."""
    with warnings.catch_warnings(record=True, action="always", category=DensityWarning) as caught:
        density, kind, notes = _load(path, **options)
    return describe(density, kind, notes + [str(warning.message) for warning in caught or ()])
