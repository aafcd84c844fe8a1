"""Spin-restricted orbitals in an orthonormal basis: filling them, and how far they are from the best."""

from typing import NamedTuple

import numpy as np

from sce_torch.arrays import Array

DEGENERATE = 1e-7  # hartree: levels this close share their electrons evenly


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


def fill(fock: Array, counts: tuple[int, int]) -> Filled:
    """Occupy the lowest levels. Sharing a degenerate one keeps the density symmetric."""
    levels, vectors = np.linalg.eigh(fock)
    shell = np.append(0, (np.diff(levels) > DEGENERATE).cumsum())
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
