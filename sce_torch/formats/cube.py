"""Gaussian cube files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.numbers import numbers


@dataclass(frozen=True)
class Cube:
    """Values at origin + (i, j, k) @ axes. Lengths are as written, since the header cannot fix their unit."""

    origin: Array  # (3,)
    axes: Array  # (3, 3), a step in each row
    values: Array  # (nx, ny, nz); the first field, where a point has several
    atomic_numbers: tuple[int, ...]
    charges: Array  # (A,) of the nuclei; less with a pseudopotential, and often left at zero
    positions: Array  # (A, 3)
    negative_counts: int  # how many; to some programs they mean angstrom
    fields: int


def parse_cube(text: str, name: str) -> Cube:
    position = line = 0

    def row(what: str, *lengths: int) -> Array:
        """The next line that is not blank; it starts with a whole number."""
        nonlocal position, line
        words = ""
        while line < 3 or not words.strip():
            if (end := text.find("\n", position)) < 0:
                raise InputError(f"{name} is truncated: it ends before {what}.")
            words = text[position:end]
            position = end + 1
            line += 1
        values = numbers(words, f"Line {line} of {name}")
        if len(values) not in lengths or values[0] % 1 or np.abs(values).max() > 1e9:
            raise InputError(f"Line {line} of {name} should hold {what}, not {words.strip()[:60]!r}.")
        return values

    first = row("the atom count and the origin, after two comment lines", 4, 5)
    if first[0] < 0:
        raise InputError(f"{name} holds an orbital, not a density (its atom count is negative).")
    grid = np.array([row("a voxel count and its step", 4) for _ in range(3)])
    shape = [abs(int(count)) for count in grid[:, 0]]
    fields = max(int(first[4:].sum()), 1)
    size = shape[0] * shape[1] * shape[2]
    if first[0] > limits.CENTRES:
        raise InputError(f"{name} has {first[0]:.0f} atoms, above the limit of {limits.CENTRES}.")
    if size > limits.GRID_POINTS or max(shape) > limits.GRID_SIDE or min(shape) < 4:
        raise InputError(
            f"{name} has a grid of {shape[0]} x {shape[1]} x {shape[2]}; a density needs from 4 to "
            f"{limits.GRID_SIDE} points a side, and the limit in all is {limits.GRID_POINTS:,}."
        )
    rows = [row("an atom's number, charge and position", 4, 5) for _ in range(int(first[0]))]
    atoms = np.array([atom if len(atom) == 5 else np.insert(atom, 1, 0) for atom in rows]).reshape(-1, 5)
    values = numbers(text[position:], name)
    if len(values) != size * fields:
        fault = "is truncated" if len(values) < size * fields else "has too many values"
        raise InputError(f"{name} {fault}: its header announces {size * fields}, but {len(values)} follow.")
    return Cube(
        origin=first[1:4],
        axes=grid[:, 1:],
        values=np.ascontiguousarray(values[::fields]).reshape(shape),
        atomic_numbers=tuple(int(z) if 0 <= z <= 118 else 0 for z in atoms[:, 0]),
        charges=atoms[:, 1],
        positions=atoms[:, 2:],
        negative_counts=int((grid[:, 0] < 0).sum()),
        fields=fields,
    )


def write_cube(
    path: Path,
    origin: Array,
    axes: Array,
    values: Array,
    atomic_numbers: Sequence[int],
    positions: Array,
    comment: str,
) -> None:
    """Values (nx, ny, nz) at origin + (i, j, k) @ axes, in bohr, laid out as Gaussian's cubegen does."""

    def row(count: int, reals: Sequence[float] | Array) -> str:
        return f"{count:5d}" + "".join(f" {x:11.6f}" for x in reals) + "\n"

    full, rest = divmod(values.shape[2], 6)
    record = (" %12.5E" * 6 + "\n") * full + (" %12.5E" * rest + "\n") * (rest > 0)
    with open(path, "w", encoding="ascii", errors="replace", newline="\n") as file:
        file.write(" ".join(comment.split()) + "\nOUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n")
        file.write(row(len(atomic_numbers), origin))
        file.writelines(row(count, step) for count, step in zip(values.shape, axes))
        file.writelines(row(z, [z, *position]) for z, position in zip(atomic_numbers, positions))
        for plane in values:
            plane = np.where(np.abs(plane) < 1e-99, 0.0, plane)  # three-digit exponents break the columns
            file.writelines(record % tuple(line) for line in plane.tolist())
