"""Cubes of a periodic cell. Nothing marks them, but their density runs on smoothly from face to face."""

import numpy as np
from scipy.spatial import KDTree

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.formats.cell import translations, unwrapped

# Shares of the electrons per bohr, on a plane or other surface through the cell:
EMPTY = 1e-7  # a face with less cuts nothing that matters
CRYSTAL = 3e-3  # if every cut has more, the cell holds no separate molecule
BOND_DENSITY = 1e-2  # e/bohr^3; a cut through denser places breaks a bond, however large the cell
STEP_RATIO = 3  # the step across a periodic face is about as large as the steps beside it
FLATTENING = 0.65  # of a tail's logarithmic slope: it keeps more at an open face, and less where tails meet
MEETING = 0.1  # in log rho: a face where two steep tails meet lies this far above either's parabola
TAIL_LENGTH = 1.5  # bohr from a face, over which that slope is measured
EMPTIER = 3  # a plane replaces the face only if it holds so many times less; else the molecule is whole


def _spacings(axes: Array) -> Array:
    """The distances (3,) between lattice planes."""
    return 1 / np.linalg.norm(np.linalg.inv(axes), axis=0)


def profiles(values: Array, axes: Array) -> list[Array]:
    """Along each axis, the share of the electrons per bohr on each plane."""
    sums = [values.sum(tuple({0, 1, 2} - {axis})) for axis in range(3)]
    return [planes / planes.sum() / spacing for planes, spacing in zip(sums, _spacings(axes))]


def wraps(values: Array, axes: Array) -> list[bool]:
    """For each axis, whether density leaves through one face and comes in through the other."""
    found = []
    for axis, (profile, spacing) in enumerate(zip(profiles(values, axes), _spacings(axes))):
        before, across, after = np.abs(np.diff(np.moveaxis(values, axis, 0)[[-2, -1, 0, 1]], axis=0)).sum(
            (1, 2)
        )
        depth = max(round(TAIL_LENGTH / spacing), 3) + 1
        slopes = [np.diff(np.log(side[:depth] + 1e-300)) for side in (profile, profile[::-1])]
        flattens = any(
            s[0] <= FLATTENING * max(s.max(), 0) or 2 * s[1] - s[0] - s[2] > MEETING for s in slopes
        )
        found.append(
            bool(profile[[0, -1]].min() > EMPTY and across <= STEP_RATIO * max(before, after) and flattens)
        )
    return found


def _by_planes(values: Array, axes: Array) -> tuple[Array, Array, float, float]:
    """The cell cut along its emptiest planes."""
    starts = []
    for profile, spacing in zip(profiles(values, axes), _spacings(axes)):
        count = len(profile)
        offsets = np.abs((np.arange(count)[:, None] - np.arange(count) - 0.5 + count / 2) % count - count / 2)
        start = int((np.exp(-2 * spacing * offsets) @ profile).argmin())  # the middle of the widest gap
        if profile[[0, -1]].sum() < max(EMPTIER * profile[[start, start - 1]].sum(), EMPTY):
            start = 0
        starts.append(start - count * (2 * start > count))
    values = np.roll(values, np.negative(starts), (0, 1, 2)) if any(starts) else values
    share = max(profile[[0, -1]].mean() for profile in profiles(values, axes))
    return values, np.array(starts), share, max(values.take([0, -1], axis).max() for axis in range(3))


def _by_atoms(values: Array, axes: Array, atoms: Array) -> tuple[Array, Array, float, float]:
    """Each point moved to its image nearest to the atoms: a long molecule can lie across every plane."""
    shape = np.array(values.shape)
    lattice = axes * shape[:, None]
    cells = np.floor(atoms @ np.linalg.inv(lattice))
    shifts = translations(np.eye(3), 2)[:, None] - cells  # (T, A, 3), in cells
    tree = KDTree((atoms + shifts @ lattice).reshape(-1, 3))
    indices = np.moveaxis(np.indices(values.shape, dtype=np.int32), 0, -1)
    nearest = np.array([tree.query(plane @ axes)[1] for plane in indices])
    moved = indices - (shifts.reshape(-1, 3) * shape).astype(np.int32)[nearest]
    share = peak = 0.0
    for axis, spacing in enumerate(_spacings(axes)):
        cut = (np.roll(moved, -1, axis) - moved != np.eye(3)[axis]).any(-1)
        share = max(share, values[cut].sum() / values.sum() / spacing)
        peak = max(peak, values[cut].max())
    start = moved.min((0, 1, 2))
    size = moved.max((0, 1, 2)) - start + 1
    if np.prod(size, dtype=float) > limits.GRID_POINTS:
        return values, np.zeros(3), np.inf, np.inf
    whole = np.zeros(size)
    whole[tuple(np.moveaxis(moved - start, -1, 0))] = values
    return whole, start, share, peak


def one_molecule(
    origin: Array, axes: Array, values: Array, positions: Array
) -> tuple[Array, Array, Array, float] | None:
    """The molecule in a periodic cell, cut out along empty space; None for a crystal, a slab or a chain.

    Returns:
        The new origin, values and positions, and the share of the electrons per bohr on the cut.
    """
    lattice = axes * np.array(values.shape)[:, None]
    whole, start, share, peak = _by_planes(values, axes)
    atoms = positions - np.floor((positions - origin - start @ axes) @ np.linalg.inv(lattice)) @ lattice
    if (share > CRYSTAL or peak > BOND_DENSITY) and len(positions):
        atoms = unwrapped(positions, lattice)
        whole, start, share, peak = _by_atoms(values, axes, atoms - origin)
    return None if share > CRYSTAL or peak > BOND_DENSITY else (origin + start @ axes, whole, atoms, share)
