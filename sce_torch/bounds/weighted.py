"""The upper bound along one coordinate, from the configurations that the adversary found.

They are weighted so that their coordinates nearly have the right distribution at the least cost, and then
moved onto it exactly (see `slices`). The cost falls as the potential improves.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy import sparse

from sce_torch.adversary import relax_angles
from sce_torch.adversary.base import Effort
from sce_torch.arrays import Array
from sce_torch.ascent.curvature import stiffness
from sce_torch.ascent.newton import Newton, SparseSoftMinimum
from sce_torch.bounds.plan import Plan
from sce_torch.bounds.slices import cost, cost_error, monotone_slices, slide
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.kernels.forms import ABSENT, GONE


def _hats(knots: Array, radii: Array) -> sparse.csr_array:
    """For each row of radii (K, N), the sum of the hat functions on the knots."""
    position = np.interp(radii, knots, np.arange(len(knots)))
    cell = np.minimum(position.astype(int), len(knots) - 2)
    values = np.hstack([cell + 1 - position, position - cell])
    columns = np.hstack([cell, cell + 1])
    pointers = np.arange(len(radii) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), pointers), (len(radii), len(knots)))


def _places(problem: ProfileProblem, x: Array) -> Array:
    """The electrons' coordinates, in whose order an absent one comes last."""
    return np.where(problem.count.absent(x), ABSENT, problem.coordinates_of(x))


def _penalty(problem: ProfileProblem, x: Array, knots: Array, target: Array) -> Array:
    """On the slope of a change of v at the knots. It stands for the cost of moving the radii afterwards."""
    some = x[:: 1 + len(x) // 256]
    places = _places(problem, some).ravel()
    order = places.argsort()
    each = stiffness(problem.interaction, torch.from_numpy(some)).numpy().ravel()
    mass = (target[1:] + target[:-1]) / 2
    give = mass / (np.interp(knots[1:], places[order], each[order]) * np.diff(knots) ** 2)
    difference = np.diff(np.eye(len(knots)), axis=0)
    return difference.T @ (give[:, None] * difference) + 1e-9 * np.eye(len(knots))


@dataclass(frozen=True)
class Weighting:
    """Makes a plan from the entropic dual, with a piecewise linear correction to v, as it cools.

    Attributes:
        newton: Few steps do, since each temperature starts from the last.
        negligible: The gain, in temperatures, at which Newton's method ends.
        coldest: The last temperature over the precision; colder weights would gain nothing that matters.
        cooling: ... and over the first temperature, at the least, which limits the work.
        candidates: Of so many of the coldest weights the cheapest plan is kept, since cold ones can be lumpy.
        kept: A configuration with less than this share of the mean weight is left out of the plan.
        angles: The last relaxation, which is short since the radii have moved only a little.
        rough_rule: The panels and order of the quadrature that picks the candidate.
        rules: Those of the cost, and before it of a coarser one that gives its error.
    """

    newton: Newton = field(default=Newton(steps=12))
    negligible: float = 1e-3
    coldest: float = 0.03
    cooling: float = 1e-3
    candidates: int = 4
    kept: float = 1e-3
    angles: Effort = field(default=Effort(30, 1e-9))
    rough_rule: tuple[int, int] = (64, 2)
    rules: tuple[tuple[int, int], ...] = ((128, 2), (256, 3))

    def _weigh(self, problem: ProfileProblem, x: Array, slack: Array, bins: int, heats: Array) -> list[Array]:
        """The configurations' weights at each of the temperatures `heats`."""
        count = problem.count
        knots = problem.coordinate(problem.density.edges(bins))
        if count.vacancy:  # the last hat then counts absent electrons
            knots = np.append(knots, GONE)
        points, mass = problem.quadrature(1)
        target = count.mean * (mass @ _hats(knots, points[:, -1:]))
        target[-1] += count.vacancy
        pull = torch.from_numpy(target)
        metric = torch.from_numpy(_penalty(problem, x, knots, target))
        hats = _hats(knots, _places(problem, x))
        cuts = SparseSoftMinimum(torch.from_numpy(slack)[None], hats, pull.new_ones(1), 1.0, active=1e-10)
        correction = None
        weights = []
        for temperature in heats.tolist():
            cuts = replace(cuts, temperature=temperature)
            correction = self.newton.maximise([cuts], pull, metric, correction, self.negligible * temperature)
            weights.append(cuts.along(correction)(1.0).shares()[0].numpy())
        return weights

    def _slid(self, problem: ProfileProblem, x: Array, weights: Array, *rule: int) -> tuple[Array, Array]:
        """The configurations and weights of a plan with exactly the density's distribution."""
        count = problem.count
        weights = weights + 1e-300
        for rows, _, share in count.groups(x):  # each count gets exactly its share
            own = weights[rows] * (weights[rows] > self.kept * weights[rows].mean())
            weights[rows] = own / own.sum() * share
        x = x[weights > 0]
        weights = weights[weights > 0]
        rows, u, shares = slide(problem, *monotone_slices(_places(problem, x), weights, count.mean), *rule)
        # Rounding must not carry the outermost electron over 1, where it would be absent.
        moved = np.where(count.absent(x)[rows], ABSENT, problem.at_shares(u.clip(max=1)))[..., None]
        if problem.even:
            moved = x[rows] * (moved / problem.coordinates_of(x)[rows][..., None])
        return moved, weights[rows] * shares

    def plan(self, problem: ProfileProblem, x: Array, slack: Array, precision: float, bins: int) -> Plan:
        """From configurations x (K, N, dim) of each count and their slack, to the energy `precision`."""
        usable = np.isfinite(slack) & (np.linalg.norm(x, axis=-1).min(1) > 0)
        x = x[usable]
        slack = slack[usable]
        for rows, _, _ in problem.count.groups(x):
            slack[rows] -= np.median(slack[rows])
        hot = max(float(np.median(np.abs(slack))), precision)
        cold = max(self.coldest * precision, self.cooling * hot)
        temperatures = np.geomspace(hot, cold, 2 + int(np.log(hot / cold)))

        def rough(weights: Array) -> float:
            y, shares = self._slid(problem, x, weights, *self.rough_rule)
            return float(shares @ cost(problem, y))

        weights = min(self._weigh(problem, x, slack, bins, temperatures)[-self.candidates :], key=rough)
        costs = []
        for rule in self.rules:
            y, shares = self._slid(problem, x, weights, *rule)
            y, repulsion = relax_angles(problem, y, self.angles) if problem.even else (y, cost(problem, y))
            costs.append(float(shares @ repulsion))
        return Plan(y, shares, costs[1], cost_error(problem, *costs))
