"""The SCE potential of a density that changes from one Kohn-Sham iteration to the next."""

import math
from dataclasses import replace

from sce_torch.arrays import Array
from sce_torch.config.schema import Settings
from sce_torch.densities.base import Density
from sce_torch.geometry.base import Problem
from sce_torch.potentials.base import Potential
from sce_torch.scf.loop import allowance
from sce_torch.scf.solutions import best_value
from sce_torch.solver.clock import Clock
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem
from sce_torch.solver.state import Candidate, Solution, State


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

    def _solver(self, seconds: float | None) -> Solver:
        cycles = self.settings.max_cycles
        update = {"max_seconds": seconds, "max_cycles": cycles and cycles + 1}
        return Solver(
            self.problem, self.settings.model_copy(update=update), state=replace(self.state, widths=[])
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
        self.problem = build_problem(density, self.settings, self.problem if warm else None)
        if not (warm and self.problem.resembles(old)):
            self._state = None

    def ascend(self, clock: Clock) -> float:
        """One cycle of ascent. Returns an estimate of V in hartree, which is no bound."""
        state = self.state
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
        self._state = _restarted(state, *solver.dual.end(state)[:2])
        return value / self.problem.hartree

    def audit(self, seconds: float | None) -> tuple[Solution, State]:
        """A whole solve from the present potential, which stays as it is."""
        solver = self._solver(seconds)
        return solver.run(), solver.state

    def adopt(self, solution: Solution, state: State) -> None:
        """Go on from an audited potential."""
        self._state = _restarted(state, solution.potential, solution.pool)
