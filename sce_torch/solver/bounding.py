"""Both bounds for a run's potential, at the sizes that its state and its budget allow.

A light check follows each turn, and a deep audit gives the bound that is reported.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sce_torch.adversary import build_adversary, tabulator_for
from sce_torch.adversary.base import Adversary
from sce_torch.arrays import Array
from sce_torch.bounds.annealing import Annealing
from sce_torch.bounds.audit import Audit, Depth, audit, unsearched
from sce_torch.bounds.bracket import Bracket, bracket
from sce_torch.bounds.plan import Plan
from sce_torch.bounds.planners import Evidence, planner_for
from sce_torch.config.schema import Settings
from sce_torch.geometry.base import Problem
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials.base import Potential
from sce_torch.ranks import Ranks
from sce_torch.solver.budget import Budget
from sce_torch.solver.clock import Clock
from sce_torch.solver.setup import Tolerance, audit_adversary
from sce_torch.solver.state import Candidate, State, Stream


@dataclass(frozen=True)
class Auditor:
    """How deep the audits go. A pair holds the check's value, and then the final audit's.

    Attributes:
        gains: Of the precision: restarts double while that gains more. A check only steers.
        table_errors: Of the bracket's width: the error of the table that is searched on.
        fewest_nodes: However short the time. Fewer would give no usable error.
        first_width: Of V: about the bracket's width before one is known.
        within_reach: Of its width: a sampled bracket is not trained as if it could shrink further at once.
    """

    problem: Problem
    adversary_kind: str
    ranks: Ranks
    splined: bool = False
    gains: tuple[float, float] = (0.1, 0.01)
    table_errors: tuple[float, float] = (0.03, 0.01)
    fewest_nodes: int = 128
    first_width: float = 1e-3
    within_reach: float = 0.25

    def depth(self, nodes: int, precision: float, final: bool, share: float = 1.0) -> Depth:
        """For a run that trains on `nodes`. With a smaller `share` errors grow, but the search is as deep."""
        tuning = self.problem.tuning
        size = ((self.splined and tuning.splined_final) or tuning.final) if final else tuning.check
        count = max(int(share * max(size.nodes, nodes)), self.fewest_nodes)
        return Depth(count, size.restarts, self.gains[final] * precision, math.inf, final)

    def adversary(self, potential: Potential, width: float, final: bool) -> Adversary:
        error = self.table_errors[final] * width
        tabulator = tabulator_for(
            self.adversary_kind, self.problem, potential, error, self.splined and not final
        )
        return build_adversary(self.adversary_kind, self.problem, potential, tabulator)

    def audit(
        self, potential: Potential, pool: Array, depth: Depth, width: float, key: tuple[int, ...]
    ) -> Audit:
        """`width` is about that of the bracket."""
        if self.problem.electrons == 1:  # no repulsion, and v = 0
            x = pool[:1]
            return Audit(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, x, np.zeros(1), np.ones(1), x, 0.0)
        adversary = self.adversary(potential, width, depth.reported)
        return audit(self.problem, potential, adversary, pool, depth, self.ranks, key)


class Bounds(NamedTuple):
    audit: Audit
    plan: Plan
    bracket: Bracket
    pool: Array  # the configurations that the audit started from, and those that it found


class Bounding:
    def __init__(self, problem: Problem, settings: Settings, clock: Clock) -> None:
        self.problem = problem
        self.settings = settings
        self.ranks = clock.ranks
        self.tolerance = Tolerance.of(problem, settings)
        self.budget = Budget(clock)
        self.planner = planner_for(problem, self.ranks)
        self.flows = (
            isinstance(problem, SampledProblem) and problem.electrons > 1
        )  # its plans come from the flow
        by_paper = settings.optimizer.kind == "nelder_mead"  # the paper's bound is not the flow's aim
        self.learns_spline = self.flows and settings.potential.kind == "neural" and not by_paper
        self.auditor = Auditor(problem, audit_adversary(settings), self.ranks, self.learns_spline)

    def key(self, state: State, stream: Stream) -> tuple[int, ...]:
        """Of a random stream. An attempt at the final bounds never meets the nodes of an earlier one."""
        return self.settings.seed, state.cycle, stream + len(Stream) * state.attempts

    def allowed_width(self, energy: float) -> float:
        return self.tolerance.width(energy, self.problem.hartree)

    def _width(self, state: State) -> float:
        return self.auditor.first_width * state.scale if state.bracket is None else abs(state.bracket.width)

    def precision(self, state: State) -> float:
        """An energy: in training, gains far below it do not matter."""
        asked = self.allowed_width(state.scale)
        return max(asked, self.auditor.within_reach * self._width(state)) if self.flows else asked

    def score(self, found: Audit) -> float:
        """The bound less its error, so that a noisy potential does not win by luck."""
        by_paper = self.settings.optimizer.kind == "nelder_mead"
        return found.lower_paper if by_paper else found.lower - found.lower_error

    def first_plan(self, count: int, stream: Stream = Stream.PLANS) -> Array | None:
        """Configurations on a sample, where the plan holds one. Rank 0 makes them for all."""
        if not self.flows:
            return None
        rng = np.random.default_rng([self.settings.seed, 0, stream])
        seconds = self.budget.start_seconds()
        x = None if self.ranks.index else Annealing().first_plan(self.planner.problem, count, rng, seconds)
        return self.ranks.gather(x)[0]

    def need_plan(self, state: State, stream: Stream = Stream.PLANS) -> None:
        """For a state that has come without one."""
        if state.flow.x is None:
            state.flow = replace(state.flow, x=self.first_plan(self.planner.first_size(), stream))

    def starts(self, state: State, pool: Array) -> Array:
        """A pool, and some of a sampled plan's configurations: they are of kinds that training loses."""
        x = state.flow.x
        return pool if x is None else np.concatenate([pool, x[self.ranks.share][: state.sizes.nodes]])

    def reserve(self, state: State) -> None:
        """Set aside the time that audits of the state's sizes will take."""
        best = state.best
        width = self._width(state)
        self.budget.guess(
            self.planner, lambda: self.auditor.adversary(best.potential, width, False), best.pool
        )
        self.budget.reserve(*(self.auditor.depth(state.sizes.nodes, 0.0, final) for final in (False, True)))

    def _plan(self, state: State, candidate: Candidate, found: Audit, stream: Stream) -> Plan:
        if state.flow.plan is not None:
            return state.flow.plan
        kept = state.plan if stream == Stream.FINAL else None
        if kept and bracket(self.problem, found, kept).extent <= self.allowed_width(kept.cost):
            return kept.held_by_first(self.ranks)
        evidence = Evidence(
            candidate.potential,
            candidate.pool,
            found,
            state.flow.x,
            state.sizes.plan,
            self.precision(state),
            not self.budget.allows_plan(),
        )
        with self.budget.timing("plan"):
            return self.planner.plan(evidence, (*self.key(state, stream), 1))

    def audit(self, state: State, potential: Potential, pool: Array, stream: Stream) -> Audit:
        final = stream != Stream.CHECK
        budget = self.budget
        self.need_plan(state)
        self.reserve(state)
        precision = self.allowed_width(state.scale) if final else self.precision(state)
        share = budget.share(self.auditor.depth(state.sizes.nodes, precision, final))
        depth = self.auditor.depth(state.sizes.nodes, precision, final, share)
        if final and not budget.allows(depth):
            return unsearched(self.problem, potential, pool, self.ranks)
        depth = depth._replace(deadline=budget.audit_deadline(final))
        began = time.monotonic()
        key = (*self.key(state, stream), 0)
        found = self.auditor.audit(potential, self.starts(state, pool), depth, self._width(state), key)
        budget.learn(found, time.monotonic() - began, depth.nodes)
        return found

    def _bounds(self, state: State, candidate: Candidate, stream: Stream) -> Bounds:
        found = self.audit(state, candidate.potential, candidate.pool, stream)
        if stream == Stream.CHECK and not math.isfinite(found.lower):
            raise FloatingPointError("the audit gave a NaN")
        plan = self._plan(state, candidate, found, stream)
        pool = np.concatenate([candidate.pool, found.x, found.others])
        return Bounds(found, plan, bracket(self.problem, found, plan), pool)

    def check(self, state: State, potential: Potential, pool: Array) -> Bounds:
        """A light audit, which only steers the run."""
        return self._bounds(state, Candidate(potential, pool, -math.inf), Stream.CHECK)

    def final(self, state: State, stream: Stream, attempt: bool = False) -> Bounds:
        """The bounds of the best potential. An `attempt` is not reported if it misses the tolerance."""
        pool = state.best.pool
        if not np.array_equal(state.current.pool, pool):
            pool = np.concatenate([pool, state.current.pool])
        bounds = self._bounds(state, Candidate(state.best.potential, pool, -math.inf), stream)
        if not self.flows:  # the bounds are quadratures, and there is no luck in them
            return bounds
        return bounds._replace(bracket=bounds.bracket.unselected(state.attempts + attempt, bounds.plan))
