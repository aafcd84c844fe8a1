"""Starting configurations for the adversary."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sce_torch.adversary.fractional import recounted
from sce_torch.arrays import Array, Indices
from sce_torch.geometry.base import Problem, Shake, directions


@dataclass(frozen=True)
class Tournament:
    """Borrowing from the lowest of several neighbours. A deep find then spreads in far fewer rounds.

    Attributes:
        reach: The rank in distance up to which rivals are drawn. From farther off they relax to other minima.
        rivals: The most. Their number is log-uniform, so that shallower kinds are still tried.
        profile_rivals: The same along one coordinate, where near neighbours are many.
    """

    reach: int = 32
    rivals: int = 16
    profile_rivals: int = 128


class Pool:
    """Relaxed configurations to borrow from. Any electron of a good one can stand in for a node near it.

    With their `levels`, low ones are preferred.
    """

    def __init__(self, problem: Problem, x: Array, levels: Array | None = None) -> None:
        self.symmetry = problem.symmetry
        self.x = x
        self.levels = levels
        self._present = problem.count.present(x)
        points = self.symmetry.chart(self.symmetry.fold(x.reshape(-1, problem.dim)[self._present]))
        self._tree = KDTree(points, balanced_tree=False, compact_nodes=False) if points.shape[1] > 1 else None
        if self._tree is None:
            self._order = points[:, 0].argsort()
            self._sorted = points[self._order, 0]

    def _near(self, nodes: Array, reach: int, count: int, rng: np.random.Generator) -> Indices:
        """(M, count): electrons near each node, whose rank in distance is log-uniform up to `reach`."""
        points = self.symmetry.chart(nodes)
        total = len(self._present)
        shape = len(nodes), count
        if self._tree is None:  # along one coordinate, near neighbours are many and alike
            rank = (float(reach) ** (2 * rng.random(shape))).astype(int) - 1
            place = np.searchsorted(self._sorted, points) + np.where(rng.random(shape) < 0.5, rank, -1 - rank)
            return self._present[self._order[place.clip(0, total - 1)]]
        reach = min(reach, total)
        rank = ((reach + 1.0) ** rng.random(shape)).astype(int) - 1
        near = self._tree.query(points, reach, eps=0.5)[1].reshape(len(nodes), reach)
        return self._present[np.take_along_axis(near, rank, 1)]

    def _pick(self, nodes: Array, reach: int, rng: np.random.Generator) -> Indices:
        if self.levels is None or reach == 1:
            return self._near(nodes, reach, 1, rng)[:, 0]
        tournament = Tournament()
        most = tournament.profile_rivals if self._tree is None else tournament.rivals
        rivals = self._near(nodes, tournament.reach, most, rng)
        entered = np.arange(most) < most ** rng.random((len(nodes), 1))
        levels = np.where(entered, self.levels[rivals // self.x.shape[1]], np.inf)
        return rivals[np.arange(len(nodes)), levels.argmin(1)]

    def borrow(self, nodes: Array, rng: np.random.Generator, reach: int = 12) -> Array:
        """For each node, a source that is turned and relabelled so that the node replaces its electron 0."""
        rows = np.arange(len(nodes))
        source, electron = np.divmod(self._pick(nodes, reach, rng), self.x.shape[1])
        x = self.x[source] @ self.symmetry.frames(self.x[source, electron]).mT
        x[rows, electron] = x[:, 0]
        x[:, 0] = nodes
        return x


@dataclass(frozen=True)
class Moves:
    """The ways to a new start. Borrowing finds most, and the others keep the search from settling.

    Attributes:
        chances: Of borrowing, scattering all electrons, redrawing one, letting one escape, shaking,
            the geometry's own rearrangement, and that of a borrowed configuration.
        escape: An escaped electron starts from 2 mean radii out to this many times as far, in v's tail.
        nudge: It moves a start off any symmetric saddle.
    """

    chances: tuple[float, ...] = (0.33, 0.15, 0.11, 0.05, 0.10, 0.11, 0.15)
    escape: float = 300.0
    nudge: float = 1e-4


def explore(problem: Problem, best: Array, pool: Pool, rng: np.random.Generator) -> Array:
    """One new start for each configuration, with the same electron 0."""
    moves = Moves()
    count, n, dim = best.shape
    x = best.copy()
    nodes = best[:, 0]
    move = rng.choice(7, count, p=moves.chances)
    borrowed, scattered, redrawn, escaped, shaken, turned, both = (
        np.flatnonzero(move == k) for k in range(7)
    )
    borrowed = np.append(borrowed, both)
    turned = np.append(turned, both)
    x[borrowed] = pool.borrow(nodes[borrowed], rng)
    x[scattered] = problem.scatter(nodes[scattered], rng)
    x[redrawn, rng.integers(1, n, len(redrawn))] = problem.draw(len(redrawn), rng)
    # v vanishes far away, so an electron may do better outside the density.
    far = directions((len(escaped),), dim, rng) * 2 * moves.escape ** rng.random((len(escaped), 1)) ** 2
    x[escaped, rng.integers(1, n, len(escaped))] = far
    x[turned] = problem.rearranged(x[turned], rng)
    x[shaken] = Shake().anywhere(best[shaken], rng)
    x = recounted(problem, x, rng)
    x += moves.nudge * rng.standard_normal(x.shape)
    x[:, 0] = nodes
    return x
