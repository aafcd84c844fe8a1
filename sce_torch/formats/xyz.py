"""Geometries: XYZ files, and strings such as "O 0 0 0; H 0 0.76 0.59"."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.numbers import LENGTHS, number
from sce_torch.formats.text import read_text

_TABLE = """X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se
Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu
Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr Rf Db Sg Bh Hs
Mt Ds Rg Cn Nh Fl Mc Lv Ts Og"""
ELEMENTS = tuple(_TABLE.split())
_NUMBERS = {symbol: z for z, symbol in enumerate(ELEMENTS) if z} | {"D": 1, "T": 1}


@dataclass(frozen=True)
class Geometry:
    atomic_numbers: tuple[int, ...]
    positions: Array  # (A, 3) in bohr


def atomic_number(label: str) -> int:
    """Of "O", "o", "O1" or "8"; 0 where the label names no element."""
    if re.fullmatch("[0-9]{1,3}", label):
        return int(label) if int(label) < len(ELEMENTS) else 0
    match = re.fullmatch("([A-Za-z]{1,2})(?:[_@-]?[0-9]+)?", label)
    return _NUMBERS.get(match[1].title(), 0) if match else 0


def _atom(line: str, where: str, extra_columns: bool) -> tuple[int, list[float]]:
    words = line.split()
    if len(words) < 4 or any(word.endswith(",") or word.startswith(",") for word in words):
        words = line.replace(",", " ").split()
    values = [number(word.replace(",", ".")) for word in words[1:4]]
    position = [value for value in values if value is not None and abs(value) < 1e6]
    if len(position) != 3 or (len(words) > 4 and not extra_columns):
        raise InputError(f"{where} must be an element and three numbers, not {line.strip()[:60]!r}.")
    if not (z := atomic_number(words[0])):
        raise InputError(f"{where} names no element: {words[0][:20]!r}.")
    return z, position


def _geometry(atoms: list[tuple[int, list[float]]], unit: str, source: str) -> Geometry:
    if not 1 <= len(atoms) <= limits.CENTRES:
        raise InputError(f"{source} must hold from 1 to {limits.CENTRES} atoms, not {len(atoms)}.")
    positions = np.array([position for _, position in atoms]) * LENGTHS[unit]
    distance = np.linalg.norm(positions[:, None] - positions, axis=-1) + np.eye(len(atoms))
    if distance.min() < 1e-3:
        first, second = np.argwhere(distance < 1e-3)[0] + 1
        raise InputError(f"{source} puts atoms {first} and {second} in the same place.")
    return Geometry(tuple(z for z, _ in atoms), positions)


def parse_geometry(text: str, unit: str) -> Geometry:
    """Atoms separated by semicolons or new lines. A lone element stands at the origin."""
    if z := atomic_number(text.strip()):
        return Geometry((z,), np.zeros((1, 3)))
    lines = [line for row in text.splitlines() for line in row.partition("#")[0].split(";") if line.strip()]
    atoms = [_atom(line, f"Atom {k} of the geometry", False) for k, line in enumerate(lines, 1)]
    return _geometry(atoms, unit, "The geometry")


def read_xyz(path: Path) -> Geometry:
    """One molecule, in angstrom. The count and comment lines may both be left out."""
    lines = read_text(path, limits.XYZ_BYTES).split("\n")
    rows = [(k, line) for k, line in enumerate(lines, 1) if line.strip() and line.lstrip()[0] != "#"]
    count = None
    if rows and (match := re.fullmatch(r"\s*([0-9]{1,9})[\s,;]*", rows[0][1])):
        count, comment = int(match[1]), rows[0][0] + 1
        rows = [(k, line) for k, line in rows if k > comment]
        if len(rows) > count and rows[count][1].strip().isdigit():
            raise InputError(f"{path} holds several geometries: save the one you want in a file of its own.")
    atoms = [_atom(line.replace(";", " "), f"Line {k} of {path}", True) for k, line in rows]
    if count is not None and count != len(atoms):
        raise InputError(f"{path} announces {count} atoms, but {len(atoms)} follow its comment line.")
    return _geometry(atoms, "angstrom", str(path))
