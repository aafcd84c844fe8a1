"""A tricubic spline at many points, in float64."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sce_torch.arrays import Array, Indices
from sce_torch.kernels.caching import njit
from sce_torch.kernels.forms import in_space
from sce_torch.threads import thread_map, thread_slices


@njit(nogil=True)
def _basis(knots: Array, pieces: Array, rows: Indices, s: float, weights: Array, near: Indices) -> None:
    """The four B-splines at s, and the rows of their coefficients. An axis that begins at 0 is folded."""
    s = min(max(abs(s) if knots[0] == 0 else s, knots[0]), knots[-1])
    cell = max(min(np.searchsorted(knots, s, "right") - 1, len(knots) - 2), 0)
    t = s - knots[cell]
    for k in range(4):
        value = pieces[cell, 0, k] + t * (
            pieces[cell, 1, k] + t * (pieces[cell, 2, k] + t * pieces[cell, 3, k])
        )
        weights[k] = value * (rows[cell + k] >= 0)
        near[k] = max(rows[cell + k], 0)


@njit(nogil=True)
def _add_values(
    free: Array, knots: Any, pieces: Any, rows: Any, axial: bool, points: Array, values: Array
) -> None:
    a = np.empty(4)
    b = np.empty(4)
    c = np.empty(4)
    p = np.empty(4, np.uint64)
    q = np.empty(4, np.uint64)
    r = np.empty(4, np.uint64)
    for row in range(len(points)):
        u = points[row, 0]
        v = points[row, 1]
        w = points[row, 2]
        _basis(knots[0], pieces[0], rows[0], math.sqrt(u * u + v * v) if axial else u, a, p)
        _basis(knots[1], pieces[1], rows[1], v, b, q)
        _basis(knots[2], pieces[2], rows[2], w, c, r)
        total = 0.0
        for i in range(4):
            for j in range(4):
                line = 0.0
                for k in range(4):
                    line += c[k] * free[p[i], q[j], r[k]]
                total += a[i] * b[j] * line
        values[row] += total


def spline_values(
    free: Array, axes: Sequence[tuple[Array, ...]], frames: Array, axial: bool, points: Array
) -> Array:
    """The mean over `frames` at points (M, dim), from the free coefficients.

    `axes` holds each one's knots, its `cubic_pieces`, and the map to all its coefficients from the free ones.
    """
    knots, pieces, ties = (tuple(map(np.ascontiguousarray, part)) for part in zip(*axes))
    rows = tuple(np.where(tie.any(1), tie.argmax(1), -1) for tie in ties)
    free = np.ascontiguousarray(free)
    points = in_space(points)
    values = np.zeros(len(points))

    def work(part: slice) -> None:
        for frame in frames:
            _add_values(free, knots, pieces, rows, axial, points[part] @ frame.T, values[part])

    thread_map(work, thread_slices(len(points), 2**12, 2**19))
    return values / len(frames)
