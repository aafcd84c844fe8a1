"""Large samples of rho, drawn in parts on all workers. The parts do not depend on how many those are."""

import numpy as np

from sce_torch.arrays import Array, Indices
from sce_torch.densities.sampling import drawn_along
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.kernels.tree import kd_order
from sce_torch.ranks import Ranks
from sce_torch.threads import shared_map

CELLS = 16  # into which points are cut before the workers order them


def weighted_sample(
    problem: SampledProblem, count: float, ranks: Ranks, key: tuple[int, ...]
) -> tuple[Array, Array]:
    """At least `count` folded points, and their weights, which sum to 1."""
    # Each part is one scrambled Sobol net. A larger one is hardly more even, and leaves the cache.
    size = min(2**16, 1 << int(np.ceil(np.log2(count / 2))))
    parts = range(int(np.ceil(count / size)))
    problem.weighted_sample(2, np.random.default_rng(0))  # what it caches is made once, not by each thread
    drawn = shared_map(
        lambda k: problem.weighted_sample(size, np.random.default_rng([*key, k])), parts, ranks
    )
    points, weights = map(np.concatenate, zip(*drawn))
    return points, weights / len(parts)


def cells_of(points: Array, count: int, split: float = 0.5) -> list[Indices]:
    """The rows of about `count` compact cells."""
    order, edges = kd_order(points, -(-len(points) // count), split, True)
    return np.split(order, edges[1:-1])


def even_sample(
    problem: SampledProblem, count: int, surplus: float, ranks: Ranks, key: tuple[int, ...]
) -> Array:
    """As `SampledProblem.even_sample`: folded points of equal weight, each distributed as rho."""
    points, weights = weighted_sample(problem, surplus * count, ranks, (*key, 0))
    chart = np.ascontiguousarray(problem.symmetry.chart(points))
    orders = shared_map(
        lambda rows: rows[kd_order(chart[rows], 1, 0.5, True)[0]], cells_of(chart, CELLS), ranks
    )
    return points[drawn_along(np.concatenate(orders), weights, count, np.random.default_rng([*key, 1]))]
