"""A density on a skewed lattice: its spline, with a quadrature, and its Coulomb potential."""

import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.interpolate import BSpline
from scipy.special import erf

from sce_torch.arrays import Array, Indices

MARGIN = 6  # cells of zeros around the values, in which the spline dies out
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
    most = 3  # of a block's mass along an axis; more would put a Gauss point far outside the block
    skew = np.clip((third - 3 * mean * variance - mean**3) / (2 * variance**1.5), -most, most)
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
        levels = 6  # the largest block, of 32 cells a side, is for the empty corners of a box
        while len(masses) < levels and min(masses[-1].shape) > 2:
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


def _squared_length(axes: Array, x: Array, y: Array, z: Array) -> Array:
    """|x a + y b + z c|^2 on the grid of three 1D arrays."""
    metric = axes @ axes.T
    x = x[:, None, None]
    y = y[:, None]
    plane = metric[0, 0] * x * x + metric[1, 1] * y * y + 2 * metric[0, 1] * x * y
    return plane + z * (metric[2, 2] * z + 2 * (metric[0, 2] * x + metric[1, 2] * y))


def _signed(count: int) -> Array:
    return np.fft.ifftshift(np.arange(count) - count // 2).astype(float)


class Poisson:
    """The potential of rho, given at origin + (i, j, k) @ axes. It is valid on and around that lattice.

    There are no periodic images. Ewald's split: erfc(r/a)/r is short-ranged, and is applied by FFT with a
    little padding; the smooth rest is convolved on a coarser lattice of twice the size.
    """

    def __init__(self, rho: Array, origin: Array, axes: Array) -> None:
        steps = np.linalg.norm(axes, axis=1)
        inverse = np.linalg.inv(axes)
        coarse_points = 64  # a side of the coarse lattice, whose doubled FFT then takes a moment
        coarse_step = max((steps * rho.shape).max() / coarse_points, steps.max())
        width = 3.5 * coarse_step  # the smooth part then has nothing left at the highest coarse wave number
        padding = 9  # coarse steps, over which the short-ranged part dies out before it meets its image
        margin = np.ceil(padding * coarse_step * np.linalg.norm(inverse, axis=0)).astype(int)
        shape = np.array([fft.next_fast_len(int(n), real=True) for n in rho.shape + 2 * margin])
        spectrum = fft.rfftn(np.pad(rho, list(zip(margin, shape - rho.shape - margin))))
        waves = [_signed(shape[0]), _signed(shape[1]), np.arange(shape[2] // 2 + 1.0)]
        k2 = _squared_length(2 * math.pi * inverse.T / shape[:, None], *waves)

        # Half of the smoothing goes into the charge, which then fits the coarse lattice.
        coarse = np.minimum(np.ceil(shape * steps / coarse_step).astype(int), shape)
        rows, columns = (_signed(count).astype(int) for count in coarse[:2])
        low = np.ix_(rows, columns, np.arange(coarse[2] // 2 + 1))
        smooth = fft.irfftn(spectrum[low] * np.exp(-k2[low] * width**2 / 8), coarse)
        charge = smooth * abs(np.linalg.det(axes))
        coarse_axes = axes * (shape / coarse)[:, None]
        r = np.sqrt(_squared_length(coarse_axes, *map(_signed, 2 * coarse)) + 1e-30 * width**2)
        kernel = fft.rfftn(erf(r * math.sqrt(2) / width) / r).real
        far = fft.irfftn(fft.rfftn(charge, 2 * coarse) * kernel, 2 * coarse)
        self._far = ndimage.spline_filter(far[: coarse[0], : coarse[1], : coarse[2]], order=5)

        k2[0, 0, 0] = 1e-30 / width**2
        for plane, k2_plane in zip(spectrum, k2):
            plane *= -4 * math.pi * np.expm1(-k2_plane * width**2 / 4) / k2_plane
        del k2
        near = fft.irfftn(spectrum, shape, overwrite_x=True)
        inside = tuple(slice(m, m + n) for m, n in zip(margin, rho.shape))
        self.near_energy = 0.5 * float(np.einsum("ijk,ijk", near[inside], rho) * abs(np.linalg.det(axes)))
        self._near = ndimage.spline_filter(near, order=5, output=near)
        self._origin = origin - margin @ axes
        self._inverse = inverse
        self._ratio = coarse / shape
        self._box = margin * 0.8, margin * 1.2 + rho.shape

    def covers(self, points: Array) -> NDArray[np.bool_]:
        indices = (points - self._origin) @ self._inverse
        return ((self._box[0] < indices) & (indices < self._box[1])).all(1)

    def far(self, points: Array) -> Array:
        """The smooth part of the potential."""
        indices = (points - self._origin) @ self._inverse * self._ratio
        return ndimage.map_coordinates(self._far, indices.T, order=5, prefilter=False)

    def __call__(self, points: Array) -> Array:
        indices = (points - self._origin) @ self._inverse
        return self.far(points) + ndimage.map_coordinates(self._near, indices.T, order=5, prefilter=False)
