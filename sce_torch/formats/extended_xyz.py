"""The keys of an extended XYZ comment line that change what the atoms' lines mean."""

import re
from typing import NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.cell import lattice_vectors
from sce_torch.formats.numbers import number

_ELEMENT = ("species", "element", "elements", "symbol", "symbols", "z", "numbers", "atomic_numbers")
_POSITION = ("pos", "positions", "position", "coords", "coordinates")
_TOTALS = {"initial_charges": "charge", "initial_magmoms": "unpaired"}
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


class Columns(NamedTuple):
    """Counted from 0."""

    element: int = 0
    x: int = 1
    width: int | None = None  # None: any columns may follow z
    totals: tuple[tuple[str, str, int], ...] = ()  # what a column adds up to, its name, and its place


def _entry(comment: str, key: str) -> str | None:
    """A value, bare or in quotes, braces or brackets."""
    value = r"""("[^"]*"|'[^']*'|\{[^}]*\}|\[[^=]*\]|\S+)"""
    match = re.search(rf"""(?i)(?<![^\s,;#])"?{key}"?\s*=\s*{value}""", comment)
    return match[1].strip("\"'{},;") if match else None


def _items(value: str) -> list[str]:
    return re.findall(r"[^\s,\[\]]+", value)


def columns(comment: str, name: str) -> Columns | None:
    """Those that `Properties` declares, if the comment has that key."""
    declared = _entry(comment, "properties")
    if declared is None or ":" not in declared:
        return None
    if not re.fullmatch(r"(?i)(?:[^:]+:[SRIL]:[0-9]{1,4}:)+", declared.rstrip(":") + ":"):
        raise InputError(f"The Properties of {name} must be triples such as species:S:1:pos:R:3.")
    parts = declared.lower().split(":")
    first: dict[tuple[str, int], int] = {}
    width = 0
    for label, size in zip(parts[::3], map(int, parts[2::3])):
        first[label, size] = width
        width += size
    element = next((first[label, 1] for label in _ELEMENT if (label, 1) in first), None)
    x = next((first[label, 3] for label in _POSITION if (label, 3) in first), None)
    if element is None or x is None:
        raise InputError(f"The Properties of {name} must declare the columns species:S:1 and pos:R:3.")
    totals = tuple((key, label, first[label, 1]) for label, key in _TOTALS.items() if (label, 1) in first)
    return Columns(element, x, width, totals)


def knows_cell(comment: str) -> bool:
    """Whether the comment has a cell, or says that there is none."""
    return any(_entry(comment, key) is not None for key in ("lattice", "pbc"))


def lattice(comment: str, listed: list[float], length: float, name: str) -> Array | None:
    """The periodic vectors (k, 3) in bohr, of `Lattice` or else those `listed` below the atoms.

    `length` is the file's unit in bohr.
    """
    values = np.array(listed)
    if (entry := _entry(comment, "lattice")) is not None:
        values = np.array([number(word) for word in _items(entry)], dtype=float)
        values = np.diag(values).ravel() if len(values) == 3 else values
        if len(values) != 9:
            raise InputError(f"The Lattice of {name} must be the nine numbers of a periodic cell, in quotes.")
    if len(values) == 9 and (entry := _entry(comment, "pbc")) is not None:
        flags = [_FLAGS.get(word.lower()) for word in _items(entry)]
        if None in flags or len(flags) not in (1, 3):
            raise InputError(f'The pbc of {name} must be three flags, such as "T T F".')
        values = (values.reshape(3, 3) * np.array(flags)[:, None]).ravel()
    return lattice_vectors(values * length, name)
