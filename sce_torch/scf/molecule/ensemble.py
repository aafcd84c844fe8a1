"""The lowest ensemble at alpha = 0, from the dual side.

The least energy is the largest, over v, of the sum of the occupied levels of h + v plus the mean slack. Both
terms are concave. So the bundle maximises it, with the first in place of int v rho. Where a bond is broken,
V has a kink at whole charges, and one density leaves the step of v between the fragments open. Here the
levels fix it: they meet, and share their electrons so that the charges are those of the configurations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import expit
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.ascent.bundle import Bundle
from sce_torch.ascent.newton import Newton
from sce_torch.scf.molecule.fock import Filled
from sce_torch.solver.clock import Clock

REACH = 40.0  # temperatures from the Fermi level, beyond which a level is full or empty to rounding


def _fermi_level(heights: Array, count: int) -> float:
    """For ascending levels, in temperatures."""
    if not 0 < count < len(heights):
        return heights[-1] + REACH if count else heights[0] - REACH
    below, above = heights[count - 1 : count + 1]
    if above - below > REACH:
        return (below + above) / 2
    return brentq(lambda fermi: expit(fermi - heights).sum() - count, below - REACH, above + REACH)


@dataclass(frozen=True)
class FreeEnergy:
    """That of Fermi's distribution in the levels of fock + step . changes, as a `newton.Concave`."""

    fock: Array  # (n, n), in an orthonormal basis
    changes: Array  # (P, n, n)
    counts: tuple[int, int]  # of each spin
    temperature: float

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """The levels (n,), the orbitals, and the Fermi level (2, 1) of each spin. Energies are over T."""
        heights, vectors = np.linalg.eigh(self.fock / self.temperature)
        return heights, vectors, np.array([[_fermi_level(heights, count)] for count in self.counts])

    def filled(self, rounding: float = 1e-6) -> Filled:
        """Occupations within `rounding` of 0 or 1 are made so."""
        heights, vectors, fermi = self._spectrum
        shares = expit(fermi - heights)
        shared = np.abs(shares - shares.round()) > rounding
        shares = np.where(shared, shares, shares.round())
        lacking = np.array(self.counts) - shares.sum(1)
        return Filled(vectors, shares + shared * (lacking / shared.sum(1).clip(1))[:, None])

    def value(self) -> float:
        heights, _, fermi = self._spectrum
        return self.temperature * float(fermi[:, 0] @ self.counts - np.logaddexp(0, fermi - heights).sum())

    def derivatives(self) -> tuple[Tensor, Tensor]:
        heights, vectors, fermi = self._spectrum
        held = int((heights < fermi.max() + REACH).sum())
        elements = vectors[:, :held].T @ self.changes @ vectors  # (P, held, n)
        own = np.diagonal(elements, axis1=1, axis2=2)
        gaps = heights - heights[:held, None]
        alike = np.abs(gaps) < 1e-6
        shares = expit(fermi - heights)
        weights = np.zeros(gaps.shape)
        refill = np.zeros((len(own), len(own)))  # the Fermi level moves, so that the count stays
        for share in shares:
            slope = (share * (1 - share))[:held]
            weights += np.where(
                alike, slope[:, None], (share[:held, None] - share) / np.where(alike, 1, gaps)
            )
            refill += np.outer(own @ slope, own @ slope) / (slope.sum() + 1e-300)
        weights[:, held:] *= 2  # these pairs stand only once
        flat = elements.reshape(len(elements), -1)
        response = ((flat * weights.ravel()) @ flat.T - refill) / self.temperature
        return torch.from_numpy(own @ shares.sum(0)[:held]), torch.from_numpy(response)

    def along(self, move: Tensor) -> Callable[[float], Self]:
        change = np.tensordot(move.numpy(), self.changes, 1)
        return lambda length: replace(self, fock=self.fock + length * change)


@dataclass(frozen=True)
class JointAscent:
    """Takes up a bundle that has ascended for a fixed density, and lets the density follow v.

    Attributes:
        heat: Fermi's temperature, over the precision. It raises the energy by under half of that a level.
        newton: It converges fully: occupations change within a temperature, so a rough step misses them.
        steps: Of the bundle, at the most. Levels that lie 0.3 hartree apart meet in about half as many.
    """

    heat: float = 0.1
    newton: Newton = Newton(steps=60, tolerance=1e-7)
    steps: int = 24

    def lowest(
        self, bundle: Bundle, fock: Array, features: Array, counts: tuple[int, int], clock: Clock
    ) -> tuple[Filled, float]:
        """The ensemble that the ascent ends with, and its value. Energies are in the solver's frame.

        `fock` is h + v for the bundle's potential, and `features` (P, n, n) its derivatives by the head.
        """
        changes = np.tensordot(bundle.basis.numpy().T, features, 1)
        bundle.gain = FreeEnergy(fock, changes, counts, self.heat * bundle.cycle.precision)
        bundle.newton = self.newton
        bundle.idle = 0
        for _ in range(self.steps):
            value = bundle.step().value
            if bundle.idle >= bundle.tuning.idle_steps or clock.remaining() < 0:
                break
        filled = bundle.gain.filled()
        entropic = float(np.vdot(bundle.gain.fock, filled.total)) - bundle.gain.value()
        return filled, value + entropic
