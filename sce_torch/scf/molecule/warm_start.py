"""The SCE potential of a density that changes from one Kohn-Sham iteration to the next."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from sce_torch.arrays import Array
from sce_torch.ascent.bundle import Bundle
from sce_torch.bounds.audit import Audit
from sce_torch.config.schema import BundleConfig, Settings
from sce_torch.densities.base import Density
from sce_torch.geometry.base import Problem
from sce_torch.potentials.base import Potential
from sce_torch.scf.loop import allowance
from sce_torch.scf.solutions import best_value
from sce_torch.solver.clock import Clock
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem
from sce_torch.solver.state import Candidate, Findings, Solution, State, Stream


def _restarted(state: State, potential: Potential, pool: Array) -> State:
    """Always in cycle 1, whose random streams give the same nodes for the same density."""
    candidate = Candidate(potential.unsplined, pool, -math.inf)
    return State(candidate, candidate, state.sizes, state.scale, cycle=1)


class WarmStartedDual:
    """Carries a potential along in one frame. It ascends on fixed nodes, and audits only when asked."""

    def __init__(self, settings: Settings, problem: Problem, state: State | None = None) -> None:
        self.settings = settings
        self.problem = problem
        self._state = state
        self._ascended: Solver | None = None  # in its turn of the dual, for the present density

    def _solver(self, seconds: float | None) -> Solver:
        cycles = self.settings.max_cycles
        update = {"max_seconds": seconds, "max_cycles": cycles and cycles + 1}
        return Solver(
            self.problem,
            self.settings.model_copy(update=update),
            state=replace(self.state, widths=[math.inf]),
        )

    @property
    def state(self) -> State:
        if self._state is None:
            first = Solver(self.problem, self.settings).state
            self._state = _restarted(first, first.current.potential, first.current.pool)
        return self._state

    def move(self, density: Density, warm: bool) -> None:
        """Go to a new density. The potential is kept if `warm`, and if the geometry lets it serve."""
        old = self.problem
        self._ascended = None
        self.problem = build_problem(density, self.settings, self.problem if warm else None)
        if not (warm and self.problem.resembles(old)):
            self._state = None

    def moved(self, density: Density) -> "WarmStartedDual":
        """A copy for another density."""
        copy = WarmStartedDual(self.settings, self.problem, self.state)
        copy.move(density, warm=True)
        return copy

    def ascend(self, clock: Clock) -> float:
        """One cycle of ascent. Returns an estimate of V in hartree, which is no bound."""
        value = None
        solver = self._solver(None)
        solver.begin_turn()
        while (
            solver.side is solver.dual and not solver.turn_done and (value is None or clock.remaining() > 0)
        ):
            step = solver.step()
            value = None if step is None else step.value
        if value is None:  # the whole solver recovers from a failed cycle
            solution, state = self.audit(allowance(clock))
            self.adopt(solution, state)
            return best_value(solution)
        self._ascended = solver
        self._state = _restarted(solver.state, *solver.dual.end(solver.state)[:2])
        return value / self.problem.hartree

    @contextmanager
    def going_on(self) -> Iterator[Bundle | None]:
        """The bundle of the last `ascend`, whose further steps are kept. None if there is no such cycle."""
        if self._ascended is None or not self.state.current.potential.linear:
            yield None
            return
        dual = self._ascended.dual
        bundle = dual.ascent if isinstance(dual.ascent, Bundle) else Bundle(BundleConfig(), dual.cycle)
        yield bundle
        self._state = _restarted(self.state, bundle.potential, bundle.pool_at_end())

    def searched(self, seconds: float | None) -> Audit:
        """A final audit of the present potential as it is. The next `ascend` refits it to the finds."""
        solver = self._solver(seconds)
        state = solver.state
        found = solver.bounding.audit(state, state.best.potential, state.best.pool, Stream.FINAL)
        if found.rounds:
            self._state = _restarted(state, state.best.potential, np.concatenate([state.best.pool, found.x]))
            self._state.minima = Findings.of(found, solver.ranks)
        return found

    def audit(self, seconds: float | None) -> tuple[Solution, State]:
        """A whole solve from the present potential, which stays as it is."""
        solver = self._solver(seconds)
        return solver.run(), solver.state

    def adopt(self, solution: Solution, state: State) -> None:
        """Go on from an audited potential."""
        self._state = _restarted(state, solution.potential, solution.pool)
