"""The terms of E = tr(h D) + E_nuc + (1 - alpha) V_ee^SCE + alpha (U + E_xc^GGA), from PySCF's integrals."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.orbitals.pyscf_objects import from_pyscf
from sce_torch.errors import DensityWarning
from sce_torch.geometry.base import Problem
from sce_torch.potentials.base import Potential, to_numpy
from sce_torch.scf.solutions import best_value, offset, potential_at
from sce_torch.solver.state import Solution

PYSCF_REDUNDANT = 1e-6  # its default threshold on the overlap; any other value there is the user's choice


class Term(NamedTuple):
    energy: float
    matrix: Array  # its derivative, over atomic orbitals: (n, n), or (2, n, n) by spin


class Terms:
    """`field` is a PySCF Kohn-Sham object. Density matrices are (2, n, n), over atomic orbitals."""

    def __init__(self, field: Any) -> None:
        self.field = field
        self.mol = field.mol
        self.overlap = np.real(field.get_ovlp())
        self.core = np.real(field.get_hcore())
        if field.grids.coords is None:  # else PySCF prunes it by whichever density comes first
            field.grids.build(with_non0tab=True)
            if vars(field).get("small_rho_cutoff"):
                from pyscf.dft.rks import prune_small_rho_grids_

                field.grids = prune_small_rho_grids_(field, self.mol, self.guess()[0].sum(0), field.grids)

    def nothing(self) -> Term:
        return Term(0.0, np.zeros_like(self.overlap))

    def orthonormal_basis(self) -> Array:
        """(n, m), without redundant functions. PySCF says which those are, if the user has told it."""
        from pyscf.scf import hf

        field = self.field
        if vars(field).keys() & {"eig", "_eigh"}:  # remove_linear_dep_
            return field.eig(self.core, self.overlap)[1]
        if (method := getattr(field, "check_linear_dependency", None)) and (
            getattr(method, "__func__", None) is not hf.SCF.check_linear_dependency
            or not hf.remove_overlap_zero_eigenvalue
            or hf.overlap_zero_eigenvalue_threshold != PYSCF_REDUNDANT
        ):
            return method(self.overlap)
        levels, vectors = np.linalg.eigh(self.overlap)
        kept = levels > 1e-9  # smaller ones are rounding
        return vectors[:, kept] / np.sqrt(levels[kept])

    def density(self, matrices: Array) -> Density:
        return from_pyscf(self.mol, matrices, electrons=self.mol.nelectron)

    def guess(self) -> tuple[Array, Density]:
        """Spherical atoms side by side, which have the molecule's symmetry."""
        matrix = np.asarray(self.field.get_init_guess(self.mol, "minao"))
        total = matrix.sum(0) if matrix.ndim == 3 else matrix
        matrices = np.multiply.outer(self.mol.nelec, total) / np.vdot(total, self.overlap)
        with warnings.catch_warnings(action="ignore", category=DensityWarning):
            return matrices, self.density(matrices)

    def distance(self, first: Array, second: Array) -> float:
        """int |rho_1 - rho_2| / N."""
        change = self.field._numint.get_rho(self.mol, (first - second).sum(0), self.field.grids)
        return float(self.field.grids.weights @ np.abs(change)) / self.mol.nelectron

    def gga(self, matrices: Array) -> Term:
        """U + E_xc^GGA."""
        from pyscf.dft import rks, uks

        if self.mol.spin:
            potential = uks.get_veff(self.field, self.mol, matrices)
        else:
            potential = rks.get_veff(self.field, self.mol, matrices.sum(0))
        return Term(float(potential.ecoul + potential.exc), np.asarray(potential))

    def on_grid(self, grid: Any, values: Array) -> Array:
        """The matrix of a local potential, from its values on a PySCF grid."""
        matrix = np.zeros_like(self.overlap)
        start = 0
        for functions, _, weights, _ in self.field._numint.block_loop(self.mol, grid):
            matrix += functions.T @ (functions * (weights * values[start : start + len(weights)])[:, None])
            start += len(weights)
        return matrix

    def local(self, problem: Problem, potential: Potential, grid: Any = None) -> Array:
        """The matrix of v, by default on the mean field's grid."""
        if problem.electrons == 1:
            return np.zeros_like(self.overlap)
        grid = self.field.grids if grid is None else grid
        return self.on_grid(grid, potential_at(problem, potential, grid.coords))

    def features(self, problem: Problem, potential: Potential) -> Array:
        """The derivatives (P, n, n) of v's matrix by the head, in the solver's frame."""
        matrices = np.zeros((len(potential.head), *self.overlap.shape))
        blocks = self.field._numint.block_loop(self.mol, self.field.grids, blksize=56 * 32)
        for functions, _, weights, points in blocks:
            values = to_numpy(potential.features(problem.tensor(problem.inward(points))))
            weighted = np.ascontiguousarray(values.T * weights)
            for row, function in enumerate(functions.T):
                matrices[:, row, row:] += weighted @ (function[:, None] * functions[:, row:])
        return matrices + np.triu(matrices, 1).mT

    def audited(self, solution: Solution) -> Term:
        """The best value of V, and v with the constant that the slack at infinity gives it."""
        matrix = self.local(solution.problem, solution.potential) - offset(solution) * self.overlap
        return Term(best_value(solution), matrix)
