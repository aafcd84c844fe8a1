"""Cutting points into compact cells of equal count, which SciPy's k-d tree does not expose."""

import numpy as np

from sce_torch.arrays import Array, Indices
from sce_torch.kernels.caching import njit


@njit(nogil=True)
def _select(points: Array, order: Indices, low: int, high: int, middle: int, axis: int) -> None:
    """Rearrange rows low..high so that none before `middle` exceeds any after it (quickselect)."""
    high -= 1
    while low < high:
        pivot = points[middle, axis]
        i = low
        j = high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for c in range(points.shape[1]):
                    points[i, c], points[j, c] = points[j, c], points[i, c]
                i = i + 1
                j = j - 1
        low = i if j < middle else low
        high = j if middle < i else high


@njit(nogil=True)
def _widest(points: Array, low: int, high: int, axis: int) -> int:
    """The axis along which rows low..high spread most; `axis` if they do not."""
    best = 0.0
    for c in range(points.shape[1]):
        total = 0.0
        squares = 0.0
        count = 0
        for i in range(low, high, 1 + (high - low) // 64):
            offset = points[i, c] - points[low, c]
            total = total + offset
            squares = squares + offset * offset
            count = count + 1
        if squares - total * total / count > best:
            axis = c
            best = squares - total * total / count
    return axis


@njit(nogil=True)
def halve_alike(first: Array, second: Array, leaf: int) -> tuple[Indices, Indices, Indices]:
    """Orders of two sets of as many points, in which equal places hold near points.

    Both are halved along the same axis, again and again, into cells of at most `leaf` points, whose
    edges come last.
    """
    first = first.copy()
    second = second.copy()
    order = np.arange(len(first))
    other = np.arange(len(first))
    edges = [0]
    cells = [(0, len(first))]
    while cells:
        low, high = cells.pop()
        if high - low <= leaf:
            edges.append(high)
            continue
        axis = _widest(first, low, high, 0)
        middle = (low + high) // 2
        _select(first, order, low, high, middle, axis)
        _select(second, other, low, high, middle, axis)
        cells.append((middle, high))
        cells.append((low, middle))
    return order, other, np.array(edges)


@njit(nogil=True)
def kd_order(points: Array, leaf: int, split: float, widest: bool, unit: int = 1) -> tuple[Indices, Indices]:
    """The order of a k-d tree, and the edges of its leaves of at most `leaf` points.

    Cells are cut along their widest axis, or else along each axis in turn. The first levels
    put the share `split` of the points on one side, so that other values give other leaves.
    Cells of more than `unit` points are cut at a multiple of it.
    """
    points = points.copy()
    order = np.arange(len(points))
    dim = points.shape[1]
    edges = [0]
    cells = [(0, len(points), 0)]
    while cells:
        low, high, depth = cells.pop()
        if high - low <= leaf:
            edges.append(high)
            continue
        axis = _widest(points, low, high, depth % dim) if widest else depth % dim
        middle = low + max(1, int((high - low) * (split if high - low > 4 * leaf else 0.5)))
        if high - low > unit:
            middle = low + max(1, (middle - low + unit // 2) // unit) * unit
        _select(points, order, low, high, middle, axis)
        cells.append((middle, high, depth + 1))
        cells.append((low, middle, depth + 1))
    return order, np.array(edges)
