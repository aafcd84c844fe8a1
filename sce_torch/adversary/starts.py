"""Starting configurations for the adversary."""

import numpy as np
from scipy.spatial import KDTree

from sce_torch.arrays import Array, Indices
from sce_torch.geometry.base import Problem, directions, shaken
from sce_torch.kernels.forms import ABSENT

# The chance of each kind of new start. Borrowing finds most, and the rest keep the search from settling.
MOVES = {"borrow": 0.42, "scatter": 0.15, "redraw": 0.13, "escape": 0.05, "shake": 0.13, "rearrange": 0.12}
ESCAPE = 300.0  # an escaped electron starts from 2 mean radii out to this many times as far
RECOUNT = 1 / 3  # the chance that a start takes the other count, if the count is fractional
NUDGE = 1e-4  # moves a start off any symmetric saddle


class Pool:
    """Relaxed configurations to borrow from. Any electron of a good one can stand in for a node near it."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.symmetry = problem.symmetry
        self.x = x
        self._present = np.flatnonzero(~problem.count.absent(x))
        points = self.symmetry.chart(self.symmetry.fold(x.reshape(-1, problem.dim)[self._present]))
        self._tree = KDTree(points, balanced_tree=False, compact_nodes=False) if points.shape[1] > 1 else None
        if self._tree is None:
            self._order = points[:, 0].argsort()
            self._sorted = points[self._order, 0]

    def _pick(self, nodes: Array, reach: int, rng: np.random.Generator) -> Indices:
        """An electron near each node, whose rank in distance is log-uniform up to `reach`."""
        points = self.symmetry.chart(nodes)
        total = len(self._present)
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
        """For each node, a source that is turned and relabelled so that the node replaces its electron 0."""
        rows = np.arange(len(nodes))
        source, electron = np.divmod(self._present[self._pick(nodes, reach, rng)], self.x.shape[1])
        x = self.x[source] @ self.symmetry.frames(self.x[source, electron]).mT
        x[rows, electron] = x[:, 0]
        x[:, 0] = nodes
        return x


def recounted(problem: Problem, x: Array, rng: np.random.Generator, chance: float = RECOUNT) -> Array:
    """Some configurations get their absent electron back, or lose one: any, or the outermost."""
    if not problem.count.vacancy or problem.electrons == 1:
        return x
    x, absent, chosen = x.copy(), problem.count.absent(x), rng.random(len(x)) < chance
    filled = absent & chosen[:, None]
    rows = np.flatnonzero(chosen & ~absent.any(1))
    x[filled] = problem.draw(int(filled.sum()), rng) * rng.uniform(1, 3, (filled.sum(), 1))
    outermost = 1 + np.linalg.norm(x[rows, 1:], axis=-1).argmax(1)
    x[rows, np.where(rng.random(len(rows)) < 0.5, outermost, rng.integers(1, x.shape[1], len(rows)))] = ABSENT
    return x


def explore(problem: Problem, best: Array, pool: Pool, rng: np.random.Generator) -> Array:
    """One new start for each configuration, with the same electron 0."""
    count, n, dim = best.shape
    x = best.copy()
    nodes = best[:, 0]
    move = rng.choice(len(MOVES), count, p=list(MOVES.values()))
    borrowed, scattered, redrawn, escaped, moved, turned = (np.flatnonzero(move == k) for k in range(6))
    x[borrowed] = pool.borrow(nodes[borrowed], rng)
    x[scattered] = problem.scatter(nodes[scattered], rng)
    x[redrawn, rng.integers(1, n, len(redrawn))] = problem.draw(len(redrawn), rng)
    # v vanishes far away, so an electron may do better outside the density.
    far = directions((len(escaped),), dim, rng) * 2 * ESCAPE ** rng.random((len(escaped), 1)) ** 2
    x[escaped, rng.integers(1, n, len(escaped))] = far
    x[turned] = problem.rearranged(best[turned], rng)
    x[moved] = shaken(best[moved], rng)
    x = recounted(problem, x, rng)
    x += NUDGE * rng.standard_normal(x.shape)
    x[:, 0] = nodes
    return x
