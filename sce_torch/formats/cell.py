"""Periodic cells: their vectors, and the joining of a molecule that lies across their faces."""

import itertools

import numpy as np

from sce_torch.arrays import Array
from sce_torch.errors import InputError

LONGEST = 1e7  # bohr; as for positions


def lattice_vectors(values: Array, name: str) -> Array | None:
    """One to three vectors (k, 3), from their components in bohr; None if all are zero."""
    if not values.any():
        return None
    if len(values) in (3, 6, 9) and np.abs(values).max() < LONGEST:
        vectors = values.reshape(-1, 3)[values.reshape(-1, 3).any(1)]
        if np.linalg.matrix_rank(vectors, tol=1e-3) == len(vectors):
            return vectors
    raise InputError(f"{name} has a periodic cell whose vectors are damaged.")


def translations(lattice: Array, reach: int = 1) -> Array:
    """The lattice vectors (T, 3) up to `reach` cells away, zero first."""
    steps = sorted(range(-reach, reach + 1), key=abs)
    return np.array(list(itertools.product(steps, repeat=len(lattice)))) @ lattice


def unwrapped(positions: Array, lattice: Array) -> Array:
    """The images (A, 3) of the atoms that form one cluster: a minimum spanning tree, by Prim's method."""
    shifts = translations(lattice, 2)
    inverse = np.linalg.pinv(lattice)
    placed = positions.copy()
    cost = np.full(len(positions), np.inf)
    waiting = np.arange(len(positions)) > 0
    atom = 0
    nearer = 0.6  # an image replaces an atom only if so much nearer: a stretched bond stays as written
    while waiting.any():
        written = positions - positions[atom]
        images = (written - np.round(written @ inverse) @ lattice)[:, None] + shifts
        nearest = images[np.arange(len(images)), np.linalg.norm(images, axis=-1).argmin(1)]
        direct = np.linalg.norm(written, axis=1)
        across = np.linalg.norm(nearest, axis=1) / nearer
        better = waiting & (np.minimum(direct, across) < cost)
        placed[better] = (placed[atom] + np.where((across < direct)[:, None], nearest, written))[better]
        cost[better] = np.minimum(direct, across)[better]
        atom = int(np.where(waiting, cost, np.inf).argmin())
        waiting[atom] = False
    return positions + np.round((placed - positions) @ inverse) @ lattice


def joined(positions: Array, lattice: Array | None, name: str) -> tuple[Array, tuple[str, ...]]:
    """The atoms as one molecule, and a remark if any has moved. Orbitals at the Gamma point stay the same."""
    if lattice is None or not len(positions) or np.abs(positions).max() > LONGEST:
        return positions, ()
    moved = unwrapped(positions, lattice)
    remark = f"The molecule in {name} lies across a face of its periodic cell, and is joined."
    return moved, (remark,) if (moved != positions).any() else ()
