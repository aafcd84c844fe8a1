"""The lower bound's side. A turn is a refit, fresh nodes and some steps of ascent."""

import math
import time

from sce_torch.ascent import build_ascent
from sce_torch.ascent.base import Ascent, Cycle, Step
from sce_torch.solver.bounding import Bounding, Bounds
from sce_torch.solver.growth import refit
from sce_torch.solver.setup import Sizes
from sce_torch.solver.sides import SMALL_PART, Proposal
from sce_torch.solver.state import Candidate, Findings, State, Stream

FLOW_SHARE = 0.4  # of the time, at the most, goes to a first turn that the flow follows
STALL = 0.1  # a gain of less than this share of what is missing is no progress
STALL_CYCLES = 3  # ... over so many cycles, for a potential that has stopped growing


class Dual:
    ascent: Ascent
    cycle: Cycle

    def __init__(self, bounding: Bounding, most: Sizes) -> None:
        self.bounding = bounding
        self.most = most
        self.done = True

    def due(self, state: State) -> bool:
        best = state.best.potential
        found = state.bracket
        overtaken = self.bounding.learns_spline and best.unsplined is not best  # by the flow
        if state.stalled or overtaken:
            return False
        if found is None or state.flow.plan is None or state.flow.stalled:
            return True
        return found.estimate - found.lower > SMALL_PART * (found.upper - found.estimate)

    def owed(self, state: State) -> bool:
        return False

    def paused(self, state: State) -> bool:
        return False

    def begin(self, state: State) -> bool:
        bounding = self.bounding
        budget = self.bounding.budget
        current = state.current
        settings = bounding.settings
        if current.potential.unsplined is not current.potential:
            state.current = Candidate(current.potential.unsplined.copy(), current.pool, -math.inf)
            state.minima = None
        if budget.must_stop(refit=state.minima is not None):
            return False
        # Where the flow follows, it makes better use of scarce time.
        steps, share = (settings.optimizer.steps, FLOW_SHARE) if bounding.learns_spline else (1, 1.0)
        if not (budget.last["step"] or budget.affords_turn(state.sizes.nodes, min(steps, 8), share)):
            return False
        self._began = time.monotonic()
        with budget.timing("refit"):
            refit(bounding, state, self.most)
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
        settings = self.bounding.settings
        assert state.bracket is not None
        state.current = Candidate(proposal.potential, bounds.pool, bounding.score(bounds.audit))
        state.minima = Findings.of(bounds.audit, bounding.ranks)
        state.widths.append(min([state.bracket.width, *state.widths]))
        if settings.potential.size == 0 or settings.optimizer.kind == "nelder_mead":
            state.stalled = gain < STALL * bounding.allowed_width(state.scale)
            return
        excess = state.widths[-1] - bounding.allowed_width(bounds.bracket.upper)
        full = state.sizes.potential >= self.most.potential and len(state.widths) > STALL_CYCLES
        state.stalled = full and state.widths[-1 - STALL_CYCLES] - state.widths[-1] < STALL * abs(excess)
