"""The self-consistent quantum wire, with its potential from the dual or from the co-motion functions."""

import time

import numpy as np

from sce_torch.arrays import Array
from sce_torch.ascent.refit import Targets, fit
from sce_torch.config.schema import Config, WireConfig
from sce_torch.densities.tables import Line
from sce_torch.dft.loop import Ending, Iteration, Snapshot
from sce_torch.dft.wire_model import Field, WireModel, comotion_model
from sce_torch.errors import InputError
from sce_torch.problem import ProfileProblem
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem, first_problem
from sce_torch.solver.state import Solution, State


def comotion_density(wire: WireConfig) -> Line:
    """The wire's self-consistent density, with the exact potential."""
    return comotion_model(wire).density()


def _field(solution: Solution) -> Field:
    """v in hartree, with the constant that it should have inside the density."""
    problem, offset = solution.problem, solution.bracket.offset

    def v(x: Array) -> Array:
        values = solution.potential(problem.tensor(problem.inward(x[:, None])))
        return (values.cpu().numpy() - offset) / problem.length

    return v


def _midpoint(solution: Solution) -> float:
    return (solution.bracket.lower + solution.bracket.upper) / 2 / solution.problem.length


def _start_from(solver: Solver, v: Field) -> None:
    problem = solver.problem
    assert isinstance(problem, ProfileProblem)
    points = problem.fine_knots(64, 4)[:, None]
    value, one = problem.length * v(problem.outward(points)[:, 0]), problem.tensor(np.ones(len(points)))
    aim = Targets(problem.tensor(points), problem.tensor(value), one, 0 * one[:, None], 0 * one)
    fit(solver.state.current.potential, aim, 0, solver.ranks, np.random.default_rng(0))


class WireLoop:
    """An iteration moves the density, then finds the new density's potential.

    With co-motion the dual is solved only at the end, to bracket the last density.
    """

    def __init__(self, config: Config, snapshot: Snapshot | None) -> None:
        wire, scf = config.density, config.scf
        assert isinstance(wire, WireConfig)
        if scf.alpha:
            raise InputError("scf.alpha mixes in a GGA, which the wire does not have; leave it at 0.")
        self.dual = scf.potential == "dual"
        self.model = WireModel(wire, scf, snapshot.loop["model"] if snapshot else None)
        self._start: Field | None = None
        if snapshot is None and scf.start == "convolved":
            self.model = WireModel(wire, scf, comotion_model(wire, scf.basis).state())
            self._start = self.model.smooth(wire.L)
        self.config = first_problem(self.model.density(), config, 1)[0]
        self._held: tuple[Solution, State] | None = None  # for the model's present density
        if snapshot is not None and snapshot.solution is not None and self.dual:
            self._held = snapshot.solution, snapshot.state

    def _solver(self, seconds: float | None) -> Solver:
        started, settings = time.monotonic(), self.config.model_copy(update={"max_seconds": seconds})
        problem, warm = build_problem(self.model.density(), settings), self._held and self._held[0]
        solver = Solver(problem, settings, warm=warm, started=started)
        if warm is None and self._start is not None and solver.state.current.potential.linear:
            _start_from(solver, self._start)
        return solver

    def _solve(self, seconds: float | None) -> tuple[Solution, State]:
        solver = self._solver(seconds)
        self._held = solver.run(), solver.state
        return self._held

    def iterate(self, seconds: float | None) -> Iteration:
        model = self.model
        if self.dual:
            seconds = seconds and seconds / (1 if self._held else 2)
            before, _ = self._held or self._solve(seconds)
            width = abs(before.bracket.upper - before.bracket.lower) / before.problem.length
            residual = model.advance(_field(before), width)
            energy = _midpoint(self._solve(seconds)[0])
        else:
            residual = model.advance(model.comotion().potential)
            energy = model.comotion().energy
        converged = residual < self.config.scf.residual_limit(self.config.tolerance or 0.0)
        return Iteration(model.guess.core_energy + energy, energy, residual, converged)

    def snapshot(self) -> Snapshot:
        loop = {"model": self.model.state()}
        if self._held is None:
            solver = self._solver(None)
            return Snapshot(solver.problem, solver.state, loop)
        solution, state = self._held
        return Snapshot(solution.problem, state, loop, solution)

    def finish(self, seconds: float | None) -> Ending:
        held, model = self._held, self.model
        if held is None or (held[0].status == "budget" and self.config.max_cycles is None):  # time ran out
            held = self._solve(seconds)
        v = _field(held[0]) if self.dual else model.comotion().potential
        model.check_basis(v)
        return Ending(*held, model.guess.core_energy + _midpoint(held[0]), model.eigenvalues(v))
