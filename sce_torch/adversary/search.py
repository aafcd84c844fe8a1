"""Global minimisation by restarts: the pinned slack s[v] at many nodes, and g[v]."""

import numpy as np

from sce_torch.adversary.base import POLISH, SEARCH, Adversary, Effort, exact_level
from sce_torch.adversary.fractional import recounted
from sce_torch.adversary.starts import Pool, explore
from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.potentials.base import Potential, to_numpy

DISTINCT = 1e-7  # minima whose values differ by less, relative to their size, count as one


def relax(
    problem: Problem, adversary: Adversary, starts: Array, effort: Effort, pinned: bool = True
) -> tuple[Array, Array]:
    x, value = adversary.relax(problem.tensor(starts), effort, pinned)
    return x.cpu().numpy(), np.nan_to_num(value.cpu().numpy(), nan=np.inf, posinf=np.inf, neginf=-np.inf)


class PinnedSearch:
    """The `keep` lowest distinct minima found so far at each node.

    Given the adversary's `potential`, it can compare minima of different nodes, and borrows the lower.
    """

    def __init__(
        self,
        problem: Problem,
        adversary: Adversary,
        nodes: Array,
        pool: Array,
        rng: np.random.Generator,
        keep: int = 1,
        potential: Potential | None = None,
    ) -> None:
        self.problem = problem
        self.adversary = adversary
        self.nodes = nodes
        self.rng = rng
        self.own: Array | None = None  # v at the nodes
        levels = None
        if potential is not None:
            self.own = to_numpy(potential.values(problem.tensor(nodes)))
            levels = exact_level(problem, potential, pool)
        self.pool = Pool(problem, pool, levels)
        x, value = relax(problem, adversary, self.pool.borrow(nodes, rng, 1), SEARCH)
        self.x = x[:, None].repeat(keep, 1)
        self.values = np.full((len(nodes), keep), np.inf)
        self.values[:, 0] = value
        self._rows = np.arange(len(nodes))
        self._rounds = 0
        self.offers = 0  # starts at each node since the first

    @property
    def best(self) -> Array:
        return self.x[self._rows, self.values.argmin(1)]

    @property
    def value(self) -> Array:
        return self.values.min(1)

    @property
    def runners_up(self) -> Array:
        """The kept minima that are not the best of their node."""
        return self.x[(self.values > self.value[:, None]) & (self.values < np.inf)]

    def offer(self, starts: Array, effort: Effort = SEARCH) -> None:
        x, value = relax(self.problem, self.adversary, starts, effort)
        self.offers += 1
        same = np.abs(self.values - value[:, None]) < DISTINCT * np.abs(value[:, None])
        slot = np.where(same.any(1), same.argmax(1), self.values.argmax(1))
        lower = value < self.values[self._rows, slot]
        self.x[lower, slot[lower]] = x[lower]
        self.values[lower, slot[lower]] = value[lower]

    def restart(self) -> None:
        """One more start at every node. Most rounds borrow from the other nodes, so that finds spread."""
        best = self.best
        levels = None if self.own is None else self.value - self.own
        pool = self.pool if self._rounds % 4 == 0 else Pool(self.problem, best, levels)
        self._rounds += 1
        self.offer(explore(self.problem, best, pool, self.rng))

    def spread(self, finds: Array) -> None:
        """Try the given configurations at every node."""
        self.offer(Pool(self.problem, finds).borrow(self.nodes, self.rng, 2))

    def polish(self) -> tuple[Array, Array]:
        """The best minima, and their values."""
        return relax(self.problem, self.adversary, self.best, POLISH)


class FreeSearch:
    """The lowest distinct minima over all electrons; the first gives g[v]."""

    def __init__(self, problem: Problem, rng: np.random.Generator, size: int = 64) -> None:
        self.problem = problem
        self.rng = rng
        self.size = size
        self.x = np.empty((0, problem.electrons, problem.dim))
        self.values = np.empty(0)
        self.relaxed = 0

    def restart(self, adversary: Adversary, count: int, seeds: Array) -> None:
        """Relax the known minima again (v may have changed), the seeds, and `count` new starts."""
        problem = self.problem
        rng = self.rng
        known = np.concatenate([self.x, seeds])
        fresh = recounted(problem, problem.scatter(problem.draw(count // 2, rng), rng), rng)
        parents = np.concatenate([known, fresh[:1]])
        parents = parents[(len(parents) * rng.random(count // 2) ** 2).astype(int)]
        labels = (rng.random(parents.shape[:2]) + problem.count.absent(parents)).argsort(1)
        starts = np.take_along_axis(parents, labels[..., None], 1)
        starts = starts @ problem.symmetry.frames(starts[:, 0]).mT
        starts = explore(problem, starts, Pool(problem, starts), rng)
        self._keep(*relax(problem, adversary, np.concatenate([known, fresh, starts]), SEARCH, pinned=False))

    def polish(self, adversary: Adversary) -> Array:
        self._keep(*relax(self.problem, adversary, self.x, POLISH, pinned=False))
        return self.x

    def _keep(self, x: Array, values: Array) -> None:
        self.relaxed += len(x)
        order = values.argsort()
        distinct = np.diff(values[order], prepend=-np.inf) > 10 * DISTINCT * np.abs(values[order])
        distinct[0] = True
        order = order[distinct][: self.size]
        self.x = x[order]
        self.values = values[order]
