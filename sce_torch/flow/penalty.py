"""The potential that pushes a surplus of electrons away, on all levels of a grid at once.

It is an additive multigrid for the H^-1 norm weighted by rho / mass. Arrays hold all coefficients in float32.
"""

from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.geometry.grid import Grid
from sce_torch.kernels.dynamics import along


class Banded(NamedTuple):
    """A matrix whose row j is `weights[j]`, from the column `firsts[j]` on."""

    firsts: Any
    weights: Any

    @classmethod
    def of(cls, matrix: Array) -> "Banded":
        held = np.abs(matrix) > 1e-7  # smaller entries are zeros but for rounding
        firsts = held.argmax(1)
        ends = held.shape[1] - held[:, ::-1].argmax(1)
        width = (ends - firsts)[held.any(1)].max()
        firsts = np.minimum(firsts, held.shape[1] - width)
        weights = np.take_along_axis(matrix * held, firsts[:, None] + np.arange(width), 1)
        return cls(firsts, weights.astype(np.float32))

    def __call__(self, source: Any, axis: int) -> Any:
        before = source.shape[:axis]
        after = source.shape[axis + 1 :]
        target = np.empty((*before, len(self.firsts), *after), np.float32)
        outer = int(np.prod(before))
        inner = int(np.prod(after))
        along(*self, source.reshape(outer, -1, inner), target.reshape(outer, -1, inner))
        return target


class Penalty:
    def __init__(self, grid: Grid) -> None:
        self.grids = [grid]
        while (coarser := self.grids[-1].coarser()).shape != self.grids[-1].shape:
            self.grids.append(coarser)
        self._ups = []
        self._downs = []
        for fine, coarse in zip(self.grids, self.grids[1:]):
            maps = [mine.from_axis(theirs) for mine, theirs in zip(fine.axes, coarse.axes)]
            if fine is grid:  # the coarser levels hold only their free coefficients
                maps = [axis.ties @ matrix for axis, matrix in zip(grid.axes, maps)]
            self._ups.append([Banded.of(matrix) for matrix in maps])
            self._downs.append([Banded.of(matrix.T) for matrix in maps])

    def _levels(self, moments: Any) -> list[Any]:
        """The moments of every level's B-splines. Those given are folded in place."""
        self.grids[0].fold(moments)
        levels = [moments]
        for x, y, z in self._downs:
            levels.append(z(y(x(levels[-1], 0), 1), 2))
        return levels

    def _up(self, level: int, coefficients: Any) -> Any:
        x, y, z = self._ups[level]
        return x(y(z(coefficients, 2), 1), 0)

    def gains(self, moments: Any, mobility: Any, target: Any, fewest: float) -> list[Any]:
        """For each B-spline, the potential that pushes out one surplus electron in about a step.

        `mobility` holds the moments of 1 / mass. Each B-spline counts as having `fewest` electrons more, so
        that a lone one is not thrown about.
        """
        counts, sums, due = (self._levels(array.copy()) for array in (moments, mobility, target))
        overall = mobility.sum() / moments.sum()
        mean = np.full_like(counts[-1], overall)
        gains = []
        for level, grid in reversed(list(enumerate(self.grids))):
            if level < len(self._ups):  # an empty B-spline takes the mobility of the level below
                mean = self._up(level, mean)
            mean = np.maximum((sums[level] + mean / 2) / (counts[level] + 0.5), overall / 100)
            x, y, z = (axis.widths**-2.0 for axis in grid.axes)
            stiffness = mean * (np.maximum(counts[level], due[level]) + fewest)
            gain = 1 / ((x[:, None, None] + y[:, None] + z) * (stiffness if level else grid.free(stiffness)))
            gains.append((gain if level else grid.tied(gain)).astype(np.float32))
        return gains[::-1]

    def response(self, surplus: Any, gains: list[Any]) -> Any:
        """The coefficients by which v must fall. They take the memory of `surplus`."""
        levels = self._levels(surplus)
        for level, gain in zip(levels, gains):
            level *= gain
        for k in reversed(range(len(self._ups))):
            levels[k] += self._up(k, levels[k + 1])
        self.grids[0].tie(surplus)
        return surplus
