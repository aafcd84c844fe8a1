"""The upper bound's side, where the plan holds a sample. Each turn is a longer pass of the flow."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from sce_torch.ascent.base import Step
from sce_torch.bounds.annealing import count_worth, worth
from sce_torch.bounds.plan import sampled_plan
from sce_torch.flow.passes import Pass, Runner
from sce_torch.flow.recipe import Recipe
from sce_torch.potentials.base import Potential
from sce_torch.solver.bounding import Bounding, Bounds
from sce_torch.solver.earlier import Earlier
from sce_torch.solver.setup import Sizes
from sce_torch.solver.sides import SMALL_PART, Proposal, unsettled
from sce_torch.solver.start import carried_spline, fitted_network
from sce_torch.solver.state import Flow, State, Stream
from sce_torch.threads import thread_count


@dataclass(frozen=True)
class Pacing:
    """How much work the next pass gets.

    Attributes:
        law: The bracket's width falls as this power of the work: 2/3 for the sample, and less for disorder.
        aim: A pass is sized for this share of the tolerance, since the errors and the final audit add to it.
        aim_again: The same for a pass from a close density, whose v has been learnt twice, and is better.
        growth: The least and the largest factor from one pass to the next. The law is not trusted farther.
        first: The largest factor of the first pass, before which nothing tells which bound is the loose one.
        room: A pass takes all the time that is left, unless that is this many times its own.
        stall: A pass that memory limits is the last, if it narrows the bracket by less than this share.
        pause: Nominal seconds between two checkpoints.
        stretch: The range of the haste with which a pass keeps its time.
    """

    law: float = 0.6
    aim: float = 0.8
    aim_again: float = 0.88
    growth: tuple[float, float] = (2.0, 12.0)
    first: float = 5.0
    room: float = 4.0
    stall: float = 0.1
    pause: float = 20.0
    stretch: tuple[float, float] = (0.6, 3.0)


class Primal:
    runner: Runner

    def __init__(self, bounding: Bounding, most: Sizes) -> None:
        self.bounding = bounding
        self.problem = bounding.planner.problem
        self.most = most.plan
        self.recipe = Recipe()
        self.pacing = Pacing()
        self.done = True
        self._stored: Pass | None = None
        # The work that was done lately and its seconds. Before any, a guess that the first steps outweigh.
        self._work = 0.1
        self._seconds = 0.1 / bounding.ranks.total(thread_count()) ** 0.8

    @property
    def _pace(self) -> float:
        """Seconds for each nominal one; the same on all ranks."""
        return self.bounding.ranks.max(self._seconds / self._work)

    def _work_left(self) -> float:
        """The nominal seconds that the budget leaves for a pass. Its seal is about as long as a check."""
        budget = self.bounding.budget
        return (
            budget.seconds_before_check() - self.bounding.learns_spline * budget.seal_seconds()
        ) / self._pace

    def _late(self) -> bool:
        """Whether to give up the pass. One that is mending can end at once."""
        return self._work_left() < -self.pacing.pause / 4

    def due(self, state: State) -> bool:
        best = state.best.potential
        found = state.bracket
        if self.owed(state) or found is None:
            return True
        ascent_gains = state.current.score >= state.best.score
        if unsettled(state) and not state.stalled:
            return not (state.flow.stalled or ascent_gains)
        if state.flow.stalled or best.unsplined is not best:
            return not state.flow.stalled
        if self.bounding.learns_spline and not ascent_gains:  # a longer pass may still raise the lower bound
            return True
        return found.upper - found.estimate > SMALL_PART * (found.estimate - found.lower)

    def owed(self, state: State) -> bool:
        """The estimate needs a pass."""
        return state.flow.plan is None or self.paused(state)

    def paused(self, state: State) -> bool:
        return state.flow.running is not None

    def _next_work(self, state: State) -> tuple[float, bool]:
        """In nominal seconds, and whether it is all that the budget allows. 0 if that is too little."""
        pacing = self.pacing
        flow = state.flow
        found = state.bracket
        assert flow.x is not None
        before = flow.work or self.recipe.work_for(self.problem, len(flow.x))
        least = pacing.growth[0] if flow.work else 1.0
        ratio = 1.0
        if found is not None:
            aim = pacing.aim * self.bounding.allowed_width(found.upper)
            ratio = found.extent / max(aim, 1e-6 * abs(found.extent), 1e-300)
        needed = before * max(max(ratio, 0.0) ** (1 / pacing.law), least)
        work = min(needed, before * (pacing.growth[1] if flow.work else pacing.first))
        left = self._work_left()
        if left >= needed or left >= (pacing.room if flow.work else 2) * work:
            return work, False
        overhead = sum(map(self.recipe.setup_work, self._runner(state, left, True).stages)) if left > 0 else 0
        return (left - overhead if left - overhead > 0.75 * least * before else 0.0), True

    def _start(self, state: State) -> Potential:
        """What the flow begins from: its own potential, or a network that is better."""
        best = state.best.potential
        own = state.flow.potential
        if self.bounding.learns_spline:
            return own if own is not None and best.unsplined is not best else best
        return own or fitted_network(self.bounding, state.flow.x)

    def _runner(self, state: State, work: float, filling: bool, stream: Stream = Stream.PLANS) -> Runner:
        count = self.recipe.count_for(self.problem, work, self.most)
        start = state.flow.running or Pass(
            state.cycle, work, count, filling, state.best.potential, state.flow.x
        )
        key = self.bounding.settings.seed, 0, stream
        cost = state.scale if state.bracket is None else state.bracket.upper
        return Runner(self.problem, self.recipe, start, self.bounding.ranks, key, cost)

    def _launch(self, state: State, work: float, filling: bool, stream: Stream = Stream.PLANS) -> None:
        self.runner = self._runner(state, work, filling, stream)
        self.runner.now = replace(self.runner.now, potential=self._start(state))

    def take_up(self, state: State, earlier: Earlier) -> None:
        """Begin a pass from the earlier plan and spline. For a close density it skips the long cooling."""
        problem = self.problem
        recipe = self.recipe
        pacing = self.pacing
        old = earlier.solution
        alike = count_worth(problem.symmetry, worth(old.problem.symmetry, len(old.plan.x)))
        allowed = self.bounding.tolerance.width(old.bracket.upper, old.problem.hartree)
        ratio = old.bracket.extent / (allowed * (pacing.aim_again if earlier.close else pacing.aim))
        least = recipe.work_for(problem, state.sizes.plan)
        needed = max(
            recipe.work_for(problem, alike) * min(ratio ** (1 / pacing.law), pacing.growth[1]), least
        )
        self.bounding.reserve(state)
        work = min(needed, max(self._work_left(), least))
        count = recipe.count_for(problem, work, self.most)
        stages = recipe.sizing(problem, work, count).stages
        first = len(stages) - 2 if earlier.close and count < recipe.copies * alike else 0
        rng = np.random.default_rng([self.bounding.settings.seed, 0, 2])
        x = earlier.sample(max(stages[first].size, state.sizes.plan), rng)
        grid = recipe.spacing.grid(problem, stages[first].cells)
        radii = recipe.spacing.radii(problem)
        potential = carried_spline(self.bounding, earlier, state.best.potential, x, grid, radii)
        state.flow = Flow(running=Pass(1, work, count, work < needed, potential, x, stage=first))

    def begin(self, state: State) -> bool:
        running = state.flow.running
        if running is not None and running.count > self.recipe.count_for(self.problem, math.inf, self.most):
            state.flow = replace(state.flow, running=None)  # the run was resumed with less memory
        if self.paused(state):
            if state.flow.running is not self._stored:  # else the runner at hand is just there
                self.runner = self._runner(state, 0.0, False)
            if self._late() and not self.runner.mending:
                return False
        else:
            self.bounding.need_plan(state)
            work, filling = self._next_work(state)
            if not work:
                return False
            self._launch(state, work, filling)
        self._turn_work = 0.0
        self.done = False
        return True

    def step(self) -> Step:
        runner = self.runner
        began = time.monotonic()
        fixed, flexible = runner.work_left()
        spare = self._work_left() - fixed
        least, most = self.pacing.stretch
        haste = float(np.clip(flexible / max(spare, 1e-9), least if runner.now.filling else 1.0, most))
        if runner.mending and self._late():
            haste = runner.rounds
        runner.advance(haste)
        fixed_now, flexible_now = runner.work_left()
        work = fixed - fixed_now + (flexible - flexible_now) / haste
        self._turn_work += work
        # Compiling a kernel says nothing of the pace.
        seconds = min(time.monotonic() - began, 5 * work * self._seconds / self._work)
        self._work = 0.95 * self._work + work
        self._seconds = 0.95 * self._seconds + seconds
        late = self._late() and not runner.mending
        paused = self._turn_work > self.pacing.pause
        self.done = runner.outcome is not None or paused or late
        return Step(runner.cost, None, 1 - (fixed_now + flexible_now) / runner.work)

    def end(self, state: State) -> Proposal | None:
        runner = self.runner
        flow = state.flow
        if runner.outcome is None:
            self._stored = runner.state()
            state.flow = replace(flow, running=self._stored)
            return None
        del self.runner
        self._stored = None
        plan, potential = runner.outcome
        before = state.bracket.upper if state.bracket else math.inf
        if flow.plan is not None:
            before = flow.plan.cost
        width = state.bracket.width if state.bracket else math.inf
        capped = runner.now.count >= self.recipe.count_for(self.problem, math.inf, self.most)
        stalled = capped and bool(flow.work) and before - plan.cost < self.pacing.stall * width
        kept = plan
        if flow.x is not None and before < plan.cost + plan.error:  # a hurried pass, or one that is no finer
            best = state.best.potential
            earlier = flow.plan or sampled_plan(self.problem, best, flow.x, self.bounding.ranks, plan.limit)
            kept = min(earlier, plan, key=lambda each: each.cost + each.error)
        state.flow = Flow(kept.x, kept, potential, runner.now.work, stalled)
        state.sizes = replace(state.sizes, plan=len(kept.x))
        if self.bounding.learns_spline:
            pool = plan.x[self.bounding.ranks.share][-4 * state.sizes.nodes :]
            taken_up = flow.x is None  # the network is then only the spline's tail
            return Proposal(runner.sealed(), pool, -math.inf if taken_up else math.inf)
        if state.bracket is not None:
            state.bracket = state.bracket.with_plan(kept)
        return None

    def checked(self, state: State, proposal: Proposal, bounds: Bounds, gain: float) -> None:
        """The flow does not learn from an audit."""

    def again(self, state: State) -> None:
        """Replace the plan by one as fine, on a sample that no run has used."""
        self.bounding.need_plan(state, Stream.AGAIN)
        state.flow = replace(state.flow, plan=None, running=None)
        assert state.flow.x is not None
        self._launch(
            state,
            self.recipe.work_for(self.problem, max(len(state.flow.x), state.sizes.plan)),
            False,
            Stream.AGAIN,
        )
        while self.runner.outcome is None:
            self.runner.advance()
        state.flow = replace(state.flow, x=self.runner.outcome.plan.x, plan=self.runner.outcome.plan)
