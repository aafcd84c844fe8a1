"""How each geometry gets its plans. This is the one place that picks among them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sce_torch.adversary.base import exact_slack
from sce_torch.adversary.fractional import recounted
from sce_torch.arrays import Array, Mask
from sce_torch.bounds.annealing import Annealing
from sce_torch.bounds.audit import Audit
from sce_torch.bounds.comotion import arrange, comotion_plan
from sce_torch.bounds.plan import Plan, plain_plan, sampled_plan
from sce_torch.bounds.weighted import Weighting
from sce_torch.geometry.base import Problem
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.kernels.forms import ABSENT
from sce_torch.potentials.base import Potential
from sce_torch.ranks import Ranks


class Sketch(NamedTuple):
    """A quick plan, whose forces the first potential balances."""

    configurations: Array  # (K, N, dim)
    pinned: Array  # (M, N, dim): configurations with each point of the fit as electron 0
    outer: Mask  # (M,): that point lies outside the density, where v is the plain repulsion of the others


class Evidence(NamedTuple):
    """What a plan may be made from."""

    potential: Potential
    pool: Array
    audit: Audit  # of that potential
    sampled: Array | None  # the configurations of a plan on a sample, where the geometry has such
    size: int  # `Sizes.plan`
    precision: float  # an energy: gains far below it do not matter
    hurried: bool = False  # there is time for no more than any plan


@dataclass(frozen=True)
class Planner(ABC):
    """Makes a geometry's plans, and the sketch that its first potential is fitted to.

    Attributes:
        rounds: Of the search for a sketch's angles. The ascent mends what that misses.
        work: Nominal seconds of that search, at the most, since no checkpoint comes before it.
        fewest: Configurations of a sketch, however short the time.
    """

    problem: Any
    ranks: Ranks
    rounds: int = 6
    work: float = 30.0
    fewest: int = 48

    def first_size(self) -> int:
        return 256

    def most_size(self, spare_bytes: float) -> int:
        return 512

    def seconds(self, restart_seconds: float) -> float:
        """A first guess of the time that `plan` takes, from that of one restart at one node."""
        return 0.1

    def sketch(
        self, sampled: Array | None, knots: int, rng: np.random.Generator, seconds: float = math.inf
    ) -> Sketch:
        """Along one coordinate: the co-motion configuration of each of many knots, the far ones included.

        With many electrons or few `seconds`, the search for their angles is shorter, and then they are fewer.
        """
        problem = self.problem
        places = problem.fine_knots(knots, 5)[1:]
        starts = min(seconds, self.work) / problem.relax_work if problem.even else math.inf
        rounds = int(np.clip(starts / len(places) - 2, 0, self.rounds))
        places = places[:: math.ceil(len(places) / np.clip(starts / 2, self.fewest, len(places)))]
        x = arrange(problem, problem.comotion_coordinates(places), rng, rounds, polish=rounds > 0)
        x = x @ problem.symmetry.frames(x[:, 0]).mT
        return Sketch(x, x, problem.outermost(problem.share(x[:, 0, -1])))

    @abstractmethod
    def plan(self, evidence: Evidence, key: tuple[int, ...]) -> Plan:
        """All ranks get the same cost."""

    def whole(self, plan: Plan) -> Plan:
        """With its configurations on every rank."""
        return plan

    def worth_keeping(self, plan: Plan) -> Plan | None:
        """A check's plan, whole, if one takes long to make."""
        return None


class ComotionPlanner(Planner):
    def plan(self, evidence: Evidence, key: tuple[int, ...]) -> Plan:
        return comotion_plan(self.problem, self.ranks.generator(*key))


