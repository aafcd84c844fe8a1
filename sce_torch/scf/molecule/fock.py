"""From a Fock matrix to the next spin-restricted orbitals: DIIS, damping, the level shift, and filling.

Matrices are in an orthonormal basis.
"""

from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array


class Filled(NamedTuple):
    vectors: Array  # (n, n), an orbital in each column
    occupations: Array  # (2, n), of each spin

    @property
    def matrices(self) -> Array:
        """The density matrix of each spin, (2, n, n)."""
        return (self.vectors * self.occupations[:, None]) @ self.vectors.T

    @property
    def total(self) -> Array:
        return self.matrices.sum(0)


def fill(fock: Array, counts: tuple[int, int], degenerate: float = 1e-7) -> Filled:
    """Occupy the lowest levels. Those within `degenerate` hartree share alike, which keeps the symmetry."""
    levels, vectors = np.linalg.eigh(fock)
    shell = np.append(0, (np.diff(levels) > degenerate).cumsum())
    shares = [np.bincount(shell, np.arange(len(levels)) < count) / np.bincount(shell) for count in counts]
    return Filled(vectors, np.stack(shares)[:, shell])


def effective_fock(focks: Array, filled: Filled) -> Array:
    """Roothaan's one matrix for both spins: two orbitals are coupled by the spins that tell them apart."""
    vectors, occupations = filled
    weights = np.abs(occupations[:, :, None] - occupations[:, None])
    weights = np.where(weights.any(0), weights, occupations.max(1)[:, None, None] > 0)
    return vectors @ ((weights * (vectors.T @ focks @ vectors)).sum(0) / weights.sum(0)) @ vectors.T


def remaining_gain(fock: Array, filled: Filled, counts: tuple[int, int]) -> float:
    """The energy that moving into the lowest orbitals of `fock` gains, to first order in the density."""
    levels = np.linalg.eigvalsh(fock)
    return max(float(np.vdot(fock, filled.total) - sum(levels[:count].sum() for count in counts)), 0.0)


def orbital_gradient(fock: Array, filled: Filled) -> float:
    """The norm that PySCF compares with conv_tol_grad. The commutator holds each rotation twice."""
    return float(np.linalg.norm(fock @ filled.total - filled.total @ fock) / np.sqrt(2))


def canonical(fock: Array, filled: Filled) -> tuple[Array, Filled]:
    """Levels and orbitals that diagonalise `fock` as far as the density matrix stays the same."""
    vectors = filled.vectors.copy()
    total = filled.occupations.sum(0)
    levels = np.empty(len(total))
    for occupation in np.unique(total):
        block = vectors[:, total == occupation]
        levels[total == occupation], rotation = np.linalg.eigh(block.T @ fock @ block)
        vectors[:, total == occupation] = block @ rotation
    return levels, Filled(vectors, filled.occupations)


def extrapolate(focks: Array, densities: Array, ridge: float = 1e-4) -> Array:
    """Pulay's DIIS: the combination of Fock matrices (K, n, n) whose commutators cancel best.

    The ridge keeps the weights modest, since they multiply the potential's noise.
    """
    errors = (focks @ densities - densities @ focks).reshape(len(focks), -1)
    gram = errors @ errors.T
    if not gram.diagonal().all():
        return focks[-1]
    weights = np.linalg.solve(gram + ridge * np.diag(gram.diagonal()), np.ones(len(gram)))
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
    """`focks` and `densities`, each (K, n, n), are the history of DIIS. The options are `field`'s."""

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
        self._cycle += 1
        if field.diis and self._cycle >= field.diis_start_cycle:
            fock = self._extrapolated(fock, density, core, repulsion)
        elif self._previous is not None:
            fock = fock + field.damp * (self._previous - fock)
        self._previous = fock
        return self._shifted(fock, density)
