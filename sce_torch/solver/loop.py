"""The solver. A cycle is: a refit, fresh nodes, some steps of ascent, and a check of both bounds.

Where the plan is annealed, cycles of annealing come between those. The clock decides nothing until the
budget binds, so a run with time to spare repeats exactly.
"""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from sce_torch.ascent import build_ascent
from sce_torch.ascent.base import Ascent, Cycle, Step
from sce_torch.bounds.audit import Audit
from sce_torch.bounds.bracket import Bracket
from sce_torch.bounds.ladder import Ladder
from sce_torch.config.schema import Settings
from sce_torch.geometry.base import Problem
from sce_torch.ranks import Ranks
from sce_torch.solver.bounding import Bounding, Bounds
from sce_torch.solver.clock import Clock
from sce_torch.solver.growth import refit
from sce_torch.solver.schedule import LAST_STEP, Outlook, ascent_work, next_plan
from sce_torch.solver.setup import clamped, largest_sizes
from sce_torch.solver.start import first_state
from sce_torch.solver.state import Candidate, Minima, Solution, State, Status, Stream

MOST_FAILURES = 3
NUMERICAL_FAULTS = (torch.linalg.LinAlgError, np.linalg.LinAlgError, FloatingPointError)
MARGIN = 0.9  # of the tolerance: a check must be this narrow, since the final audit finds a little more
STALL = 0.1  # a gain of less than this share of what is missing is no progress
STALL_CYCLES = 3  # ... over so many cycles, for a potential that has stopped growing
PLAN_SETTLED = 0.25  # a stalled run ends once its plan's excess is below this share of the dual's shortfall


class Check(NamedTuple):
    """The end of a cycle, for display."""

    bracket: Bracket
    audit: Audit | None  # None after a cycle of annealing
    candidate: Candidate


