"""The lower bound on a self-consistent energy, and the potential behind it.

For every configuration, c - sum_i v(r_i) >= s(r_i) for each i, and so c >= sum_i u(r_i) with u = v + s / N.
Hence V_ee^SCE[rho] >= int u rho for every density, not only the one that v was made for, and no ensemble
has an energy below the sum of the lowest levels of h + u. Any lesser s will do too, such as the constant g.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sce_torch.arrays import Array
from sce_torch.result import Result
from sce_torch.scf.molecule.energy import Energy, Evaluation
from sce_torch.scf.molecule.fock import remaining_gain
from sce_torch.scf.molecule.terms import Term, Terms
from sce_torch.scf.solutions import bounds
from sce_torch.solver.clock import Clock
from sce_torch.solver.state import Solution


def _grid(mol: Any, level: int) -> Any:
    from pyscf.dft import gen_grid

    return gen_grid.Grids(mol).set(level=level, verbose=0).build(with_non0tab=True)


@dataclass(frozen=True)
class FeasiblePotential:
    """Finds u on PySCF's grids.

    Attributes:
        levels: Of the grids: PySCF's default, and coarser ones, which do for the small s - g.
        most_searches: Points at which s is sought, about as many as an audit has; beyond, the grid coarsens.
        batch: Points between looks at the clock.
    """

    levels: tuple[int, ...] = (3, 2, 1)
    most_searches: int = 8192
    batch: int = 1024

    def _slack(self, solution: Solution, mol: Any, clock: Clock) -> tuple[Any, Array, float]:
        """A grid, s on it, and g. Where the time does not suffice, the points of least density keep s = g."""
        problem = solution.problem
        for level in self.levels:
            grid = _grid(mol, level)
            folded = problem.symmetry.fold(problem.inward(grid.coords)).round(8)  # so that images agree
            _, first, orbit = np.unique(folded, axis=0, return_index=True, return_inverse=True)
            if len(first) <= self.most_searches:
                break
        points = grid.coords[first]
        orbit = orbit.ravel()
        order = np.argsort(-np.bincount(orbit, np.abs(grid.weights)) * problem.density(points))
        slack = np.full(len(points), solution.bracket.g / problem.hartree)
        result = Result(solution, {})
        for batch in np.split(order, range(self.batch, len(order), self.batch)):
            slack[batch] = result.slack(points[batch]).numpy()
            if clock.remaining() < 0:
                break
        return grid, slack[orbit], min(solution.bracket.g / problem.hartree, slack.min())

    def matrix(self, terms: Terms, solution: Solution, clock: Clock) -> Array:
        """The matrix of u over atomic orbitals.

        The constant g / N is integrated exactly, so a tail that a grid cuts off only lowers the bound.
        """
        problem = solution.problem
        if problem.electrons == 1:
            return np.zeros_like(terms.overlap)
        grid, slack, g = self._slack(solution, terms.mol, clock)
        # The user's grid may be as coarse as they like, but a bound must not rest on that.
        default = _grid(terms.mol, self.levels[0])
        finest = max(terms.field.grids, default, key=lambda grid: len(grid.weights))
        excess = terms.on_grid(grid, slack - g)
        v = terms.local(problem, solution.potential, finest)
        return v + (excess + g * terms.overlap) / problem.electrons


def lower_end(energy: Energy, now: Evaluation, solution: Solution, clock: Clock) -> float:
    """From the `solution` for the density of `now`. The GGA's share is taken along its tangent there."""
    terms = energy.terms
    u = FeasiblePotential().matrix(terms, solution, clock)
    on_grid = float(np.vdot(energy.group.average(u), energy.matrices(now.filled).sum(0)))
    # The audit and the grid both give int u rho. The lesser stands, lest a grid's error raise the bound.
    tangent = energy.evaluate(now.filled, Term(min(bounds(solution)[0], on_grid), u), now.gga)
    # The average of u is feasible too, but h must keep what little asymmetry it has.
    fock = tangent.fock + energy.basis.T @ terms.core @ energy.basis - energy.orthonormal(terms.core)
    return tangent.energy - remaining_gain(fock, now.filled, energy.counts)
