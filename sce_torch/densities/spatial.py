"""General densities in space or in a plane, and a round density seen as one of them."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import Density, Local, hartree_field, local_terms
from sce_torch.densities.convolution import Field, Kernel, Multipoles
from sce_torch.densities.rules import angular_rule
from sce_torch.densities.sampling import (
    Mixture,
    MixtureFit,
    sobol,
)
from sce_torch.densities.tables import ROUND, Round


class Spatial(Density):
    """A density with no symmetry built in: in 3D, unless it is `Planar`."""

    @cached_property
    def _proposal(self) -> Mixture:
        return MixtureFit()(*self.quadrature(0), self.centres)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A quasi-random importance sample of rho.

        Args:
            count: The number of points; a power of two is the most even.
            rng: Scrambles the Sobol sequence.

        Returns:
            Points (count, dim) in bohr, and weights (count,) that sum to 1.
        """
        points = self._proposal.sample(count, rng)
        weights = np.maximum(self(points), 0) / self._proposal(points)
        return points, weights / weights.sum()

    def _convolved(self, kernel: Kernel) -> Field:
        points = self.quadrature(0)[0]
        reach = max(float(np.linalg.norm(points - centre, axis=1).max()) for centre in self.centres)
        size = math.sqrt(self.second_moment)
        return Multipoles().field(self, self.centres, size, reach, self.electrons, kernel)


class Planar(Spatial):
    """A density in a plane, with no symmetry built in."""

    dim = 2


class Unreduced(Spatial):
    """A spherical density, seen as any other in 3D."""

    kind = "unreduced"

    def __init__(self, radial: Round) -> None:
        self.radial = radial
        self.centres = radial.centres
        self.atomic_numbers = radial.atomic_numbers
        self.electrons = radial.electrons
        self.electrons_found = radial.electrons_found

    def __call__(self, points: Array) -> Array:
        return self.radial(points)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """See `Spatial.sample`. The points follow rho exactly, so their weights are equal."""
        u = sobol(count, 3, rng)
        z = (2 * u[:, 1] - 1) * (self.dim == 3)
        angle = 2 * math.pi * u[:, self.dim - 1]
        ring = np.sqrt(1 - z * z)
        unit = np.stack([ring * np.cos(angle), ring * np.sin(angle), z][: self.dim], 1)
        return self.radial.origin + self.radial.quantile(u[:, :1]) * unit, np.full(count, 1 / count)

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """See `Density.quadrature`: the radial rule times an angular one."""
        r, mass = self.radial.rule(32 * 2**level)  # about as many points as a Gaussian gets
        unit, solid = angular_rule(self.dim, level)
        points = self.radial.origin + (r[:, None, None] * unit).reshape(-1, self.dim)
        return points, np.outer(mass, solid).ravel()

    def _convolved(self, kernel: Kernel) -> Field:
        return hartree_field(self.radial, kernel)

    def _local(self, points: Array) -> Local:
        return local_terms(self.radial, points)

    def hartree_potential(self, points: Array) -> Array:
        return self.radial.hartree_potential(points)

    def hartree_energy(self) -> float:
        return self.radial.hartree_energy()

    def state(self) -> dict[str, Any]:
        return self.radial.state()

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(ROUND[cls.dim].from_state(state))


class UnreducedDisc(Unreduced, Planar):
    """A circular density, seen as any other in the plane."""

    kind = "unreduced_disc"


def unreduced(density: Round) -> Unreduced:
    return (Unreduced if density.dim == 3 else UnreducedDisc)(density)
