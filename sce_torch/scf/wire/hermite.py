"""Hermite functions on an even grid, and the wire's Kohn-Sham operator in them.

The trap is even and the energy is convex in rho, so the density is even: orbital k has the parity of k.
"""

import math
from functools import cached_property

import numpy as np

from sce_torch.arrays import Array


def hermite_functions(x: Array, count: int) -> Array:
    """The first `count` orthonormal Hermite functions, (len(x), count)."""
    values = np.empty((count, len(x)))
    exponent = -0.5 * x * x
    before = np.zeros_like(x)
    now = np.full_like(x, math.pi**-0.25)
    for k in range(count):
        values[k] = now * np.exp(exponent) * (exponent > -200)  # lest products be slow subnormals
        before, now = now, math.sqrt(2 / (k + 1)) * x * now - math.sqrt(k / (k + 1)) * before
        size = np.maximum(np.abs(now), 1)  # kept apart, as exp(-x^2 / 2) alone underflows
        before = before / size
        now = now / size
        exponent = exponent + np.log(size)
    return values.T


def occupations(electrons: float, size: int) -> Array:
    """Restricted: two electrons in each orbital, and the rest in the last."""
    return np.clip(electrons - 2.0 * np.arange(size), 0, 2)


class Hermite:
    """`size` functions of x / scale, at the centres `x` of cells of width `step`."""

    def __init__(self, size: int, scale: float, omega: float, electrons: float) -> None:
        self.size = size
        self.larger_size = 3 * size // 2
        self.scale = scale
        self.omega = omega
        self.electrons = electrons
        self.occupations = occupations(electrons, size)
        self.occupied = math.ceil(electrons / 2)
        cells = max(8192, 16 * size)  # the co-motion energy's error falls as the square of a cell
        reach = math.sqrt(2 * size) + 4  # past the last function's turning point, to where it is nil
        self.step = 2 * scale * reach / cells
        self.x = self.step * (np.arange(cells) - (cells - 1) / 2)
        self.values = hermite_functions(self.x / scale, size) / math.sqrt(scale)
        self.core = self.oscillator(omega)

    @cached_property
    def larger(self) -> "Hermite":
        """A basis whose first functions are these, to check their convergence."""
        return Hermite(self.larger_size, self.scale, self.omega, self.electrons)

    def oscillator(self, omega: float) -> Array:
        """The matrix of p^2 / 2 + omega^2 x^2 / 2."""
        k = np.arange(self.size)
        kinetic = 0.5 / self.scale**2
        trap = 0.5 * (omega * self.scale) ** 2
        band = np.diag((trap - kinetic) * np.sqrt(k[1:-1] * k[2:]) / 2, 2)
        return np.diag((trap + kinetic) * (k + 0.5)) + band + band.T

    def fock(self, v: Array) -> Array:
        """The Kohn-Sham matrix for the even part of a potential on the grid."""
        half = len(v) // 2
        fock = self.core.copy()
        weights = self.step * (v + v[::-1])[half:, None]
        for parity in 0, 1:
            values = np.ascontiguousarray(self.values[half:, parity::2])
            fock[parity::2, parity::2] += values.T @ (weights * values)
        return fock

    def density(self, orbitals: Array) -> Array:
        return np.square(self.values @ orbitals[:, : self.occupied]) @ self.occupations[: self.occupied]

    def expectation(self, matrix: Array, orbitals: Array) -> float:
        """The sum of a one-electron operator over the electrons."""
        held = orbitals[:, : self.occupied]
        return float((held * (matrix @ held)).sum(0) @ self.occupations[: self.occupied])

    def truncation(self, v: Array) -> float:
        """How far the sum of eigenvalues falls in the larger basis; `v` is on that one's grid."""
        fock = self.larger.fock(v)
        small, large = (diagonalise(f)[0][: self.occupied] for f in (fock[: self.size, : self.size], fock))
        return float((small - large) @ self.occupations[: self.occupied])


def diagonalise(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and orbitals of an even operator. Parities alternate, however close the levels are."""
    levels = np.empty(len(matrix))
    orbitals = np.zeros_like(matrix)
    for parity in 0, 1:
        block = slice(parity, None, 2)
        levels[block], orbitals[block, block] = np.linalg.eigh(matrix[block, block])
    return levels, orbitals
