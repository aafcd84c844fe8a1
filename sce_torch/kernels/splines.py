"""A tricubic spline at many points, in float64."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sce_torch.arrays import Array
from sce_torch.kernels.caching import njit
from sce_torch.kernels.forms import in_space
from sce_torch.threads import thread_map, thread_slices

FEWEST, MOST = 2**12, 2**19  # points in one call: enough to be worth a thread, and quick to interrupt


@njit(nogil=True)
def _basis(knots: Array, pieces: Array, s: float, weights: Array) -> int:
    """The cell of s, whose four B-splines are written to `weights`. An axis that begins at 0 is folded."""
    s = min(max(abs(s) if knots[0] == 0 else s, knots[0]), knots[-1])
    cell = max(min(np.searchsorted(knots, s, "right") - 1, len(knots) - 2), 0)
    t = s - knots[cell]
    for k in range(4):
        weights[k] = pieces[cell, 0, k] + t * (
            pieces[cell, 1, k] + t * (pieces[cell, 2, k] + t * pieces[cell, 3, k])
        )
    return cell


@njit(nogil=True)
def _add_values(
    coefficients: Array, knots: Any, pieces: Any, axial: bool, points: Array, values: Array
) -> None:
    a, b, c = np.empty(4), np.empty(4), np.empty(4)
    for row in range(len(points)):
        u, v, w = points[row, 0], points[row, 1], points[row, 2]
        p = _basis(knots[0], pieces[0], math.sqrt(u * u + v * v) if axial else u, a)
        q = _basis(knots[1], pieces[1], v, b)
        r = _basis(knots[2], pieces[2], w, c)
        total = 0.0
        for i in range(4):
            for j in range(4):
                line = 0.0
                for k in range(4):
                    line += c[k] * coefficients[p + i, q + j, r + k]
                total += a[i] * b[j] * line
        values[row] += total


def spline_values(
    coefficients: Array, axes: Sequence[tuple[Array, Array]], frames: Array, axial: bool, points: Array
) -> Array:
    """The mean over `frames` at points (M, dim). `axes` holds each one's knots and `cubic_pieces`."""
    knots, pieces = (tuple(map(np.ascontiguousarray, part)) for part in zip(*axes))
    points, values = in_space(points), np.zeros(len(points))

    def work(part: slice) -> None:
        for frame in frames:
            _add_values(coefficients, knots, pieces, axial, points[part] @ frame.T, values[part])

    thread_map(work, thread_slices(len(points), FEWEST, MOST))
    return values / len(frames)
