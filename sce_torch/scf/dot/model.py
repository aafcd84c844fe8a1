"""The self-consistent quantum dot in the shared loop. The solver brackets its last density."""

from typing import Self

import numpy as np

from sce_torch.config.densities import DotConfig
from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import Config
from sce_torch.fields import pair_fields
from sce_torch.interactions.numerics import check_dimension
from sce_torch.result import Result
from sce_torch.scf.dot.equations import DotEquations
from sce_torch.scf.loop import Ending, Iteration, Snapshot
from sce_torch.scf.solutions import best_value, bounds
from sce_torch.solver.clock import Clock
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_interaction, build_problem, first_problem
from sce_torch.solver.state import Solution


class DotModel:
    def __init__(self, config: Config, snapshot: Snapshot | None) -> None:
        assert isinstance(config.density, DotConfig)
        interaction = build_interaction(config)
        state = snapshot.loop["model"] if snapshot else None
        check_dimension(interaction, 2)
        self.equations = DotEquations(config.density, interaction, config.seed, state)
        self.best = snapshot.loop.get("best") if snapshot else None  # the state with the least excess
        self.config = first_problem(self.equations.density(), config, 1)[0]

    @staticmethod
    def keys(scf: ScfConfig) -> set[str]:
        return set()

    @classmethod
    def from_config(cls, config: Config, snapshot: Snapshot | None) -> Self:
        return cls(config, snapshot)

    def _solver(self, equations: DotEquations, **changes: object) -> Solver:
        started = Clock(None).started
        settings = self.config.model_copy(update=changes)
        return Solver(build_problem(equations.density(), settings), settings, started=started)

    def iterate(self, seconds: float | None) -> Iteration:
        equations = self.equations
        tolerances = self.config.tolerance or 0.0, self.config.absolute_tolerance or 0.0
        step = equations.advance(equations.width(*tolerances))
        if self.best is None or step.converged or equations.excess < self.best["excess"]:
            self.best = equations.state()
        return step

    def snapshot(self) -> Snapshot:
        solver = self._solver(self.equations, start="hartree")
        return Snapshot(solver.problem, solver.state, {"model": self.equations.state(), "best": self.best})

    def _lower_end(self, equations: DotEquations, solution: Solution) -> float:
        """The sum of the levels with u = v + s / N, as for a molecule."""
        basis = equations.basis
        result = Result(solution, {})
        points = np.outer(basis.r, [0, 1])
        u = (result.potential(points) + result.slack(points) / basis.electrons).numpy()
        # The audit and the grid both give int u rho. The lesser stands.
        excess = max(float(basis.charges(equations.filling) @ u) - bounds(solution)[0], 0.0)
        return basis.fill(u, equations.filling.temperature).free_energy - excess

    def finish(self, seconds: float | None) -> Ending:
        config = self.config
        equations = self.equations
        if self.best and self.best["iteration"] != equations.iteration:
            assert isinstance(config.density, DotConfig)
            equations = DotEquations(config.density, build_interaction(config), config.seed, self.best)
        solver = self._solver(equations, max_seconds=seconds)
        solution = solver.run()
        problem = solver.problem
        filling = equations.filling
        # The loop leaves v's constant free. It is the one with which v vanishes far away.
        points, weights = problem.quadrature(0)
        mean = float(weights @ pair_fields(solution)(points)[0]) / problem.hartree
        shift = mean - equations.mean_potential / problem.count.mean
        m, n = np.nonzero(filling.occupations > 1e-4)  # emptier levels are not listed
        order = filling.levels[m, n].argsort()
        results = {
            "total_energy": equations.core_energy + best_value(solution),
            "e_lower": self._lower_end(equations, solution),
            "e_upper": equations.core_energy + bounds(solution)[1],
            "eigenvalues": (filling.levels[m, n][order] + shift).tolist(),
            "occupations": filling.occupations[m, n][order].tolist(),
            "angular_momenta": m[order].tolist(),
        }
        return Ending(solution, solver.state, results)
