"""The lower bound's side. A turn is a refit, fresh nodes and some steps of ascent."""

import math
import time
from dataclasses import dataclass

import numpy as np

from sce_torch.ascent import build_ascent
from sce_torch.ascent.base import Ascent, Cycle, Step
from sce_torch.ascent.refit import ForceFit, TargetWeights
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.potentials import build_potential
from sce_torch.potentials.base import Potential
from sce_torch.solver.bounding import Bounding, Bounds
from sce_torch.solver.setup import Sizes
from sce_torch.solver.sides import SMALL_PART, Proposal, unsettled
from sce_torch.solver.state import Candidate, Findings, State, Stream


@dataclass(frozen=True)
class Growth:
    """When the dual gets more to work with, and when it gives up.

    Attributes:
        slow: A cycle is slow if it closes less than this share of what is left to close. The sizes then grow.
        nodes: The factor of the nodes, which keep pace with the units.
        bins: The factor of a weighted plan's bins, which cost little.
        stall: A gain below this share of what is missing is no progress,
        stall_cycles: over so many cycles of a potential that has stopped growing. One may be unlucky.
        before_flow: The most of the time that goes to a first turn, where the flow makes better use of it.
    """

    slow: float = 0.5
    nodes: float = 1.5
    bins: float = 2.5
    stall: float = 0.1
    stall_cycles: int = 3
    before_flow: float = 0.4


class Dual:
    ascent: Ascent
    cycle: Cycle

    def __init__(self, bounding: Bounding, most: Sizes) -> None:
        self.bounding = bounding
        self.most = most
        self.growth = Growth()
        self.done = True

    def due(self, state: State) -> bool:
        best = state.best.potential
        found = state.bracket
        overtaken = self.bounding.learns_spline and best.unsplined is not best  # by the flow
        if state.stalled:
            return False
        if unsettled(state):
            return True
        if overtaken:
            return False
        if found is None or state.flow.plan is None or state.flow.stalled:
            return True
        return found.estimate - found.lower > SMALL_PART * (found.upper - found.estimate)

    def owed(self, state: State) -> bool:
        return False

    def paused(self, state: State) -> bool:
        return False

    def _grown(self, state: State) -> Sizes:
        """The next cycle's sizes. Beside the flow, a cycle is asked for only if the dual is loose."""
        bounding = self.bounding
        most = self.most
        sizes = state.sizes
        widths = state.widths
        excess = widths[-1] - bounding.allowed_width(state.scale)
        if not (bounding.flows or (len(widths) > 1 and widths[-2] - widths[-1] < self.growth.slow * excess)):
            return sizes
        return Sizes(
            max(sizes.potential, min(int(bounding.problem.tuning.growth * sizes.potential), most.potential)),
            min(int(self.growth.nodes * sizes.nodes), most.nodes),
            sizes.plan if bounding.flows else min(int(self.growth.bins * sizes.plan), most.plan),
        )

    def _refit(self, state: State) -> None:
        """Enlarge the current potential, and fit it to the minima of its last audit."""
        bounding = self.bounding
        problem = bounding.problem
        settings = bounding.settings
        ranks = bounding.ranks
        minima = state.minima
        old = state.current.potential
        key = bounding.key(state, Stream.REFIT)
        if minima is None or (settings.potential.size == 0 and not old.hidden_parameters()):
            return
        sizes = self._grown(state)
        rng = np.random.default_rng([*key, 0])
        extra = sizes.potential - state.sizes.potential
        state.widths = state.widths[-1:] if extra else state.widths
        state.sizes = sizes
        state.minima = None
        if not (extra or settings.optimizer.kind == "bundle"):
            return
        if not extra:
            potential: Potential | None = old.copy()
        elif isinstance(problem, ProfileProblem):  # the units sit at knots, and more knots lie elsewhere
            potential = None
        else:
            potential = old.widened(extra, rng)
        potential = potential or build_potential(problem, settings.potential, rng, sizes.potential)
        potential.prices.copy_(old.prices)
        x, slack, weights = (problem.tensor(part[ranks.share]) for part in minima[:3])
        aim = TargetWeights().from_slack(problem.interaction, old, x, slack, weights, minima.offset, ranks)
        ForceFit(problem.tuning.refit_steps).fit(potential, aim, ranks, ranks.generator(*key))
        state.current = Candidate(potential, state.current.pool, -math.inf)

    def begin(self, state: State) -> bool:
        bounding = self.bounding
        budget = bounding.budget
        current = state.current
        settings = bounding.settings
        if current.potential.unsplined is not current.potential:
            state.current = Candidate(current.potential.unsplined.copy(), current.pool, -math.inf)
            state.minima = None
        if budget.must_stop(refit=state.minima is not None):
            return False
        flow_follows = bounding.learns_spline and not unsettled(state)  # it makes better use of scarce time
        steps, share = (settings.optimizer.steps, self.growth.before_flow) if flow_follows else (1, 1.0)
        if not (budget.last["step"] or budget.affords_turn(state.sizes.nodes, min(steps, 8), share)):
            return False
        self._began = time.monotonic()
        with budget.timing("refit"):
            self._refit(state)
        self.cycle = Cycle(
            bounding.problem,
            state.current.potential.copy(),  # the state keeps its own until the check
            settings.adversary.kind,
            bounding.ranks,
            state.cycle + bounding.learns_spline,  # the first cycle is longer, unless the flow follows it
            bounding.key(state, Stream.TRAINING),
            state.sizes.nodes,
            bounding.starts(state, state.current.pool),
            bounding.precision(state),
            bounding.learns_spline,
        )
        self.ascent = build_ascent(settings.optimizer, self.cycle)
        self._first_value = math.inf
        self.done = False
        return True

    def step(self) -> Step:
        budget = self.bounding.budget
        with budget.timing("step"):
            step = self.ascent.step()
        if not (math.isfinite(step.value) and self.cycle.potential.head.isfinite().all()):
            raise FloatingPointError("a step gave a NaN")
        if self._first_value == math.inf:  # a shallow search, so it lies above the bound
            self._first_value = step.value
        self.done = self.ascent.done or budget.must_stop() or budget.checkpoint_due(self._began)
        return step

    def end(self, state: State) -> Proposal:
        best = state.best.potential
        start_below = self._first_value if best.unsplined is best else math.inf
        return Proposal(self.cycle.potential, self.ascent.pool_at_end(), start_below)

    def checked(self, state: State, proposal: Proposal, bounds: Bounds, gain: float) -> None:
        bounding = self.bounding
        settings = bounding.settings
        assert state.bracket is not None
        state.current = Candidate(proposal.potential, bounds.pool, bounding.score(bounds.audit))
        state.minima = Findings.of(bounds.audit, bounding.ranks)
        state.widths.append(min([state.bracket.width, *state.widths]))
        if settings.potential.size == 0 or settings.optimizer.kind == "nelder_mead":
            state.stalled = gain < self.growth.stall * bounding.allowed_width(state.scale)
            return
        excess = state.widths[-1] - bounding.allowed_width(bounds.bracket.upper)
        cycles = self.growth.stall_cycles
        full = state.sizes.potential >= self.most.potential and len(state.widths) > cycles
        state.stalled = full and state.widths[-1 - cycles] - state.widths[-1] < self.growth.stall * abs(
            excess
        )
