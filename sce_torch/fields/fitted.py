"""v and S from a plan: least squares over all its electrons, in smooth functions with the symmetry.

Least squares keep the mean, so rho S / 2 integrates to the plan's cost. Pinned minima would not do: they
gather on a few families, whose partners do not reproduce rho. They serve only outside the density.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import exact_slack
from sce_torch.adversary.search import PinnedSearch
from sce_torch.arrays import Array
from sce_torch.ascent.curvature import gram
from sce_torch.ascent.refit import pair_field
from sce_torch.config.potentials import GridConfig, NeuralConfig
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials import build_potential
from sce_torch.potentials.base import CHUNK, to_numpy
from sce_torch.solver.state import Solution

# of the functions: along one coordinate, and otherwise
KNOTS = 96
UNITS = 160
# the last is their share of the weight
FAR_NODES = 1024
FAR_ROUNDS = 16
FAR_MASS = 1e-4
FARTHEST = 8  # of those, whose least slack is that at infinity
THIN = 3e-4  # of the electrons lie where the fit to the far nodes takes over
FARTHEST_WEIGHT = 1e4  # in that fit a node's weight grows as r^2, up to this
RIDGE = 1e-9
MOST_POINTS = 2**19  # of a sampled plan


class Sample(NamedTuple):
    """Points (M, dim), their weights (M,), and what v and S are there, less the trained v (M, 2)."""

    points: Tensor
    weights: Tensor
    targets: Tensor


def _solved(sums: Tensor) -> Tensor:
    matrix = sums[:-2, :-2]
    floor = 1e-6 * matrix.diagonal().median()
    return torch.linalg.solve(matrix + torch.diag(RIDGE * (matrix.diagonal() + floor)), sums[:-2, -2:])


class Fitted:
    def __init__(self, solution: Solution) -> None:
        problem = solution.problem
        plan = solution.plan
        rng = np.random.default_rng(0)
        if isinstance(problem, SampledProblem):
            plan = plan.thinned(MOST_POINTS)
            solution = replace(solution, plan=plan)
        self.problem = problem
        self.potential = solution.potential
        form = (
            GridConfig(kind="grid", knots=KNOTS)
            if isinstance(problem, ProfileProblem)
            else NeuralConfig(width=UNITS)
        )
        self.bases = [build_potential(problem, form, rng)]
        if (
            not isinstance(problem, ProfileProblem) and self.potential.kind == "neural"
        ):  # its units know the shells
            self.bases.append(self.potential.unsplined)
        far, self.shift = self._outside(solution, rng)
        inside = self._sums(self._inside(plan.x, plan.weights))
        outside = self._sums(far)
        self.inner = self.outer = _solved(inside + FAR_MASS * outside)
        self.thin = 1e-300
        self.scale = 1.0
        if not isinstance(problem, SampledProblem):
            return
        # A sample is sparse in the tails, where a second fit follows the far nodes instead.
        growth = (1 + far.points.square().sum(1)).clamp_max(FARTHEST_WEIGHT)
        self.outer = _solved(inside + self._sums(far._replace(weights=far.weights * growth)))
        self.thin += float(problem.density_quantiles(THIN))
        # A sampled plan lies above V by the spacing of its points, and so does S, in proportion.
        self.scale = solution.bracket.estimate / solution.bracket.upper

    def _density(self, points: Array) -> Array:
        return self.problem.density(self.problem.outward(points))

    def _features(self, x: Tensor) -> Tensor:
        return torch.cat([basis.features(x) for basis in self.bases], 1)

    def _outside(self, solution: Solution, rng: np.random.Generator) -> tuple[Sample, float]:
        """The far nodes, and what v needs added inside the density.

        With the right constant an electron can leave at no cost, so the slack is everywhere what it is at
        infinity. Outside the density v can be set to give just that.
        """
        problem = self.problem
        potential = self.potential
        nodes = problem.far_nodes(FAR_NODES, rng)
        search = PinnedSearch(problem, build_adversary("auto", problem, potential), nodes, solution.pool, rng)
        for _ in range(FAR_ROUNDS):
            search.restart()
        x = search.polish()[0]
        slack = exact_slack(problem, potential, x)
        y = problem.tensor(x)
        infinity = slack[np.linalg.norm(nodes, axis=1).argsort()[-FARTHEST:]].min()
        plan = solution.plan
        bracket = solution.bracket
        full = np.average(
            exact_slack(problem, potential, plan.x), weights=plan.weights * ~problem.count.short(plan.x)
        )
        repulsion = pair_field(problem.interaction, y)[0] - potential.values(y[:, 0])
        targets = torch.stack([problem.tensor(slack - infinity), repulsion], 1)
        far = Sample(y[:, 0], y.new_full((len(y),), 1 / len(y)), targets)
        return far, float(full - (bracket.upper - bracket.estimate) - infinity)

    def _inside(self, x: Array, weights: Array) -> Sample:
        problem = self.problem
        parts = []
        for k in range(problem.electrons):
            present = ~problem.count.absent(x[:, k])
            y = problem.tensor(np.roll(x[present], -k, 1))
            repulsion = (
                pair_field(problem.interaction, y)[0] - self.potential.values(y[:, 0])
                if len(y)
                else y[:, 0, 0]
            )
            targets = torch.stack([torch.full_like(repulsion, self.shift), repulsion], 1)
            parts.append((y[:, 0], problem.tensor(weights[present] / problem.count.mean), targets))
        return Sample(*map(torch.cat, zip(*parts)))

    def _sums(self, sample: Sample) -> Tensor:
        """The normal equations, with the two right-hand sides in the last columns."""
        sums = torch.zeros(())
        for points, weights, targets in zip(*(part.split(CHUNK) for part in sample)):
            sums = sums + gram(weights.sqrt()[:, None] * torch.cat([self._features(points), targets], 1))
        return sums

    def __call__(self, points: Array) -> tuple[Array, Array]:
        x = self.problem.tensor(points)
        both = torch.cat([self.inner, self.outer], 1)
        inner, outer = torch.cat([self._features(part) @ both for part in x.split(CHUNK)]).chunk(2, 1)
        share = self.problem.tensor(self.thin / (self.thin + self._density(points)))[:, None]
        v, repulsion = to_numpy(self.potential.values(x)[:, None] + inner.lerp(outer, share)).T
        return v, self.scale * repulsion
