"""A non-negative function on a lattice, in index coordinates: the square of a quintic B-spline."""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.interpolate import BSpline

from sce_torch.arrays import Array, Indices

MARGIN = 6  # cells of zeros around the values, in which the spline dies out
OCTREE_LEVELS = 6  # the largest block, of 32 cells a side, is for the empty corners of a box
LARGEST_SKEW = 3  # of a block's mass along an axis; more would put a Gauss point far outside the block
_BELL = BSpline.basis_element(np.arange(-3, 4), extrapolate=False)
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def _bells(x: Array, knots: Indices) -> Array:
    return np.nan_to_num(_BELL(x[:, None] - knots))


def _eight_points(mass: Array) -> tuple[Array, Array]:
    """Points (B, 8, 3) and weights (B, 8) for blocks of masses (B, n, n, n), in steps from their corners.

    They keep each block's mass, mean and covariance, and its skew along each axis: a two-point
    Gauss rule in each direction, so the weights are positive.
    """
    middle = (mass.shape[1] - 1) / 2
    powers = (np.arange(mass.shape[1])[:, None] - middle) ** np.arange(4)
    moments = np.einsum("bxyz,zk,yj,xi->bijk", mass, powers, powers, powers, optimize=True)
    total = moments[:, 0, 0, 0].copy()
    moments /= total[:, None, None, None]
    unit = np.eye(3, dtype=int)
    mean, second, third = (moments[:, *np.moveaxis(k, -1, 0)] for k in (unit, unit + unit[:, None], 3 * unit))
    covariance = second - mean[:, :, None] * mean[:, None] + 1e-9 * unit
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    skew = np.clip((third - 3 * mean * variance - mean**3) / (2 * variance**1.5), -LARGEST_SKEW, LARGEST_SKEW)
    root = np.sqrt(1 + skew**2)
    signs = 2 * _CORNERS - 1
    nodes = skew[:, None] + signs * root[:, None]
    weights = (0.5 - 0.5 * signs * (skew / root)[:, None]).prod(-1)
    return (middle + mean[:, None]) + nodes @ np.linalg.cholesky(covariance).mT, total[:, None] * weights


class SquaredSpline:
    """Passes through the values, is smooth and never negative, and ends six cells into a region of zeros."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._peak = values.max()
        roots = np.pad(np.sqrt(values), MARGIN)
        support = ndimage.maximum_filter(roots > 0, size=7)
        self._coefficients = ndimage.spline_filter(roots, order=5, output=roots)
        self._coefficients *= support

    def __call__(self, indices: Array) -> Array:
        at = np.clip(indices + MARGIN, -1, self._coefficients.shape).T
        return ndimage.map_coordinates(self._coefficients, at, order=5, prefilter=False) ** 2

    def resampled(self, step: float) -> Array:
        """The function on a lattice of this step that starts at -MARGIN."""
        roots = self._coefficients
        for count in self._coefficients.shape:
            roots = np.tensordot(roots, _bells(np.arange(0, count - 1, step), np.arange(count)), (0, 1))
        return np.square(roots, out=roots)

    def _blocks(self, budget: int) -> dict[int, Indices]:
        """An octree of about `budget` leaves, smallest where the values are large: corners, by side."""
        masses = [np.pad(self.values, MARGIN)]
        while len(masses) < OCTREE_LEVELS and min(masses[-1].shape) > 2:
            even = np.pad(masses[-1], [(0, n % 2) for n in masses[-1].shape])
            masses.append(sum((even[i::2, j::2, k::2] for i, j, k in _CORNERS[1:]), even[::2, ::2, ::2]))
        needs = [mass * 8.0**level for level, mass in enumerate(masses[1:])]
        ranked = np.concatenate([need.ravel() for need in needs])
        splits = min(budget // 7, len(ranked) - 1)
        threshold = -np.partition(-ranked, splits)[splits]
        leaves = {}
        blocks = np.argwhere(np.ones(masses[-1].shape))
        for level in range(len(masses) - 1, 0, -1):
            split = needs[level - 1][*blocks.T] > threshold
            leaves[2**level] = blocks[~split] * 2**level
            blocks = (2 * blocks[split, None] + _CORNERS).reshape(-1, 3)
            blocks = blocks[(blocks < masses[level - 1].shape).all(1)]
        return leaves | {1: blocks}

    def rule(self, budget: int, offset: float = 0.0) -> tuple[Array, Array]:
        """About `budget` indices (K, 3) and weights that sum to the function's integral.

        The trapezoid rule at half the spacing, starting at `offset` in [0, 0.5), is all but exact
        for the spline's square. Each block of it is then compressed to eight points.
        """
        leaves = self._blocks(budget // 8)
        padded = np.pad(self._coefficients, (2, max(leaves) + 3))
        points = []
        weights = []
        for side, corners in leaves.items():
            windows = sliding_window_view(padded, (side + 5,) * 3)
            bells = _bells(offset + np.arange(2 * side) / 2, np.arange(-2, side + 3))
            chunk = max(2**20 // (2 * side + 4) ** 3, 1)
            for start in range(0, len(corners), chunk):
                part = corners[start : start + chunk]
                roots = windows[*part.T]
                for _ in range(3):
                    roots = np.tensordot(roots, bells, (1, 1))
                mass = np.square(roots, out=roots)
                held = mass.sum((1, 2, 3)) > 1e-30 * self._peak
                steps, shares = _eight_points(mass[held])
                points.append((part[held, None] + (offset - MARGIN) + steps / 2).reshape(-1, 3))
                weights.append(shares.ravel() / 8)
        return np.concatenate(points), np.concatenate(weights)
