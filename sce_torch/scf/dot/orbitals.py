"""The radial Kohn-Sham equations in a circular box, in Bessel functions. Hartree and bohr."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import expit, jn_zeros, jv
from torch import Tensor

from sce_torch.arrays import Array


class Filling(NamedTuple):
    """The lowest ensemble in one potential. Arrays are by |m|, and then by the number of radial nodes."""

    levels: Array  # (M, K)
    vectors: Array  # (M, K, K), a column for each level
    shares: Array  # (M, K) from 0 to 1: how full each level is
    occupations: Array  # (M, K): electrons, with both spins and both signs of m
    temperature: float
    free_energy: float

    @property
    def energy(self) -> float:
        """The sum of the electrons' levels."""
        return float((self.occupations * self.levels).sum())


class Bessel:
    """`size` functions for each |m| that can be occupied, on the Gauss points `r` of [0, radius]."""

    def __init__(self, size: int, radius: float, omega: float, electrons: float) -> None:
        self.size = size
        self.radius = radius
        self.electrons = electrons
        points = 8 * size  # several to each knot of v, and to each wave of a product
        t, weights = np.polynomial.legendre.leggauss(points)
        self.r = radius * (t + 1) / 2
        self.weights = radius * weights / 2
        self.trap = 0.5 * (omega * self.r) ** 2
        # The lowest level rises with |m| in any potential, so a higher |m| stays empty.
        self.m = np.arange(max(math.ceil((electrons - 2) / 4), 0) + 1)
        self.capacity = np.where(self.m == 0, 2.0, 4.0)[:, None]
        self.momenta = np.stack([jn_zeros(m, size) for m in self.m]) / radius
        self.values = self._functions(self.r) * np.sqrt(self.r * self.weights)[:, None]  # orthonormal columns

    def _functions(self, r: Array) -> Array:
        """(M, len(r), K), with int R^2 r dr = 1."""
        m = self.m[:, None, None]
        k = self.momenta[:, None]
        return jv(m, k * r[:, None]) * math.sqrt(2) / (self.radius * jv(m + 1, k * self.radius))

    def fill(self, v: Array, temperature: float) -> Filling:
        """Fermi's distribution in the trap plus v, which is given at `r`."""
        fock = self.values.mT @ ((self.trap + v)[:, None] * self.values)
        levels, vectors = np.linalg.eigh(fock + 0.5 * self.momenta[..., None] ** 2 * np.eye(self.size))
        order = levels.ravel().argsort()
        held = np.broadcast_to(self.capacity, levels.shape).ravel()[order].cumsum()
        highest = levels.ravel()[order[np.searchsorted(held, self.electrons)]]
        heights = (levels - highest) / temperature

        def excess(fermi: float) -> float:
            return float((self.capacity * expit(fermi - heights)).sum() - self.electrons)

        reach = 40.0  # temperatures, beyond which a level is full or empty to rounding
        fermi = brentq(excess, -reach, reach, xtol=1e-13)
        shares = expit(fermi - heights)
        grand = fermi * self.electrons - (self.capacity * np.logaddexp(0, fermi - heights)).sum()
        free = float(highest * self.electrons + temperature * grand)
        return Filling(levels, vectors, shares, self.capacity * shares, temperature, free)

    def _spread(self, functions: Array, filling: Filling) -> Array:
        held = int((filling.shares > 0).sum(1).max())
        orbitals = functions @ filling.vectors[..., :held]
        return np.einsum("mrk,mk->r", orbitals**2, filling.occupations[:, :held])

    def charges(self, filling: Filling) -> Array:
        """The electrons that each point of `r` stands for."""
        return self._spread(self.values, filling)

    def density(self, filling: Filling, r: Array) -> Array:
        """rho at any radii, in electrons per square bohr."""
        return self._spread(self._functions(r), filling) / (2 * math.pi)

    def response(self, filling: Filling, changes: Array) -> Array:
        """Minus the Hessian (P, P) of the free energy, along changes of v (len(r), P), at a fixed count."""
        response = np.zeros((changes.shape[1],) * 2)
        refill = np.zeros(changes.shape[1])
        total = 1e-300
        for m, (levels, shares) in enumerate(zip(filling.levels, filling.shares)):
            orbitals = self.values[m] @ filling.vectors[m]
            for i in np.flatnonzero(shares > 1e-12):  # emptier levels add only rounding
                elements = (orbitals[:, i, None] * orbitals[:, i:]).T @ changes
                gaps = np.maximum(levels[i + 1 :] - levels[i], 1e-9 * filling.temperature)
                own = shares[i] * (1 - shares[i]) / filling.temperature
                weights = self.capacity[m] * np.append(own, 2 * (shares[i] - shares[i + 1 :]) / gaps)
                response += elements.T @ (weights[:, None] * elements)
                refill = refill + weights[0] * elements[0]
                total = total + weights[0]
        return response - np.outer(refill, refill / total)


class Levels:
    """The electrons' free energy as a `newton.Concave` function of v = splines @ coefficients."""

    def __init__(self, basis: Bessel, splines: Array, coefficients: Array, temperature: float) -> None:
        self.basis = basis
        self.splines = splines
        self.coefficients = coefficients
        self.filling = basis.fill(splines @ coefficients, temperature)

    def value(self) -> float:
        return self.filling.free_energy

    def derivatives(self) -> tuple[Tensor, Tensor]:
        gradient = self.basis.charges(self.filling) @ self.splines
        return torch.from_numpy(gradient), torch.from_numpy(self.basis.response(self.filling, self.splines))

    def along(self, move: Tensor) -> Callable[[float], Self]:
        return lambda length: type(self)(
            self.basis, self.splines, self.coefficients + length * move.numpy(), self.filling.temperature
        )
