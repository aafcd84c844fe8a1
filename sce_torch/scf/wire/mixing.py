"""From a density and its potential to the next density: the paper's linear mixing, or Newton's method."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.interactions import Wire
from sce_torch.scf.wire.comotion import LineComotion
from sce_torch.scf.wire.hermite import Hermite, diagonalise, hermite_functions


class Guess(NamedTuple):
    """A density on a basis's grid. After linear mixing it is an ensemble's, not that of `orbitals`."""

    rho: Array
    core_energy: float  # kinetic and in the trap
    orbitals: Array  # (size, size), orthogonal; the occupied ones first


def filled(basis: Hermite, orbitals: Array) -> Guess:
    return Guess(basis.density(orbitals), basis.expectation(basis.core, orbitals), orbitals)


def regridded(guess: Guess, old: Hermite, new: Hermite) -> Guess:
    """The same in a larger basis."""
    orbitals = np.eye(new.size)
    orbitals[: old.size, : old.size] = guess.orbitals
    rho = np.interp(new.x, old.x, guess.rho, 0, 0)
    return Guess(rho * (new.electrons / (new.step * rho.sum())), guess.core_energy, orbitals)


def _distance(basis: Hermite, one: Guess, other: Guess) -> float:
    return float(basis.step * np.abs(one.rho - other.rho).sum() / basis.electrons)


def linear(basis: Hermite, guess: Guess, v: Array, share: float) -> tuple[Guess, float]:
    """The next guess, with `share` of the output density, and the residual int |output - input| / N."""
    output = filled(basis, diagonalise(basis.fock(v))[1])
    rho = guess.rho + share * (output.rho - guess.rho)
    energy = guess.core_energy + share * (output.core_energy - guess.core_energy)
    return Guess(rho, energy, output.orbitals), _distance(basis, output, guess)


def _canonical(basis: Hermite, orbitals: Array, fock: Array) -> Array:
    """The same density, with the operator diagonal among orbitals of one parity and occupation."""
    orbitals = orbitals.copy()
    kinds = basis.occupations + 3 * (np.arange(basis.size) % 2)
    for kind in np.unique(kinds):
        block = orbitals[:, kinds == kind]
        orbitals[:, kinds == kind] = block @ np.linalg.eigh(block.T @ fock @ block)[1]
    return orbitals


def _angles(basis: Hermite, orbitals: Array, fock: Array, model: LineComotion) -> tuple[Array, float]:
    """Newton's rotation (size, size), and the energy's slope along it.

    The Hessian is the diagonal of level gaps plus the SCE kernel. Products of orbitals lie in a space of
    only `size` Hermite functions, so the kernel's part is solved there, by Woodbury's identity.
    """
    f = basis.occupations
    index = np.arange(basis.size)
    fock = orbitals.T @ fock @ orbitals
    i, a = np.nonzero((f[:, None] > f) & ((index[:, None] + index) % 2 == 0))
    gradient = 2 * (f[i] - f[a]) * fock[i, a]
    levels = fock.diagonal()
    least_gap = 1e-6 * basis.omega  # so that degenerate levels give no infinite step
    gaps = 2 * (f[i] - f[a]) * (np.hypot(levels[a] - levels[i], 2 * fock[i, a]) + least_gap)

    narrow = basis.scale / math.sqrt(2)
    space = hermite_functions(basis.x / narrow, 2 * basis.size)[:, ::2] / math.sqrt(narrow)
    stride = len(basis.x) // (6 * basis.size)  # enough points to integrate products of orbitals exactly
    coarse = stride * basis.step * space[::stride].T
    values = basis.values[::stride] @ orbitals
    products = [coarse @ (values[:, [k]] * values[:, a[i == k]]) for k in range(basis.occupied)]
    changes = 2 * (f[i] - f[a]) * np.concatenate(products, 1)
    kernel = model.kernel(space)
    response = changes / gaps
    screening = np.eye(basis.size) + kernel @ (response @ changes.T)
    step = response.T @ np.linalg.solve(screening, kernel @ (response @ gradient)) - gradient / gaps
    angles = np.zeros_like(orbitals)
    angles[a, i] = step
    angles[i, a] = -step
    return angles, float(gradient @ step)


def _rotated(basis: Hermite, orbitals: Array, angles: Array) -> Guess:
    one = np.eye(basis.size)
    return filled(basis, orbitals @ np.linalg.solve(one - angles / 2, one + angles / 2))


@dataclass(frozen=True)
class NewtonMixing:
    """Rotates the orbitals. No level gap needs to be large, since no orbital is refilled.

    Where the loop ends depends on v alone. The co-motion functions give the Hessian, and the energy that a
    step must lower.

    Attributes:
        largest_angle: Of a rotation: beyond it, the quadratic model is poor.
        halvings: Of a step, at the most; by then it is a millionth, and moves nothing.
        armijo: The share of the predicted fall in energy that a step must achieve.
    """

    largest_angle: float = 0.5
    halvings: int = 20
    armijo: float = 0.2

    def step(
        self, basis: Hermite, guess: Guess, v: Array, interaction: Wire, noise: float, haze: float = 0.0
    ) -> tuple[Guess, float]:
        """The next guess, whose energy may rise by `noise`, and how far the full step moves rho."""
        fock = basis.fock(v)
        orbitals = _canonical(basis, guess.orbitals, fock)
        guess = filled(basis, orbitals)
        model = LineComotion(basis.x, guess.rho, basis.electrons, interaction, haze)
        angles, slope = _angles(basis, orbitals, fock, model)
        residual = _distance(basis, _rotated(basis, orbitals, angles), guess)
        energy = guess.core_energy + model.energy
        ceiling = (1 + 1e-10) * energy + noise  # rounding is not held against a step
        longest = self.largest_angle / max(float(np.linalg.norm(angles, axis=0).max()), self.largest_angle)
        for length in longest * 0.5 ** np.arange(self.halvings):
            trial = _rotated(basis, orbitals, length * angles)
            found = LineComotion(basis.x, trial.rho, basis.electrons, interaction, haze).energy
            if trial.core_energy + found <= ceiling + self.armijo * length * slope:
                return trial, residual
        return guess, residual
