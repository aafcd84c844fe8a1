"""The solver. It gives turns to the side of each bound, and checks the bracket after each.

A cycle is a turn of each side that has something to gain. Along one coordinate there is only the dual side,
since the plan is read from the minima that its audit finds. The clock decides nothing until the budget
binds, so a run with time to spare repeats exactly.
"""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from sce_torch.ascent.base import Step
from sce_torch.bounds.audit import Audit
from sce_torch.bounds.bracket import Bracket, bracket
from sce_torch.config.schema import Settings
from sce_torch.geometry.base import Problem
from sce_torch.ranks import Ranks
from sce_torch.solver.bounding import Bounding, Bounds
from sce_torch.solver.clock import Clock
from sce_torch.solver.dual import Dual
from sce_torch.solver.earlier import Earlier
from sce_torch.solver.primal import Primal
from sce_torch.solver.setup import Sizes, clamped, largest_sizes
from sce_torch.solver.sides import Proposal, Side
from sce_torch.solver.start import first_state
from sce_torch.solver.state import Candidate, Findings, Solution, State, Status, Stream

NUMERICAL_FAULTS = (torch.linalg.LinAlgError, np.linalg.LinAlgError, FloatingPointError)


class Check(NamedTuple):
    """The end of a turn, or a pause in one, for display."""

    bracket: Bracket
    audit: Audit | None  # None if there was no new potential
    candidate: Candidate


