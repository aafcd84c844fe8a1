"""Cubes of a periodic cell. Nothing marks them, but their density runs on smoothly from face to face."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.formats.cell import translations, unwrapped


def _spacings(axes: Array) -> Array:
    """The distances (3,) between lattice planes."""
    return 1 / np.linalg.norm(np.linalg.inv(axes), axis=0)


def profiles(values: Array, axes: Array) -> list[Array]:
    """Along each axis, the share of the electrons per bohr on each plane."""
    sums = [values.sum(tuple({0, 1, 2} - {axis})) for axis in range(3)]
    return [planes / planes.sum() / spacing for planes, spacing in zip(sums, _spacings(axes))]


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


@dataclass(frozen=True)
class Periodicity:
    """Tells a periodic cell from an open box, and cuts its molecule out.

    Attributes:
        empty: A face with a smaller share of the electrons per bohr cuts nothing that matters.
        crystal: If every cut has a larger share per bohr, the cell holds no separate molecule.
        bond_density: In e/bohr^3. A cut through denser places breaks a bond, however large the cell.
        step_ratio: The step across a periodic face is about as large as the steps beside it.
        flattening: Of a tail's logarithmic slope: it keeps more at an open face, and less where tails meet.
        meeting: In log rho. A face where two steep tails meet lies this far above either's parabola.
        tail_length: In bohr from a face, over which that slope is measured.
        emptier: A plane replaces the face only if it holds so many times less; else the molecule is whole.
    """

    empty: float = 1e-7
    crystal: float = 3e-3
    bond_density: float = 1e-2
    step_ratio: float = 3.0
    flattening: float = 0.65
    meeting: float = 0.1
    tail_length: float = 1.5
    emptier: float = 3.0

    def wraps(self, values: Array, axes: Array) -> bool:
        """Whether, along any axis, density leaves through one face and comes in through the other."""
        for axis, (profile, spacing) in enumerate(zip(profiles(values, axes), _spacings(axes))):
            planes = np.moveaxis(values, axis, 0)[[-2, -1, 0, 1]]
            before, across, after = np.abs(np.diff(planes, axis=0)).sum((1, 2))
            smooth = across <= self.step_ratio * max(before, after)
            if not (smooth and profile[[0, -1]].min() > self.empty):
                continue
            depth = max(round(self.tail_length / spacing), 3) + 1
            for side in profile, profile[::-1]:
                s = np.diff(np.log(side[:depth] + 1e-300))
                if s[0] <= self.flattening * max(s.max(), 0) or 2 * s[1] - s[0] - s[2] > self.meeting:
                    return True
        return False

    def _by_planes(self, values: Array, axes: Array) -> tuple[Array, Array, float, float]:
        """The cell cut along its emptiest planes: values, first index, and the share and peak on the cut."""
        starts = []
        for profile, spacing in zip(profiles(values, axes), _spacings(axes)):
            count = len(profile)
            index = np.arange(count)
            offsets = np.abs((index[:, None] - index - 0.5 + count / 2) % count - count / 2)
            start = int((np.exp(-2 * spacing * offsets) @ profile).argmin())  # the middle of the widest gap
            if profile[[0, -1]].sum() < max(self.emptier * profile[[start, start - 1]].sum(), self.empty):
                start = 0
            starts.append(start - count * (2 * start > count))
        values = np.roll(values, np.negative(starts), (0, 1, 2)) if any(starts) else values
        share = max(profile[[0, -1]].mean() for profile in profiles(values, axes))
        return values, np.array(starts), share, max(values.take([0, -1], axis).max() for axis in range(3))

    def one_molecule(
        self, origin: Array, axes: Array, values: Array, positions: Array
    ) -> tuple[Array, Array, Array, float] | None:
        """The molecule in a periodic cell, cut out along empty space; None for a crystal, a slab or a chain.

        Returns:
            The new origin, values and positions, and the share of the electrons per bohr on the cut.
        """
        lattice = axes * np.array(values.shape)[:, None]
        whole, start, share, peak = self._by_planes(values, axes)
        atoms = positions - np.floor((positions - origin - start @ axes) @ np.linalg.inv(lattice)) @ lattice
        if (share > self.crystal or peak > self.bond_density) and len(positions):
            atoms = unwrapped(positions, lattice)
            whole, start, share, peak = _by_atoms(values, axes, atoms - origin)
        if share > self.crystal or peak > self.bond_density:
            return None
        return origin + start @ axes, whole, atoms, share