class Solver:
    """Call `begin_cycle`, `step` until `cycle_done`, and `end_cycle`, until there is a `solution`."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        ranks: Ranks | None = None,
        state: State | None = None,
        warm: Solution | None = None,
        started: float | None = None,
        network: torch.nn.Module | None = None,
    ) -> None:
        self.problem, self.settings, self.ranks = problem, settings, ranks or Ranks()
        self.clock = Clock(settings.max_seconds, self.ranks, started)
        self.most = largest_sizes(problem, settings, self.ranks.count)
        self.bounding = Bounding(problem, settings, self.clock)
        self.budget = self.bounding.budget
        if state is not None:
            state.best.potential.check_weights()
        self.state = state or first_state(self.bounding, self.most, warm, network)
        self.state.sizes = clamped(self.state.sizes, settings, self.most)
        self.solution: Solution | None = None
        self.ascent: Ascent | None = None
        self.ladder: Ladder | None = None  # in a cycle of annealing
        self.cycle_done, self._earlier = False, self.state.seconds
        self._stop, self._failed = False, False

    def _out_of_cycles(self) -> bool:
        most = self.settings.max_cycles
        return self.problem.electrons == 1 or (most is not None and self.state.cycle >= most)

    def stop(self) -> None:
        """End the run at the end of this cycle, which takes no more steps."""
        self._stop = self.cycle_done = True

    def _fail(self, cause: object) -> None:
        self._failed = self.cycle_done = True
        message = f"Cycle {self.state.cycle} failed ({cause}); going on from the last good potential."
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    def begin_cycle(self) -> None:
        state, self.ascent, self.ladder, self._failed = self.state, None, None, False
        self.potential = state.current.potential
        self.cycle_done = self._out_of_cycles() or self._stop or state.closing is not None
        if self.cycle_done:
            return
        self.bounding.reserve(state)
        if state.ladder.annealing is None and (count := self._next_plan()):
            state.ladder = self.bounding.annealer.begun(state.ladder, count)
        if state.ladder.annealing is not None and self.budget.training_seconds() > 0:
            self.ladder = state.ladder
            return
        if self.budget.must_stop(refit=state.minima is not None):
            return self.stop()
        try:
            with self.budget.timing("refit"):
                refit(self.bounding, state, self.most)
            self.potential = state.current.potential.copy()  # the state keeps its own until the check
            cycle = Cycle(
                self.problem,
                self.potential,
                self.settings.adversary.kind,
                self.ranks,
                state.cycle,
                self.bounding.key(state, Stream.TRAINING),
                state.sizes.nodes,
                self.bounding.starts(state, state.current.pool),
                self.bounding.precision(state),
            )
            self.ascent = build_ascent(self.settings.optimizer, cycle)
        except NUMERICAL_FAULTS as error:
            self._fail(error)

    def _next_plan(self) -> int | None:
        """The size of the plan to anneal, if that is the better use of the time than a cycle of ascent."""
        state, annealer = self.state, self.bounding.annealer
        if not (state.ladder.rungs and state.bracket):
            return None
        work = ascent_work(annealer.problem, state.sizes, self.settings.optimizer.steps)
        seconds, count = (
            self.budget.training_seconds() - self.budget.last["plan"],
            len(state.ladder.rungs[-1]),
        )
        dual = state.gain, math.inf if state.stalled else work
        outlook = Outlook(
            state.bracket,
            self.bounding.allowed_width(state.bracket.upper),
            count,
            self.most.plan,
            *dual,
            seconds / annealer.pace,
        )
        return next_plan(annealer.problem, outlook)

    def step(self) -> Step | None:
        """One step of ascent or stage of annealing; None if it failed."""
        if self.ladder is not None:
            return self._anneal(self.ladder)
        assert self.ascent is not None
        try:
            with self.budget.timing("step"):
                step = self.ascent.step()
            if not (math.isfinite(step.value) and self.potential.head.isfinite().all()):
                raise FloatingPointError("a step gave a NaN")
        except NUMERICAL_FAULTS as error:
            self._fail(error)
            return None
        self.state.steps += 1
        self.cycle_done = self.ascent.done
        if self.budget.must_stop():
            self.stop()
        return step

    def _anneal(self, ladder: Ladder) -> Step:
        annealer = self.bounding.annealer
        self.ladder = annealer.advanced(ladder, self.budget.training_deadline() - self.budget.last["plan"])
        self.state.steps += 1
        self.cycle_done = annealer.pause_due(self.state.ladder, self.ladder)
        return Step(self.ladder.rough_cost(self.problem), None)

    def end_cycle(self) -> Check | None:
        """The final bounds get a cycle of their own, so that a checkpoint comes before them."""
        state, check, trained = self.state, None, self.ascent is not None
        try:
            if self.ladder is not None:
                check = self._annealed(self.ladder)
            elif self.ascent is not None and not self._failed:
                check = self._ascended(self.ascent)
            elif state.closing:
                self._close(state.closing)
        except NUMERICAL_FAULTS as error:
            self._fail(error)
        if self._failed:
            state.current, state.failures, state.closing = state.best, state.failures + 1, None
            state.minima = None
        state.cycle += trained or self._failed
        self.ascent = self.ladder = None
        spent = self._stop or self._out_of_cycles() or state.failures > MOST_FAILURES
        if self.solution is None and spent and (not (trained or check) or state.failures > MOST_FAILURES):
            self._finish(self.bounding.final(state, Stream.FINAL), "budget")
        state.seconds = self._earlier + self.clock.elapsed()
        return check

    def _score(self, found: Audit) -> float:
        return found.lower_paper if self.settings.optimizer.kind == "nelder_mead" else found.lower

    def _annealed(self, ladder: Ladder) -> Check:
        state = self.state
        assert state.bracket is not None
        state.ladder = ladder
        if ladder.annealing is None:
            state.sizes = replace(state.sizes, plan=len(ladder.rungs[-1]))
            state.bracket = state.bracket.with_plan(self.bounding.plan(state, state.best, None, Stream.CHECK))
            self._consider_closing()
        return Check(state.bracket, None, state.best)

    def _ascended(self, ascent: Ascent) -> Check:
        """Check the cycle's potential, and keep it if it is the best so far."""
        state, paper = self.state, self.settings.optimizer.kind == "nelder_mead"
        found, plan, bracket, pool = self.bounding.check(state, self.potential, ascent.pool_at_end())
        candidate = state.current = Candidate(self.potential, pool, self._score(found))
        state.gain = candidate.score - state.best.score
        if state.gain > 0:
            state.best = candidate
        state.bracket = (
            bracket if state.gain > 0 or paper or state.bracket is None else state.bracket.with_plan(plan)
        )
        state.widths.append(min([state.bracket.width, *state.widths]))
        excess = state.widths[-1] - self.bounding.allowed_width(bracket.upper)
        if self.settings.potential.size == 0 or paper:
            state.stalled = state.gain < STALL * self.bounding.allowed_width(state.scale)
        else:
            full = state.sizes.potential >= self.most.potential and len(state.widths) > STALL_CYCLES
            state.stalled = full and state.widths[-1 - STALL_CYCLES] - state.widths[-1] < STALL * abs(excess)
        state.minima = Minima.of(found, self.ranks)
        self._consider_closing()
        return Check(bracket, found, candidate)

    def _consider_closing(self) -> None:
        """Call for the final bounds if the bracket is narrow, or will narrow no more."""
        state, found = self.state, self.state.bracket
        assert found is not None
        settled = found.upper - found.estimate < PLAN_SETTLED * (found.estimate - found.lower)
        if state.stalled and (
            settled or not state.ladder.rungs or state.sizes.plan * LAST_STEP > self.most.plan
        ):
            state.closing = "ansatz_limit"
        elif found.width <= MARGIN * self.bounding.allowed_width(found.upper):
            state.closing = "tolerance"

    def _close(self, reason: Status) -> None:
        state = self.state
        final, state.closing = self.bounding.final(state, Stream.FINAL, attempt=True), None
        excess = final.bracket.width - self.bounding.allowed_width(final.bracket.upper)
        if reason == "ansatz_limit" or excess <= 0:
            return self._finish(final, reason)
        self.bounding.reserve(state)
        if self._stop or self._out_of_cycles() or self.budget.must_stop():
            return self._finish(final, "budget")
        # The deeper audit found what the check had missed: training goes on from its finds.
        state.best = state.current = Candidate(state.best.potential, final.pool, self._score(final.audit))
        state.bracket, state.widths = final.bracket, [*state.widths[:-1], final.bracket.width]
        state.attempts, state.gain = state.attempts + 1, math.inf
        state.minima = Minima.of(final.audit, self.ranks)

    def _finish(self, final: Bounds, otherwise: Status) -> None:
        """`otherwise` is the status unless the bracket meets the tolerance."""
        found, plan = final.bracket, self.bounding.planner.whole(final.plan)
        found.check_order(self.problem.hartree)
        status: Status = "tolerance" if found.width <= self.bounding.allowed_width(found.upper) else otherwise
        seconds = self._earlier + self.clock.elapsed()
        self.solution = Solution(
            self.problem, self.state.best.potential, final.pool, found, plan, status, seconds
        )

    def evaluate(self, status: Status) -> Solution:
        """The bounds of the best potential on nodes and samples that no run has used, without training."""
        self.state.ladder, self.state.attempts = Ladder(), 0
        self._finish(
            self.bounding.final(self.state, Stream.AGAIN), "budget" if status == "tolerance" else status
        )
        assert self.solution is not None
        return self.solution

    def run(self) -> Solution:
        while self.solution is None:
            self.begin_cycle()
            while not self.cycle_done:
                self.step()
            self.end_cycle()
        return self.solution
