"""One pass of the flow, from a plan and a potential to better ones, in steps that a checkpoint can follow."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.bounds.estimate import FlowBias
from sce_torch.bounds.plan import Plan, price, sampled_plan
from sce_torch.flow.dynamics import Dynamics, Swarm, moments_of
from sce_torch.flow.fragments import kinds_of, with_even_kinds
from sce_torch.flow.matching import Match, Mender
from sce_torch.flow.recipe import Recipe
from sce_torch.flow.samples import weighted_sample
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.kernels.forms import ABSENT
from sce_torch.potentials.base import Potential
from sce_torch.potentials.splined import Splined
from sce_torch.ranks import Ranks
from sce_torch.threads import serial_blas


@dataclass(frozen=True)
class Pass:
    """Where a pass stands. Between two stages it has only `x`; the mending comes after the last."""

    index: int  # of its random streams
    work: float  # in nominal seconds
    count: int  # configurations of its plan
    filling: bool  # it is to use all the time that is left
    potential: Potential
    x: Array | None
    swarm: Swarm | None = None
    match: Match | None = None
    stage: int = 0
    done: float = 0.0  # the share of that stage
    costs: list[float] = field(default_factory=list)  # of the flow's configurations, after each stage
    spread: float = 0.0  # of their slack, after the last


class Outcome(NamedTuple):
    plan: Plan
    potential: Splined  # as the flow learnt it


def resized(problem: SampledProblem, x: Array, count: int, rng: np.random.Generator) -> Array:
    """A random choice or copies of configurations, with any absent electron last."""
    x = problem.count.absent_last(x)
    short = problem.count.short(x)
    lacking = problem.count.lacking(count, rng)
    kinds = kinds_of(problem, x)
    parts = []
    for rows, size in (short, lacking), (~short, count - lacking):
        order = rng.permutation(np.flatnonzero(rows) if rows.any() else len(x))
        if kinds.any():  # each keeps its share
            order = order[kinds[order].argsort(kind="stable")]
            order = order[((np.arange(size) + 0.5) * len(order) / max(size, 1)).astype(int)]
        parts.append(x[np.resize(order, size)])
    parts[0][:, -1] = ABSENT
    if short.all():
        parts[1][:, -1] = problem.draw(count - lacking, rng)
    return rng.permutation(np.concatenate(parts))


class Runner:
    """Advances a pass. All ranks hold the same one."""

    def __init__(
        self,
        problem: SampledProblem,
        recipe: Recipe,
        start: Pass,
        ranks: Ranks,
        key: tuple[int, ...],
        cost: float,
    ) -> None:
        self.problem = problem
        self.recipe = recipe
        self.ranks = ranks
        self.key = (*key, start.index)
        self.now = replace(start, swarm=None, match=None)
        self.stages, self.rounds = recipe.sizing(problem, start.work, start.count)
        self.worker: Dynamics | Mender | None = None
        self.outcome: Outcome | None = None
        self.cost = cost  # of the configurations as they are, for display: it is no bound
        self._fixed = [*map(recipe.setup_work, self.stages), recipe.match_work(problem, start.count)]
        self._flexible = [stage.steps * recipe.step_work(problem, stage) for stage in self.stages]
        self._flexible.append(self.rounds * recipe.round_work(problem, start.count))
        self.work = sum(self._fixed) + sum(self._flexible)
        if start.swarm is not None:
            self.worker = self._dynamics(start.swarm)
        if start.match is not None:
            self.worker = Mender(problem, start.match, recipe.mending, ranks)

    def state(self) -> Pass:
        if isinstance(self.worker, Dynamics):
            return replace(self.now, swarm=self.worker.swarm())
        return replace(self.now, match=None if self.worker is None else self.worker.match())

    def work_left(self) -> tuple[float, float]:
        """Nominal seconds: those that haste cannot shorten, and the others."""
        if self.outcome is not None:
            return 0.0, 0.0
        stage = self.now.stage
        fixed = sum(self._fixed[stage + (self.worker is not None) :])
        return fixed, sum(self._flexible[stage:]) - self.now.done * self._flexible[stage]

    @property
    def mending(self) -> bool:
        return isinstance(self.worker, Mender)

    @property
    def _potential(self) -> Splined:
        assert isinstance(self.now.potential, Splined)
        return self.now.potential

    @cached_property
    def _targets(self) -> tuple[Array, Array]:
        count = np.clip(self.now.count * self.problem.electrons, *self.recipe.targets)
        return weighted_sample(self.problem, count, self.ranks, (*self.key, 0))

    def _dynamics(self, swarm: Swarm) -> Dynamics:
        return Dynamics(self.problem, self._potential, swarm, self.stages[self.now.stage].cooling, self.ranks)

    def _begin_stage(self) -> None:
        problem = self.problem
        now = self.now
        key = (*self.key, 1 + now.stage)
        assert now.x is not None
        if now.stage == len(self.stages):
            vars(self).pop("_targets", None)
            match = Match.first(problem, now.x.astype(np.float32), self.recipe.mending, self.ranks, (*key, 0))
            self.now = replace(now, x=None)
            self.worker = Mender(problem, match, self.recipe.mending, self.ranks)
            return
        stage = self.stages[now.stage]
        spacing = self.recipe.spacing
        grid = spacing.grid(problem, stage.cells)
        potential = Splined.around(now.potential, grid, spacing.radii(problem))
        if now.stage == 0:
            potential = self.recipe.seal.walled(problem, potential, now.x, self.ranks, (*key, 2))
        self.now = replace(now, x=None, potential=potential)
        x = resized(problem, now.x, stage.size, np.random.default_rng([*key, 0]))
        target = moments_of(grid, *self._targets)
        self.worker = self._dynamics(Swarm.at_rest(x, self._potential, target, kinds_of(problem, x)))

    def _log_density(self, x: Array) -> float:
        """The mean of log rho over the first configurations, with its thinnest thousandth cut off."""
        problem = self.problem
        points = x[: self.recipe.priced // problem.electrons].astype(float)
        rho = problem.density_at(points[~problem.count.absent(points)])
        return float(np.log(rho.clip(problem.density_quantiles(1e-3) + 1e-300)).mean())

    def _end_stage(self) -> None:
        problem = self.problem
        now = self.now
        worker = self.worker
        self.worker = None
        if isinstance(worker, Mender):
            plan = sampled_plan(problem, now.potential, worker.configurations(), self.ranks)
            misfit = self._log_density(worker.start.x) - self._log_density(plan.x)
            plan = replace(
                plan, limit=FlowBias().estimate(now.costs, now.spread, plan.cost, misfit, problem.electrons)
            )
            self.outcome = Outcome(plan, self._potential)
            self.cost = plan.cost
            return
        assert worker is not None
        swarm = worker.swarm()
        if not np.isfinite(swarm.mean).all():
            raise FloatingPointError("the flow gave a NaN")
        x = swarm.x.astype(float)
        x[problem.count.absent(x)] = ABSENT
        potential = with_even_kinds(problem, self._potential.with_spline(swarm.mean), x)
        found = price(problem, potential, x, self.ranks, self.recipe.priced)
        self.cost = found.cost
        self.now = replace(
            now,
            potential=potential,
            x=x,
            stage=now.stage + 1,
            done=0.0,
            costs=[*now.costs, found.cost],
            spread=found.spread,
        )

    @serial_blas()
    def advance(self, haste: float = 1.0) -> None:
        """Begin a stage, or take some of its steps. With `haste`, each counts as that many."""
        worker = self.worker
        now = self.now
        if worker is None:
            return self._begin_stage()
        if isinstance(worker, Dynamics):
            stage = self.stages[now.stage]
            steps = stage.steps
            batch = math.ceil(self.recipe.batch_work / self.recipe.step_work(self.problem, stage))
        else:
            steps = self.rounds
            batch = 1
        done = now.done
        while batch and done < 1:
            # A step stands for the middle of its share, and the last one always settles.
            share = haste / steps
            last = done + 1.5 * share > 1
            worker.step(1.0 if last else done + share / 2, (*self.key, 1 + now.stage, 1))
            done = 1.0 if last else done + share
            batch -= 1
        self.now = replace(now, done=done)
        if done >= 1:
            self._end_stage()
        elif isinstance(worker, Dynamics):
            self.cost = worker.cost()

    @serial_blas()
    def sealed(self) -> Splined:
        """The finished pass's potential, ready for an audit."""
        assert self.outcome is not None
        return self.recipe.seal.sealed(
            self.problem, self._potential, self.outcome.plan.x, self.ranks, (*self.key, 0, 0, 1)
        )