class WeightedPlanner(Planner):
    """Its size is the number of bins along the coordinate."""

    def seconds(self, restart_seconds: float) -> float:
        return 0.1 + 1e4 * restart_seconds * self.ranks.count

    def plan(self, evidence: Evidence, key: tuple[int, ...]) -> Plan:
        """Each rank makes a whole plan from its own configurations, and the cheapest stands."""
        problem = self.problem
        found = evidence.audit
        if evidence.hurried and problem.even:
            plan = comotion_plan(problem, np.random.default_rng(key), hurried=True)
            return plan.held_by_first(self.ranks)
        x = np.concatenate([evidence.pool, found.x, found.others])
        if problem.count.vacancy:  # so that neither count is missing
            x = np.concatenate(
                [x, recounted(problem, found.x[:: 1 + len(found.x) // 64], np.random.default_rng(key), 1)]
            )
        values = exact_slack(problem, evidence.potential, x)
        plan = Weighting().plan(problem, x, values, evidence.precision, evidence.size)
        if problem.dim == 1 or problem.electrons == 2:  # where w is concave, co-motion may still be the best
            plan = min(plan, comotion_plan(problem, np.random.default_rng(key)), key=lambda p: p.cost)
        cost, error, owner = min(self.ranks.gather((plan.cost, plan.error, self.ranks.index)))
        return plan if owner == self.ranks.index else Plan(plan.x[:0], plan.weights[:0], cost, error)

    def whole(self, plan: Plan) -> Plan:
        x, weights = (np.concatenate(parts) for parts in zip(*self.ranks.gather((plan.x, plan.weights))))
        return replace(plan, x=x, weights=weights)

    def worth_keeping(self, plan: Plan) -> Plan:
        return self.whole(plan)


@dataclass(frozen=True)
class SampledPlanner(Planner):
    """Its size is the number of configurations of the finest plan.

    Attributes:
        points: Electrons of a sketch, at the most: more than the fit's batches draw.
        outer: The outermost of those, which teach v its tail,
        copies: each so many times,
        reach: moved out up to so many times as far.
        point_bytes: What a point of a plan needs, with the sample that it is drawn from.
        most_points: With these a run stays under 2 GB.
    """

    points: int = 2**16
    outer: int = 64
    copies: int = 8
    reach: float = 300.0
    point_bytes: int = 400
    most_points: int = 2_500_000

    def first_size(self) -> int:
        return Annealing().first_count(self.problem)

    def most_size(self, spare_bytes: float) -> int:
        return int(min(spare_bytes / self.point_bytes, self.most_points) / self.problem.electrons)

    def sketch(
        self, sampled: Array | None, knots: int, rng: np.random.Generator, seconds: float = math.inf
    ) -> Sketch:
        assert sampled is not None
        n = self.problem.electrons
        present = self.problem.count.present(sampled)
        owner, label = np.divmod(present[rng.permutation(len(present))[: self.points]], n)
        x = sampled[owner[:, None], (label[:, None] + np.arange(n)) % n]
        edge = x[np.linalg.norm(x[:, 0], axis=-1).argsort()[-self.outer :]].repeat(self.copies, 0)
        edge[:, 0] *= self.reach ** rng.random((len(edge), 1)) ** 2
        return Sketch(sampled, np.concatenate([x, edge]), np.arange(len(x) + len(edge)) >= len(x))

    def plan(self, evidence: Evidence, key: tuple[int, ...]) -> Plan:
        assert evidence.sampled is not None
        # With no time for a search there is none for the fine rule. But a rare count needs v to cancel.
        if not (evidence.audit.rounds or self.problem.count.vacancy):
            return plain_plan(self.problem, evidence.sampled)
        return sampled_plan(self.problem, evidence.potential, evidence.sampled, self.ranks)


class LoneElectronPlanner(Planner):
    """One electron repels nothing, and any sample of rho is the best plan."""

    def plan(self, evidence: Evidence, key: tuple[int, ...]) -> Plan:
        points, weights = self.problem.nodes(2**16, np.random.default_rng(key))
        if vacancy := self.problem.count.vacancy:
            points = np.vstack([points, ABSENT + points[0]])
            weights = np.append((1 - vacancy) * weights, vacancy)
        return Plan(points[:, None], weights, 0.0, 0.0)


def planner_for(problem: Problem, ranks: Ranks) -> Planner:
    if problem.comotion_is_optimal:
        return ComotionPlanner(problem, ranks)
    if problem.electrons == 1:
        return LoneElectronPlanner(problem, ranks)
    return (SampledPlanner if isinstance(problem, SampledProblem) else WeightedPlanner)(problem, ranks)