class Solver:
    """Call `begin_turn`, `step` until `turn_done`, and `end_turn`, until there is a `solution`.

    Attributes:
        most_failures: Of one side in a row. Each has other random numbers, so more are no bad luck.
        margin: Of the tolerance: a check must be this narrow, since the final audit finds a little more.
    """

    most_failures = 3
    margin = 0.9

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
        self.problem = problem
        self.settings = settings
        self.ranks = ranks or Ranks()
        self.clock = Clock(settings.max_seconds, self.ranks, started)
        most = largest_sizes(problem, settings, self.ranks.count)
        self.bounding = Bounding(problem, settings, self.clock)
        self.dual = Dual(self.bounding, most)
        self.primal = Primal(self.bounding, most) if self.bounding.flows else None
        self.sides: list[Side] = [self.dual] if self.primal is None else [self.dual, self.primal]
        if state is not None:
            state.best.potential.check_weights()
        self.state = state or self._first_state(most, warm, network)
        self.state.sizes = clamped(self.state.sizes, settings, most)
        self.solution: Solution | None = None
        self.side: Side | None = None  # whose turn it is
        self.turn_done = False
        self._earlier = self.state.seconds
        self._stop = False
        self._failed = False
        self._failures = [0] * len(self.sides)  # of each side, since it last finished a turn

    def _first_state(self, most: Sizes, warm: Solution | None, network: torch.nn.Module | None) -> State:
        """`warm` is the solution of a like density. If it has a spline, the flow goes on from that."""
        earlier = None if warm is None else Earlier.of(warm, self.problem)
        flowing = earlier and self.bounding.learns_spline and earlier.learnt and self.settings.max_cycles != 0
        state = first_state(self.bounding, most, earlier, network, planned=not flowing)
        if earlier and self.primal and flowing:
            self.primal.take_up(state, earlier)
            state.turn = self.sides.index(self.primal)
            state.cycle = 1
        return state

    def _out_of_cycles(self) -> bool:
        most = self.settings.max_cycles
        state = self.state
        return self.problem.electrons == 1 or (most is not None and state.cycle >= most and not state.turn)

    def stop(self) -> None:
        """End the run at the end of this turn, which takes no more steps."""
        self._stop = self.turn_done = True

    def _fail(self, cause: object) -> None:
        self._failed = self.turn_done = True
        message = f"Cycle {self.state.cycle} failed ({cause}); going on from the last good potential."
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _hand_on(self) -> None:
        state = self.state
        state.cycle += state.turn == 0
        state.turn = (state.turn + 1) % len(self.sides)

    def begin_turn(self) -> None:
        state = self.state
        self.side = None
        self._failed = False
        self.turn_done = True
        if self._out_of_cycles() or self._stop or state.closing is not None:
            return
        self.bounding.reserve(state)
        before = state.cycle, state.turn
        for _ in self.sides:
            side = self.sides[state.turn]
            try:
                if not self._out_of_cycles() and side.due(state) and side.begin(state):
                    self.side = side
                    self.turn_done = False
                    return
            except NUMERICAL_FAULTS as error:
                return self._fail(error)
            self._hand_on()
        state.cycle, state.turn = before
        if any(side.due(state) for side in self.sides):
            self.stop()
        else:
            state.closing = "ansatz_limit"

    def step(self) -> Step | None:
        """One step of the side whose turn it is; None if it failed."""
        assert self.side is not None
        try:
            step = self.side.step()
        except NUMERICAL_FAULTS as error:
            self._fail(error)
            return None
        self.state.steps += 1
        self.turn_done = self.side.done
        return step

    def end_turn(self) -> Check | None:
        """The final bounds get a turn of their own, so that a checkpoint comes before them."""
        state = self.state
        side = self.side
        check = None
        try:
            if side is not None and not self._failed:
                check = self._check(side)
                if not side.paused(state):
                    self._failures[self.sides.index(side)] = 0
            elif state.closing:
                self._close(state.closing)
        except NUMERICAL_FAULTS as error:
            self._fail(error)
        if self._failed:
            self._recover()
        self.side = None
        spent = (self._stop or self._out_of_cycles()) and side is None
        if self.solution is None and (spent or max(self._failures) > self.most_failures):
            self._finish(self.bounding.final(state, Stream.FINAL), "budget")
        state.seconds = self._earlier + self.clock.elapsed()
        return check

    def _recover(self) -> None:
        """Drop what the turn had made. The next one has other random numbers."""
        state = self.state
        state.current = state.best
        state.closing = None
        state.minima = None
        state.flow = replace(state.flow, running=None)
        self._failures[state.turn] += 1
        self._hand_on()

    def _check(self, side: Side) -> Check:
        """End a side's steps. Audit the potential that it proposes, and keep that if it is the best."""
        state = self.state
        bounding = self.bounding
        proposal = side.end(state)
        if proposal is None and state.bracket is None:
            proposal = Proposal(state.best.potential, state.best.pool, -math.inf)
        if proposal is None:
            assert state.bracket is not None
            check = Check(state.bracket, None, state.best)
        else:
            bounds = bounding.check(state, proposal.potential, proposal.pool)
            candidate = Candidate(proposal.potential, bounds.pool, bounding.score(bounds.audit))
            gain = candidate.score - state.best.score
            self._keep_better(candidate, bounds, proposal.start_below)
            side.checked(state, proposal, bounds, gain)
            check = Check(bounds.bracket, bounds.audit, candidate)
        if not side.paused(state):
            self._hand_on()
            self._consider_closing()
        if state.closing and proposal is not None:
            state.plan = bounding.planner.worth_keeping(bounds.plan)
        return check

    def _keep_better(self, candidate: Candidate, bounds: Bounds, start_below: float) -> None:
        state = self.state
        bounding = self.bounding
        if (
            state.best.score == -math.inf
            and candidate.score < start_below
            and bounding.budget.seconds_before_check() > 0
        ):
            # The start has had no check yet. It gets the same nodes, and all that was found since.
            found = bounding.audit(state, state.best.potential, bounds.pool, Stream.CHECK)
            state.best = Candidate(
                state.best.potential, np.concatenate([found.x, found.others]), bounding.score(found)
            )
            state.bracket = bracket(self.problem, found, bounds.plan)
        if candidate.score > state.best.score:
            state.best = candidate
        if state.best is candidate or state.bracket is None or self.settings.optimizer.kind == "nelder_mead":
            state.bracket = bounds.bracket
        else:
            state.bracket = state.bracket.with_plan(bounds.plan)

    def _consider_closing(self) -> None:
        """Call for the final bounds if the bracket is narrow, or will narrow no more."""
        state = self.state
        found = state.bracket
        if found is None or any(side.owed(state) for side in self.sides):
            return
        if not any(side.due(state) for side in self.sides):
            state.closing = "ansatz_limit"
        elif found.extent <= self.margin * self.bounding.allowed_width(found.upper):
            state.closing = "tolerance"

    def _meets_tolerance(self, found: Bracket) -> bool:
        return found.extent <= self.bounding.allowed_width(found.upper)

    def _close(self, reason: Status) -> None:
        state = self.state
        bounding = self.bounding
        final = bounding.final(state, Stream.FINAL, attempt=True)
        state.closing = state.plan = None
        if reason == "ansatz_limit" or self._meets_tolerance(final.bracket):
            return self._finish(final, reason)
        bounding.reserve(state)
        if self._stop or self._out_of_cycles() or bounding.budget.must_stop():
            return self._finish(final, "budget")
        # The deeper audit found what the check had missed: training goes on from its finds.
        state.best = state.current = Candidate(state.best.potential, final.pool, bounding.score(final.audit))
        state.bracket = final.bracket
        state.widths = [*state.widths[:-1], final.bracket.width]
        state.attempts += 1
        state.minima = Findings.of(final.audit, self.ranks)

    def _finish(self, final: Bounds, otherwise: Status) -> None:
        """`otherwise` is the status unless the bracket, with its errors, meets the tolerance."""
        found = final.bracket
        plan = self.bounding.planner.whole(final.plan)
        found.check_order(self.problem.hartree)
        status: Status = "tolerance" if self._meets_tolerance(found) else otherwise
        seconds = self._earlier + self.clock.elapsed()
        state = self.state
        self.solution = Solution(
            self.problem, state.best.potential, final.pool, found, plan, status, seconds, state.flow.potential
        )

    def evaluate(self, status: Status) -> Solution:
        """The bounds of the best potential on nodes and samples that no run has used, without training."""
        self.state.attempts = 0
        if self.primal is not None:
            self.primal.again(self.state)
        self._finish(
            self.bounding.final(self.state, Stream.AGAIN), "budget" if status == "tolerance" else status
        )
        assert self.solution is not None
        return self.solution

    def run(self) -> Solution:
        while self.solution is None:
            self.begin_turn()
            while not self.turn_done:
                self.step()
            self.end_turn()
        return self.solution
