"""A molecule's energy and Fock matrix, in an orthonormal basis and with its point group."""

from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.config.schema import Settings
from sce_torch.errors import InputError
from sce_torch.scf.molecule.fock import Filled, effective_fock, orbital_gradient, remaining_gain
from sce_torch.scf.molecule.point_group import PointGroup
from sce_torch.scf.molecule.terms import Term, Terms
from sce_torch.solver.setup import build_problem


class Evaluation(NamedTuple):
    """A density with one SCE potential. Energies are in hartree."""

    filled: Filled
    sce: Term
    gga: Term
    energy: float
    fock: Array  # in the orthonormal basis
    residual: float  # what the lowest orbitals of `fock` would gain, to first order
    gradient: float  # the norm of the orbital gradient


class Energy:
    """`guess` holds the density matrices of the atoms side by side, and `atoms` is their problem."""

    def __init__(self, field: Any, alpha: float, settings: Settings, basis: Array | None) -> None:
        self.field = field
        self.alpha = alpha
        self.terms = Terms(field)
        self.counts = field.mol.nelec
        self.basis = self.terms.orthonormal_basis() if basis is None else basis
        if (size := self.basis.shape[1]) < max(self.counts):
            raise InputError(f"The basis has {size} functions, too few for {sum(self.counts)} electrons.")
        self.guess, self.guess_density = self.terms.guess()
        self.atoms = build_problem(self.guess_density, settings.model_copy(update={"symmetry": True}))
        invariants = [self.terms.overlap, self.terms.core]
        self.group = PointGroup(field.mol, self.atoms.symmetry, self.atoms.origin, invariants)

    def matrices(self, filled: Filled) -> Array:
        """The density matrices (2, n, n), over atomic orbitals."""
        return self.basis @ filled.matrices @ self.basis.T

    def orthonormal(self, operator: Array) -> Array:
        return self.basis.T @ self.group.average(operator) @ self.basis

    def first_fock(self, start: Array | None) -> Array:
        """Its lowest orbitals are the natural ones of `start`, or else those with v = (1 - 1/N) v_H."""
        terms = self.terms
        if start is not None:
            return self.orthonormal(-terms.overlap @ start.sum(0) @ terms.overlap)
        hartree = self.field.get_j(terms.mol, self.guess.sum(0))
        repulsion = (1 - self.alpha) * (1 - 1 / sum(self.counts)) * hartree
        gga = terms.gga(self.guess).matrix.reshape(-1, *repulsion.shape)[0]
        return self.orthonormal(terms.core + repulsion + self.alpha * gga)

    def evaluate(self, filled: Filled, sce: Term, gga: Term) -> Evaluation:
        core = self.terms.core
        alpha = self.alpha
        energy = float(np.vdot(core, self.matrices(filled).sum(0)) + self.field.energy_nuc())
        energy += (1 - alpha) * sce.energy + alpha * gga.energy
        focks = self.orthonormal(core + (1 - alpha) * sce.matrix + alpha * gga.matrix)
        fock = focks if focks.ndim == 2 else effective_fock(focks, filled)
        residual = remaining_gain(fock, filled, self.counts)
        return Evaluation(filled, sce, gga, energy, fock, residual, orbital_gradient(fock, filled))
