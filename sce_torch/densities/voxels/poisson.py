"""The Coulomb potential of a charge on a skewed lattice, with no periodic images.

Ewald's split: erfc(r/a)/r is short-ranged, and is applied by FFT with a little padding; the smooth
rest is convolved on a coarser lattice of twice the size.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.special import erf

from sce_torch.arrays import Array

COARSE_POINTS = 64  # a side of the coarse lattice, whose doubled FFT then takes a moment
WIDTH = 3.5  # coarse steps: the smooth part then has nothing left at that lattice's highest wave number
PADDING = 9  # coarse steps, over which the short-ranged part dies out before it meets its image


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
    """The potential of rho, given at origin + (i, j, k) @ axes. It is valid on and around that lattice."""

    def __init__(self, rho: Array, origin: Array, axes: Array) -> None:
        steps = np.linalg.norm(axes, axis=1)
        inverse = np.linalg.inv(axes)
        coarse_step = max((steps * rho.shape).max() / COARSE_POINTS, steps.max())
        width = WIDTH * coarse_step
        margin = np.ceil(PADDING * coarse_step * np.linalg.norm(inverse, axis=0)).astype(int)
        shape = np.array([fft.next_fast_len(int(n), real=True) for n in rho.shape + 2 * margin])
        spectrum = fft.rfftn(np.pad(rho, list(zip(margin, shape - rho.shape - margin))))
        waves = [_signed(shape[0]), _signed(shape[1]), np.arange(shape[2] // 2 + 1.0)]
        k2 = _squared_length(2 * math.pi * inverse.T / shape[:, None], *waves)

        # Half of the smoothing goes into the charge, which then fits the coarse lattice.
        coarse = np.minimum(np.ceil(shape * steps / coarse_step).astype(int), shape)
        low = np.ix_(
            _signed(coarse[0]).astype(int), _signed(coarse[1]).astype(int), np.arange(coarse[2] // 2 + 1)
        )
        smooth = fft.irfftn(spectrum[low] * np.exp(-k2[low] * width**2 / 8), coarse)
        charge = smooth * abs(np.linalg.det(axes))
        r = np.sqrt(
            _squared_length(axes * (shape / coarse)[:, None], *map(_signed, 2 * coarse)) + 1e-30 * width**2
        )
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
