"""The sum of very many Gaussians of one width, at a cost that does not grow with their number."""

import math
from dataclasses import dataclass

import numpy as np

from sce_torch.arrays import Array
from sce_torch.kernels.clouds import Curve, curve_squares, near_sums
from sce_torch.kernels.forms import in_space
from sce_torch.threads import in_parts

MOST_CELLS = 2**20  # along a side, so that a cell's number fits an integer


class Bells:
    """The sum over the Gaussians near each point. Beyond `reach` widths, one has under 1e-7 of its peak."""

    def __init__(self, centres: Array, width: float, weights: Array, reach: float = 5.7) -> None:
        self.corner = centres.min(0)
        self.cell = max(reach * width / 3, float(np.ptp(centres, axis=0).max()) / (MOST_CELLS - 1))
        places = in_space((centres - self.corner) / self.cell)
        self.side = int(places.max()) + 1
        keys = places.astype(np.int64) @ self.side ** np.arange(2, -1, -1)
        order = keys.argsort()
        self.keys = keys[order]
        self.sites = np.ascontiguousarray(np.column_stack([places, weights])[order].T)
        spread = width / self.cell
        self.units = np.append(1, 3 * [self.cell / width**2])
        self.reach = reach * spread
        squares, first = curve_squares(spread**2, self.reach)
        values = np.exp(-0.5 * squares / spread**2) / (math.sqrt(2 * math.pi) * width) ** centres.shape[1]
        values[-2:] = 0
        self.curve = Curve(values, first, spread**2)

    def __call__(self, points: Array) -> Array:
        """The sum and its gradient, (M, 4)."""

        def part(x: Array) -> Array:
            return near_sums(self.curve, x, self.sites, self.keys, self.side, self.reach)

        places = np.ascontiguousarray(in_space((points - self.corner) / self.cell))
        return in_parts(part, places, rows=2**11) * self.units


@dataclass(frozen=True)
class Regridding:
    """Where Gaussians crowd, a lattice of narrower ones has the same sum: each is a convolution of two.

    Attributes:
        spacing: Of the lattice, in widths. The sum is then right to about 1e-6.
        block: Steps along a side of the cubes whose Gaussians are spread together.
        margin: Steps beyond a cube to which they are spread.
        crowded: Gaussians in a cube, over its lattice points, from which the lattice is the quicker.
    """

    spacing: float = 0.57
    block: int = 12
    margin: int = 7
    crowded: float = 0.3

    def _spread(self, places: Array, weights: Array) -> Array:
        """The weights of a cube's lattice with its margin. `places` are in steps from its corner."""
        ticks = np.arange(-self.margin, self.block + self.margin)
        total = 0.0
        for rows in np.array_split(np.arange(len(places)), 1 + len(places) // 2048):
            bells = np.exp(-((self.spacing * (ticks - places[rows].T[..., None])) ** 2))
            first, *others = bells / bells.sum(-1, keepdims=True)
            rest = others[0] if len(others) == 1 else (others[0][..., None] * others[1][:, None])
            total = total + (weights[rows, None] * first).T @ rest.reshape(len(rows), -1)
        return np.ravel(total)

    def bells(self, centres: Array, width: float, weights: Array) -> list[Bells]:
        """Together they are the sum of these Gaussians."""
        dim = centres.shape[1]
        step = self.spacing * width
        places = centres / step
        cubes, cube_of, counts = np.unique(
            places // self.block, axis=0, return_inverse=True, return_counts=True
        )
        crowded = counts > self.crowded * self.block**dim
        sparse = ~crowded[cube_of]
        found = [Bells(centres[sparse], width, weights[sparse])] if sparse.any() else []
        if not crowded.any():
            return found
        offsets = np.indices([self.block + 2 * self.margin] * dim).reshape(dim, -1).T - self.margin
        corners = self.block * cubes[crowded]
        spread = [
            self._spread(places[cube_of == k] - corner, weights[cube_of == k])
            for k, corner in zip(np.flatnonzero(crowded), corners)
        ]
        nodes = (corners[:, None] + offsets).reshape(-1, dim)
        order = np.lexsort(nodes.T)
        starts = np.flatnonzero(np.diff(nodes[order], axis=0, prepend=np.inf).any(1))
        sums = np.add.reduceat(np.concatenate(spread)[order], starts)
        held = sums > 1e-12 * sums.max()
        return [*found, Bells(step * nodes[order[starts[held]]], width / math.sqrt(2), sums[held])]
