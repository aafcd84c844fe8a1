"""The self-consistent quantum wire, with its potential from the dual or from the co-motion functions."""

import warnings
from typing import Self

import numpy as np
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.ascent.refit import ForceFit, TargetWeights
from sce_torch.config.densities import WireConfig
from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import Config
from sce_torch.densities.tables import Line
from sce_torch.scf.loop import Ending, Iteration, Snapshot
from sce_torch.scf.solutions import best_value, bounds, kohn_sham_potential
from sce_torch.scf.wire.equations import Field, WireEquations, comotion_solution
from sce_torch.solver.clock import Clock
from sce_torch.solver.earlier import UNUSED
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem, first_problem
from sce_torch.solver.state import Solution, State


def comotion_density(wire: WireConfig) -> Line:
    """The wire's self-consistent density, with the exact potential."""
    return comotion_solution(wire).density()


def _field(solution: Solution) -> Field:
    """v in hartree, with the constant that it should have inside the density."""
    return lambda x: kohn_sham_potential(solution, x[:, None])


def _start_from(solver: Solver, v: Field, step: float = 1e-4) -> None:
    """Fit the solver's first potential to v. Slopes are differences over a `step` far below a knot's cell."""
    problem = solver.problem

    def gradient(points: Array) -> tuple[Tensor, Tensor]:
        left, right = (problem.hartree * v(problem.outward(points + h)[:, 0]) for h in (-step, step))
        return problem.tensor((left + right) / 2), problem.tensor((right - left)[:, None] / (2 * step))

    if (potential := solver.state.current.potential).linear:
        rng = np.random.default_rng(0)
        ForceFit().fit(
            potential, TargetWeights().from_known(problem, gradient, solver.ranks, rng), solver.ranks, rng
        )


class WireModel:
    """An iteration moves the density, then finds the new density's potential.

    With co-motion the dual is solved only at the end, to bracket the last density.
    """

    cycles = 3  # of the dual in one iteration, at the most; only the last density gets all that it needs

    def __init__(self, config: Config, snapshot: Snapshot | None) -> None:
        wire = config.density
        scf = config.scf
        assert isinstance(wire, WireConfig)
        self.dual = scf.potential == "dual"
        self.equations = WireEquations(wire, scf, snapshot.loop["model"] if snapshot else None)
        self._start: Field | None = None
        if snapshot is None and scf.start == "convolved":
            self.equations = WireEquations(wire, scf, comotion_solution(wire, scf.basis).state())
            self._start = self.equations.smooth(wire.L)
        self.config = first_problem(self.equations.density(), config, 1)[0]
        self._held: tuple[Solution, State] | None = None  # for the present density
        if snapshot is not None and snapshot.solution is not None and self.dual:
            self._held = snapshot.solution, snapshot.state

    @staticmethod
    def keys(scf: ScfConfig) -> set[str]:
        always = {"potential", "mixing", "start", "basis", "tolerance"}
        return always | {"share"} if scf.mixing == "linear" else always

    @classmethod
    def from_config(cls, config: Config, snapshot: Snapshot | None) -> Self:
        return cls(config, snapshot)

    def _solver(self, start: Field | None, **limits: float | None) -> Solver:
        started = Clock(None).started
        settings = self.config.model_copy(update=limits)
        problem = build_problem(self.equations.density(), settings)
        warm = self._held[0] if self._held else None
        with warnings.catch_warnings():  # the user has asked for no start
            warnings.filterwarnings("ignore", UNUSED)
            solver = Solver(problem, settings, warm=warm, started=started)
        if start is not None:
            _start_from(solver, start)
        return solver

    def _solve(
        self, start: Field | None, seconds: float | None, cycles: int | None
    ) -> tuple[Solution, State]:
        stated = self.config.max_cycles
        solver = self._solver(start, max_seconds=seconds, max_cycles=cycles if stated is None else stated)
        self._held = solver.run(), solver.state
        return self._held

    def _dual_step(self, seconds: float | None) -> tuple[float, float]:
        """The residual, and the next density's V.

        A narrow bracket still leaves v loose in a few soft directions, in which a warm start would lag
        behind the density. So with `start: plan` it is moved by the change of the co-motion potential.
        """
        seconds = seconds and seconds / (1 if self._held else 2)
        before, _ = self._held or self._solve(self._start, seconds, self.cycles)
        v = _field(before)
        old = self.equations.comotion().potential
        lower, upper = bounds(before)
        residual = self.equations.advance(v, abs(upper - lower))
        new = self.equations.comotion().potential
        moved = (lambda x: v(x) + new(x) - old(x)) if self.config.start == "plan" else None
        return residual, best_value(self._solve(moved, seconds, self.cycles)[0])

    def iterate(self, seconds: float | None) -> Iteration:
        equations = self.equations
        config = self.config
        scale = equations.comotion().energy or equations.guess.core_energy
        by_absolute = (config.absolute_tolerance or 0.0) / scale
        limit = config.scf.residual_limit(max(config.tolerance or 0.0, by_absolute))
        if not self.dual:
            return equations.comotion_step(limit)
        residual, energy = self._dual_step(seconds)
        return Iteration(equations.guess.core_energy + energy, energy, residual, residual < limit)

    def snapshot(self) -> Snapshot:
        loop = {"model": self.equations.state()}
        if self._held is None:
            solver = self._solver(self._start if self.dual else None)
            return Snapshot(solver.problem, solver.state, loop)
        solution, state = self._held
        return Snapshot(solution.problem, state, loop, solution)

    def finish(self, seconds: float | None) -> Ending:
        held = self._held
        equations = self.equations
        if held is None or (held[0].status == "budget" and self.config.max_cycles is None):
            held = self._solve(None, seconds, None)
        v = _field(held[0]) if self.dual and not equations.haze else equations.comotion().potential
        equations.check_basis(v)
        core = float(equations.guess.core_energy)
        lower, upper = bounds(held[0])
        results = {
            "total_energy": core + best_value(held[0]),
            "e_lower": core + min(lower, equations.comotion().energy) - equations.remaining_gain(),
            "e_upper": core + upper,
            "eigenvalues": equations.eigenvalues(v),
        }
        return Ending(*held, results)
