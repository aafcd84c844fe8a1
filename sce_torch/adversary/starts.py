"""Starting configurations for the adversary."""

import numpy as np
from scipy.spatial import KDTree

from sce_torch.arrays import Array, Indices
from sce_torch.problem import Problem, directions


class Donors:
    """Relaxed configurations to borrow from. Any electron of a good one can stand in for a node near it."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.symmetry, self.x = problem.symmetry, x
        points = self.symmetry.chart(self.symmetry.fold(x.reshape(-1, problem.dim)))
        self._tree = KDTree(points, balanced_tree=False, compact_nodes=False) if points.shape[1] > 1 else None
        if self._tree is None:
            self._order = points[:, 0].argsort()
            self._sorted = points[self._order, 0]

    def _pick(self, nodes: Array, reach: int, rng: np.random.Generator) -> Indices:
        """An electron near each node, whose rank in distance is log-uniform up to `reach`."""
        points, total = self.symmetry.chart(nodes), self.x.shape[0] * self.x.shape[1]
        if self._tree is None:  # along one coordinate, near neighbours are many and alike
            rank = (float(reach) ** (2 * rng.random(len(nodes)))).astype(int) - 1
            place = np.searchsorted(self._sorted, points[:, 0])
            place = place + np.where(rng.random(len(nodes)) < 0.5, rank, -1 - rank)
            return self._order[place.clip(0, total - 1)]
        reach = min(reach, total)
        rank = ((reach + 1.0) ** rng.random(len(nodes))).astype(int) - 1
        near = self._tree.query(points, reach, eps=0.5)[1].reshape(len(nodes), reach)
        return near[np.arange(len(nodes)), rank]

    def borrow(self, nodes: Array, rng: np.random.Generator, reach: int = 12) -> Array:
        """For each node, a donor that is turned and relabelled so that the node replaces its electron 0."""
        rows = np.arange(len(nodes))
        donor, electron = np.divmod(self._pick(nodes, reach, rng), self.x.shape[1])
        x = self.x[donor] @ self.symmetry.frames(self.x[donor, electron]).mT
        x[rows, electron] = x[:, 0]
        x[:, 0] = nodes
        return x


def _shake(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    """Move some electrons by a good part of the distance to their nearest neighbours."""
    count, n, _ = x.shape
    square = np.square(x).sum(-1)
    apart = square[:, :, None] + square[:, None] - 2 * x @ x.mT + np.diag(np.full(n, np.inf))
    size = np.sqrt(np.abs(apart.min(-1))) * rng.uniform(0.15, 0.6, (count, 1))
    size *= rng.random((count, n)) < rng.uniform(0.3, 1.5, (count, 1))
    return x + size[..., None] * rng.standard_normal(x.shape)


def _turn(x: Array, rng: np.random.Generator) -> Array:
    """Keep all radii: swap the directions of two electrons of like radius, or reflect the inner ones."""
    count, n, _ = x.shape
    rows, radius = np.arange(count), np.linalg.norm(x, axis=-1, keepdims=True) + 1e-300
    order, unit, rank = radius[..., 0].argsort(1), x / radius, rng.integers(n - 1, size=count)
    i, j = order[rows, rank], order[rows, np.minimum(rank + rng.geometric(0.5, count), n - 1)]
    swapped = unit.copy()
    swapped[rows, i], swapped[rows, j] = unit[rows, j], unit[rows, i]
    normal = directions((count, 1), 3, rng)
    inner = radius <= radius[rows, i, None]
    reflected = unit - 2 * inner * (unit * normal).sum(-1, keepdims=True) * normal
    return radius * np.where(rng.random((count, 1, 1)) < 0.5, swapped, reflected)


def explore(problem: Problem, best: Array, donors: Donors, rng: np.random.Generator) -> Array:
    """One new start for each configuration, with the same electron 0."""
    count, n, dim = best.shape
    x, nodes = best.copy(), best[:, 0]
    move = rng.choice(6, count, p=[0.42, 0.15, 0.13, 0.05, 0.13, 0.12])
    borrowed, scattered, redrawn, escaped, shaken, turned = (np.flatnonzero(move == k) for k in range(6))
    x[borrowed] = donors.borrow(nodes[borrowed], rng)
    x[scattered] = problem.scatter(nodes[scattered], rng)
    x[redrawn, rng.integers(1, n, len(redrawn))] = problem.draw(len(redrawn), rng)
    # v vanishes far away, so an electron may do better outside the density.
    far = directions((len(escaped),), dim, rng) * 2 * 300 ** rng.random((len(escaped), 1)) ** 2
    x[escaped, rng.integers(1, n, len(escaped))] = far
    if problem.symmetry.spherical:
        y = _turn(best[turned], rng)
        x[turned] = y @ problem.symmetry.frames(y[:, 0]).mT
    else:
        shaken = np.concatenate([shaken, turned])
    x[shaken] = _shake(problem, best[shaken], rng)
    x += 1e-4 * rng.standard_normal(x.shape)  # off any symmetric saddle
    x[:, 0] = nodes
    return x
