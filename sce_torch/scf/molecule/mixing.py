"""From a Fock matrix to the one that gives the next orbitals: DIIS, damping and the level shift.

The options are those of the PySCF mean field. Matrices are in an orthonormal basis.
"""

from typing import Any

import numpy as np

from sce_torch.arrays import Array

RIDGE = 1e-4  # keeps the weights of DIIS modest, since they multiply the potential's noise


def extrapolate(focks: Array, densities: Array) -> Array:
    """Pulay's DIIS: the combination of Fock matrices (K, n, n) whose commutators cancel best."""
    errors = (focks @ densities - densities @ focks).reshape(len(focks), -1)
    gram = errors @ errors.T
    if not gram.diagonal().all():
        return focks[-1]
    weights = np.linalg.solve(gram + RIDGE * np.diag(gram.diagonal()), np.ones(len(gram)))
    return np.tensordot(weights / weights.sum(), focks, 1)


def _chosen_diis(field: Any) -> Any:
    """PySCF's own DIIS object, if the options ask for more than the plain scheme."""
    from pyscf import lib, scf

    if isinstance(field.diis, lib.diis.DIIS):
        return field.diis
    if field.DIIS is scf.diis.CDIIS and not (field.diis_file or field.diis_space_rollback or field.diis_damp):
        return None
    diis = field.DIIS(field, field.diis_file)
    diis.space = field.diis_space
    diis.rollback = field.diis_space_rollback
    diis.damp = field.diis_damp
    return diis


class FockMixer:
    """`focks` and `densities`, each (K, n, n), are the history of DIIS."""

    def __init__(self, field: Any, focks: Array, densities: Array) -> None:
        self.field = field
        self.focks = focks
        self.densities = densities
        self._diis = _chosen_diis(field)
        self._cycle = 0
        self._previous: Array | None = None

    def forget(self) -> None:
        """Drop the history, which came from a poorer potential."""
        self.focks = self.densities = self.focks[:0]
        self._diis = _chosen_diis(self.field)

    def _extrapolated(self, fock: Array, density: Array, core: Array, repulsion: float) -> Array:
        from pyscf import lib

        if self._diis is not None:
            potential = lib.tag_array(fock - core, ecoul=repulsion, exc=0.0)  # EDIIS asks for the energy
            unit = np.eye(len(fock))
            return self._diis.update(unit, density, fock, self.field, core, potential, f_prev=self._previous)
        kept = -max(self.field.diis_space, 1)
        self.focks = np.concatenate([self.focks, fock[None]])[kept:]
        self.densities = np.concatenate([self.densities, density[None]])[kept:]
        return extrapolate(self.focks, self.densities)

    def _shifted(self, fock: Array, density: Array) -> Array:
        field = self.field
        if "get_fock" in vars(field):  # PySCF's dynamic_level_shift_
            unit = np.eye(len(fock))
            zero = np.zeros_like(fock)
            return np.asarray(field.get_fock(fock, unit, zero, density, self._cycle, damp_factor=0))
        return fock - field.level_shift * density / 2

    def mix(self, fock: Array, density: Array, core: Array, repulsion: float) -> Array:
        """`repulsion` is the energy of `density` beyond that in `core`. Damping acts where DIIS does not."""
        field = self.field
        self._cycle = self._cycle + 1
        if field.diis and self._cycle >= field.diis_start_cycle:
            fock = self._extrapolated(fock, density, core, repulsion)
        elif self._previous is not None:
            fock = fock + field.damp * (self._previous - fock)
        self._previous = fock
        return self._shifted(fock, density)
