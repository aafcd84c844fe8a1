"""v and S from a plan: least squares over all its electrons, in smooth functions with the symmetry.

Least squares keep the mean, so rho S / 2 integrates to the plan's cost. Pinned minima would not do: they
gather on a few families, whose partners do not reproduce rho. They serve only outside the density.
"""

from dataclasses import dataclass, replace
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
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials import build_potential
from sce_torch.potentials.base import CHUNK, Potential, to_numpy
from sce_torch.solver.state import Solution


class Sample(NamedTuple):
    """Points (M, dim), their weights (M,), and what v and S are there, less the trained network (M, 2)."""

    points: Tensor
    weights: Tensor
    targets: Tensor


def _sample(solution: Solution, x: Array, weights: Array, shifts: Array) -> Sample:
    """Electron 0 of each configuration (M, N, dim). v there is the trained one plus `shifts` (M,)."""
    problem = solution.problem
    y = problem.tensor(x)
    v = solution.potential.values(y[:, 0]) + problem.tensor(shifts)
    fields = torch.stack([v, pair_field(problem.interaction, y)[0]], 1)
    return Sample(
        y[:, 0], problem.tensor(weights), fields - solution.potential.unsplined.values(y[:, 0])[:, None]
    )


def _plan_sample(solution: Solution, slack_at_infinity: float) -> Sample:
    """Every electron of the plan. With the right constant in v, one can leave the density at no cost."""
    problem = solution.problem
    plan = solution.plan
    full_weights = plan.weights * ~problem.count.short(plan.x)
    weights = full_weights if full_weights.any() else plan.weights  # just above a whole N, a sample has none
    slack = np.average(exact_slack(problem, solution.potential, plan.x), weights=weights)
    shift = slack - (solution.bracket.upper - solution.bracket.estimate) - slack_at_infinity
    parts = []
    for k in range(problem.electrons):
        present = ~problem.count.absent(plan.x[:, k])
        if present.any():
            x = np.roll(plan.x[present], -k, 1)
            weights = plan.weights[present] / problem.count.mean
            parts.append(_sample(solution, x, weights, np.full(len(x), shift)))
    return Sample(*map(torch.cat, zip(*parts)))


def _features(bases: list[Potential], x: Tensor) -> Tensor:
    return torch.cat([basis.features(x) for basis in bases], 1)


def _normal_equations(bases: list[Potential], sample: Sample) -> Tensor:
    """With the two right-hand sides in the last columns."""
    sums = torch.zeros(())
    for points, weights, targets in zip(*(part.split(CHUNK) for part in sample)):
        sums = sums + gram(weights.sqrt()[:, None] * torch.cat([_features(bases, points), targets], 1))
    return sums


@dataclass(frozen=True)
class FittedFields:
    """The trained v plus one fit where the density is above `thin`, and plus another where it is below.

    The flow's spline is left to the fits, which smooth out its noise and its seal.
    """

    solution: Solution
    bases: list[Potential]
    inner: Tensor  # coefficients (F, 2)
    outer: Tensor
    thin: float = 0.0
    scale: float = 1.0  # of S

    def __call__(self, points: Array) -> tuple[Array, Array]:
        problem = self.solution.problem
        x = problem.tensor(points)
        both = torch.cat([self.inner, self.outer], 1)
        inner, outer = torch.cat([_features(self.bases, part) @ both for part in x.split(CHUNK)]).chunk(2, 1)
        thin = self.thin + 1e-300
        share = problem.tensor(thin / (thin + problem.density_at(points)))[:, None]
        v, repulsion = to_numpy(
            self.solution.potential.unsplined.values(x)[:, None] + inner.lerp(outer, share)
        ).T
        return v, self.scale * repulsion


@dataclass(frozen=True)
class FieldFitter:
    """Fits v and S to the plan inside the density, and to minima pinned at far nodes outside it.

    Attributes:
        knots: Of the spline that is fitted along one coordinate. More round off kinks less, and add noise.
        units: Of the random network whose features are fitted otherwise. The cost grows as their square.
        most_points: Electrons of a sampled plan that are used: far more than there are coefficients.
        far_nodes: Their number. They only have to settle a smooth tail.
        restarts: Of the search at each far node, as in `Result.slack`.
        farthest: The least slack of so many outermost nodes is that at infinity, lest one search miss.
        far_share: The far nodes' weight against the plan's: small, so that the fit keeps the plan's mean.
        thin_share: Of the electrons lie where a sampled plan is too sparse, and the second fit takes over.
        far_weight: In that fit a node's weight grows as r^2 up to this, since the fields fall as 1 / r.
        ridge: Relative to the diagonal. It only keeps nearly dependent features solvable.
    """

    knots: int = 96
    units: int = 160
    most_points: int = 2**19
    far_nodes: int = 1024
    restarts: int = 16
    farthest: int = 8
    far_share: float = 1e-4
    thin_share: float = 3e-4
    far_weight: float = 1e4
    ridge: float = 1e-9

    def _far_sample(self, solution: Solution, rng: np.random.Generator) -> tuple[Sample, float]:
        """The far nodes, with the v that gives each the slack at infinity; and that slack."""
        problem = solution.problem
        nodes = problem.far_nodes(self.far_nodes, rng)
        adversary = build_adversary("auto", problem, solution.potential)
        search = PinnedSearch(problem, adversary, nodes, solution.pool, rng)
        for _ in range(self.restarts):
            search.restart()
        x = search.polish()[0]
        slack = exact_slack(problem, solution.potential, x)
        at_infinity = slack[np.linalg.norm(nodes, axis=1).argsort()[-self.farthest :]].min()
        return _sample(solution, x, np.full(len(x), 1 / len(x)), slack - at_infinity), at_infinity

    def _coefficients(self, sums: Tensor) -> Tensor:
        matrix = sums[:-2, :-2]
        floor = 1e-6 * matrix.diagonal().median()
        ridge = torch.diag(self.ridge * (matrix.diagonal() + floor))
        return torch.linalg.solve(matrix + ridge, sums[:-2, -2:])

    def fit(self, solution: Solution) -> FittedFields:
        problem = solution.problem
        rng = np.random.default_rng(0)
        if isinstance(problem, SampledProblem):
            solution = replace(solution, plan=solution.plan.thinned(self.most_points))
            bases = [build_potential(problem, NeuralConfig(width=self.units), rng)]
            if solution.potential.kind == "neural":  # its units know the shells
                bases.append(solution.potential.unsplined)
        else:
            bases = [build_potential(problem, GridConfig(kind="grid", knots=self.knots), rng)]
        far, slack_at_infinity = self._far_sample(solution, rng)
        inside = _normal_equations(bases, _plan_sample(solution, slack_at_infinity))
        inner = self._coefficients(inside + self.far_share * _normal_equations(bases, far))
        if not isinstance(problem, SampledProblem):
            return FittedFields(solution, bases, inner, inner)
        # A sample is sparse in the tails, where a second fit follows the far nodes instead.
        growth = (1 + far.points.square().sum(1)).clamp_max(self.far_weight)
        far = far._replace(weights=far.weights * growth)
        outer = self._coefficients(inside + _normal_equations(bases, far))
        thin = float(problem.density_quantiles(self.thin_share))
        fields = FittedFields(solution, bases, inner, outer, thin)
        # A sampled plan lies above V by the spacing of its points, and so does S, in proportion.
        points, weights = problem.quadrature(0)
        cost = problem.count.mean * float(weights @ fields(points)[1]) / 2
        return replace(fields, scale=solution.bracket.estimate / cost if cost > 0 else 1.0)
