"""Sums of a function of the distance over many weighted points."""

from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.kernels.caching import njit

BITS = 42  # of a float64, which lie below a table's index: it has 1024 rows in each octave
FRACTION = (1 << BITS) - 1


class Curve(NamedTuple):
    """f at evenly spaced bit patterns of `shift` + d^2, so that no root or logarithm is needed."""

    values: Array
    first: int  # the pattern of the first row
    shift: float


def curve_squares(shift: float, farthest: float) -> tuple[Array, int]:
    """The squared distances of a curve's rows, out to `farthest`, and its `first`."""
    first, last = np.array([shift, shift + farthest**2]).view(np.int64) >> BITS
    return ((np.arange(first, last + 2) << BITS).view(np.float64) - shift).clip(0), int(first)


@njit(nogil=True, error_model="numpy", inline="always")
def _sums(curve: Curve, point: Array, sites: Any, begin: int, end: int) -> tuple[float, float, float, float]:
    """Of f, and of f times each coordinate's offset from the point."""
    x = sites[0, begin:end]
    y = sites[1, begin:end]
    z = sites[2, begin:end]
    weights = sites[3, begin:end]
    values = curve.values
    last = len(values) - 2
    total = along_x = along_y = along_z = 0.0
    for j in range(len(x)):
        a = x[j] - point[0]
        b = y[j] - point[1]
        c = z[j] - point[2]
        pattern = np.float64(a * a + b * b + c * c + curve.shift).view(np.int64)
        index = (pattern >> BITS) - curve.first
        row = np.uint64(index if index < last else last)  # unsigned, so that nothing checks for a wrap
        low = values[row]
        term = weights[j] * (low + (values[row + np.uint64(1)] - low) * ((pattern & FRACTION) * 0.5**BITS))
        total += term
        along_x += term * a
        along_y += term * b
        along_z += term * c
    return total, along_x, along_y, along_z


@njit(nogil=True)
def sums_up_to(curve: Curve, points: Array, sites: Any, ends: Any) -> Array:
    """At each of points (M, 3), over so many of the sites (4, G): three coordinates and a weight."""
    sums = np.empty(len(points))
    for i in range(len(points)):
        sums[i] = _sums(curve, points[i], sites, 0, ends[i])[0]
    return sums


@njit(nogil=True)
def near_sums(curve: Curve, points: Array, sites: Any, keys: Any, side: int, reach: float) -> Array:
    """(M, 4): `_sums` over the sites within `reach`, and some beyond.

    Lengths are in cells, of which a cube has side^3. `keys` are the ascending numbers of the sites' cells.
    """
    sums = np.zeros((len(points), 4))
    for i in range(len(points)):
        x, y, z = points[i]
        if not (min(x, y, z) > -reach and max(x, y, z) < side + reach):
            continue
        for a in range(max(int(x - reach), 0), min(int(x + reach) + 1, side)):
            for b in range(max(int(y - reach), 0), min(int(y + reach) + 1, side)):
                left = reach**2 - max(a - x, x - a - 1, 0) ** 2 - max(b - y, y - b - 1, 0) ** 2
                if left > 0:
                    column = (a * side + b) * side
                    begin = np.searchsorted(keys, column + max(int(z - left**0.5), 0))
                    end = np.searchsorted(keys, column + min(int(z + left**0.5) + 1, side))
                    for k, part in enumerate(_sums(curve, points[i], sites, begin, end)):
                        sums[i, k] += part
    return sums
