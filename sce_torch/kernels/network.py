"""The network at many points, without its gradient."""

from typing import Any

import numpy as np

from sce_torch.arrays import Array
from sce_torch.kernels.caching import njit
from sce_torch.kernels.fields import forward, with_scratch
from sce_torch.kernels.forms import Network, in_space
from sce_torch.kernels.lanes import LANES, OPTIONS, load, store
from sce_torch.threads import thread_map, thread_slices


@njit(**OPTIONS)
def network_values(field: Network, points: Any, values: Any) -> None:
    """v at points (M, 3), without its gradient."""
    work = field.scratch[4]
    for start in range(0, len(points), LANES):
        for lane in range(LANES):
            for k in range(3):
                work[k, lane] = points[min(start + lane, len(points) - 1), k]
        value, output, root = forward(field, load(work, 0), load(work, 1), load(work, 2))
        store(work, 0, value + root * root * output)
        for lane in range(min(LANES, len(points) - start)):
            values[start + lane] = work[0, lane]


@njit(**OPTIONS)
def network_sums(field: Network, x: Any, sums: Any) -> None:
    """For configurations x (M, N, 3), sums over the electrons of each last unit, then of each p_k."""
    work = field.scratch[4]
    total = field.scratch[6]
    width = len(field.head)
    for start in range(0, len(x), LANES):
        total[:] = 0.0
        for i in range(x.shape[1]):
            for lane in range(LANES):
                for k in range(3):
                    work[k, lane] = x[min(start + lane, len(x) - 1), i, k]
            root = forward(field, load(work, 0), load(work, 1), load(work, 2))[2]
            for j in range(width):
                store(total, j, load(total, j) + load(field.scratch[5], j) * root * root)
            for k in range(len(field.sites)):
                store(total, width + k, load(total, width + k) + load(field.scratch[0], k))
        for lane in range(min(LANES, len(x) - start)):
            for j in range(sums.shape[1]):
                sums[start + lane, j] = total[j, lane]


def values_of(field: Network, points: Array) -> Array:
    points = np.ascontiguousarray(in_space(points))
    values = np.empty(len(points))
    parts = thread_slices(len(points), 2**10, 2**17)  # worth a thread, and quick to interrupt
    thread_map(lambda part: network_values(with_scratch(field), points[part], values[part]), parts)
    return values


def sums_of(field: Network, x: Array) -> Array:
    x = np.ascontiguousarray(in_space(x))
    sums = np.empty((len(x), len(field.head) + len(field.sites)))
    parts = thread_slices(len(x), max(LANES, 2**10 // x.shape[1]), 2**17 // x.shape[1])
    thread_map(lambda part: network_sums(with_scratch(field), x[part], sums[part]), parts)
    return sums
