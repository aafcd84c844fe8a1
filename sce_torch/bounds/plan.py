"""A transport plan: weighted configurations whose one-electron density is rho."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sce_torch.adversary.base import exact_slack
from sce_torch.arrays import Array
from sce_torch.bounds.audit import linear_term
from sce_torch.bounds.estimate import Estimate
from sce_torch.geometry.base import Problem
from sce_torch.interactions import repulsion
from sce_torch.potentials.base import Potential, to_numpy
from sce_torch.ranks import Ranks


@dataclass(frozen=True)
class Plan:
    """In the solver's frame. Each configuration stands for all its images under the symmetry."""

    x: Array  # (K, N, dim)
    weights: Array  # (K,), summing to 1
    cost: float  # the upper bound
    error: float
    limit: Estimate | None = None  # of V, by the flow that made it

    def thinned(self, electrons: int) -> "Plan":
        """A sampled plan with at most so many electrons. It is a random choice, as their order is random."""
        kept = slice(max(electrons // self.x.shape[1], 1))
        return replace(self, x=self.x[kept], weights=self.weights[kept] / self.weights[kept].sum())

    def held_by_first(self, ranks: Ranks) -> "Plan":
        """Of a plan that every rank has, where their parts are to be joined."""
        return replace(self, x=self.x[:0], weights=self.weights[:0]) if ranks.index else self

    def sample(self, problem: Problem, count: int, rng: np.random.Generator) -> Array:
        """Configurations of equal weight in a random order, each at a random image under the symmetry.

        None is drawn twice before all of its weight have been drawn once.
        """
        ticks = (np.arange(count) + rng.random()) / count
        order = rng.permutation(len(self.x))
        rows = order[np.searchsorted(self.weights[order].cumsum()[:-1], ticks * self.weights.sum())]
        x = self.x[rng.permutation(rows)]
        turned = x @ problem.symmetry.random_operations(count, rng).mT
        return np.where(problem.count.absent(x)[..., None], x, turned)


class Price(NamedTuple):
    cost: float
    error: float
    spread: float  # of the configurations' slack


def spread_of(slack: Array) -> float:
    """A standard deviation that strays do not swell."""
    return float(np.ptp(np.quantile(slack, [0.16, 0.84]))) / 2


def price(problem: Problem, potential: Potential, x: Array, ranks: Ranks, electrons: int = 2**19) -> Price:
    """The cost of configurations of equal weight in a random order, from the first so many electrons.

    It is int v rho plus the mean of c - sum v, for any v. That has far less noise than the mean of c:
    by default, about a hundredth of the plan's excess over V.
    """
    x = x[: max(electrons // problem.electrons, 128)]
    linear, linear_error = linear_term(problem, potential, ranks)
    parts = np.array_split(x, ranks.count)
    slack = np.concatenate(ranks.gather(exact_slack(problem, potential, parts[ranks.index])))
    slack = problem.count.balanced(slack, x)
    cost = linear + float(slack.mean())
    error = math.hypot(slack.std() / math.sqrt(len(x)), linear_error) + problem.symmetry.defect * cost
    return Price(cost, error, spread_of(slack))


def sampled_plan(
    problem: Problem, potential: Potential, x: Array, ranks: Ranks, limit: Estimate | None = None
) -> Plan:
    """Of configurations that hold an unbiased sample of rho."""
    found = price(problem, potential, x, ranks)
    return Plan(x, np.full(len(x), 1 / len(x)), found.cost, found.error, limit)


def plain_plan(problem: Problem, x: Array) -> Plan:
    """The same for a whole count, by the mean of c itself. That needs no quadrature, but is far noisier."""
    costs = to_numpy(repulsion(problem.interaction, problem.tensor(x)))
    error = costs.std() / math.sqrt(len(x)) + problem.symmetry.defect * costs.mean()
    return Plan(x, np.full(len(x), 1 / len(x)), float(costs.mean()), float(error))
