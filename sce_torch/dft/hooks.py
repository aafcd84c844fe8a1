"""What PySCF's own loop does around its iterations: the log, the chk file, and the user's functions."""

from typing import Any

import numpy as np
from pyscf import lib

from sce_torch.scf.loop import Iteration
from sce_torch.scf.molecule.model import MoleculeModel


class Hooks:
    """Each hook gets a dictionary with the names that PySCF's kernel gives its local variables."""

    def __init__(self, field: Any, model: MoleculeModel, dump_chk: bool) -> None:
        self.field = field
        self.model = model
        self.dump_chk = bool(dump_chk and field.chkfile)
        self.variables = {"mf": field, "mol": field.mol, "s1e": model.terms.overlap, "h1e": model.terms.core}
        self.variables |= {"conv_tol": field.conv_tol, "e_tot": np.inf, "dm": self._matrix()}
        self.variables["conv_tol_grad"] = field.conv_tol_grad or abs(field.conv_tol) ** 0.5

    def _matrix(self) -> Any:
        matrices = self.model.matrices()
        return matrices if self.field.mol.spin else matrices.sum(0)

    def _read_model(self) -> None:
        model = self.model
        before = self.variables
        matrix = self._matrix()
        levels, orbitals, occupations = model.orbitals()
        dual = model.terms.overlap @ model.energy.basis
        self.variables = before | {
            "cycle": self.field.cycles - 1,
            "e_tot": model.latest.energy,
            "last_hf_e": before["e_tot"],
            "dm": matrix,
            "dm_last": before["dm"],
            "norm_ddm": float(np.linalg.norm(matrix - before["dm"])),
            "norm_gorb": model.latest.gradient,
            "fock": dual @ model.latest.fock @ dual.T,
            "mo_energy": levels,
            "mo_coeff": orbitals,
            "mo_occ": occupations.sum(0),
        }

    def begin(self) -> None:
        if self.dump_chk:
            lib.chkfile.save_mol(self.field.mol, self.field.chkfile)
        self.field.pre_kernel(self.variables)

    def iterate(self, seconds: float | None) -> Iteration:
        field = self.field
        step = self.model.iterate(seconds)
        field.cycles += 1
        lib.logger.info(
            field, "cycle= %d E= %.12g  residual= %.2g", field.cycles, step.total_energy, step.residual
        )
        self._read_model()
        if callable(field.check_convergence):
            step = step._replace(converged=bool(field.check_convergence(self.variables)))
        self.variables["scf_conv"] = step.converged
        if self.dump_chk:
            field.dump_chk(self.variables)
        if callable(field.callback):
            field.callback(self.variables)
        return step

    def end(self) -> None:
        """Called after the audit, which changes the energy and the levels."""
        self._read_model()
        if self.dump_chk:
            self.field.dump_chk(self.variables)
        self.field.post_kernel(self.variables)
