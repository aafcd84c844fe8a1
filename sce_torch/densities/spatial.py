"""General densities in space or in a plane, and a round density seen as one of them."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import Density, Local
from sce_torch.densities.convolution import Field, Kernel, multipole_field
from sce_torch.densities.rules import circle
from sce_torch.densities.sampling import (
    Mixture,
    fit_mixture,
    sobol,
)
from sce_torch.densities.tables import ROUND, Round

CIRCLE_POINTS = 96, 151  # by level
# a sphere seen in 3D gets about as many points as a Gaussian
SPHERE_PANELS = 32
SPHERE_DEGREES = (29, 41)


class Spatial(Density):
    """A density with no symmetry built in: in 3D, unless it is `Planar`."""

    @cached_property
    def _proposal(self) -> Mixture:
        return fit_mixture(*self.quadrature(0), self.centres)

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
        return multipole_field(
            self, self.centres, math.sqrt(self.second_moment), reach, self.electrons, kernel
        )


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
        """rho (M,) in electrons per bohr^dim, at points (M, dim) in bohr."""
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
        r, mass = self.radial.rule(SPHERE_PANELS << level)
        unit, solid = self._directions(level)
        points = self.radial.origin + (r[:, None, None] * unit).reshape(-1, self.dim)
        return points, np.outer(mass, solid / solid.sum()).ravel()

    def _directions(self, level: int) -> tuple[Array, Array]:
        from scipy.integrate import lebedev_rule

        unit, solid = lebedev_rule(SPHERE_DEGREES[level])
        return unit.T, solid

    def _convolved(self, kernel: Kernel) -> Field:
        return self.radial._hartree_field(kernel)

    def _local(self, points: Array) -> Local:
        return self.radial._local(points)

    def hartree_potential(self, points: Array) -> Array:
        """v_H (M,) in hartree, at points (M, dim) in bohr."""
        return self.radial.hartree_potential(points)

    def hartree_energy(self) -> float:
        """U = (1/2) int rho v_H, in hartree."""
        return self.radial.hartree_energy()

    def state(self) -> dict[str, Any]:
        """All that defines the density; see `Density.state`."""
        return self.radial.state()

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `state`; see `Density.from_state`."""
        return cls(ROUND[cls.dim].from_state(state))


class UnreducedDisc(Unreduced, Planar):
    """A circular density, seen as any other in the plane."""

    kind = "unreduced_disc"

    def _directions(self, level: int) -> tuple[Array, Array]:
        return circle(CIRCLE_POINTS[level])


def unreduced(density: Round) -> Unreduced:
    return (Unreduced if density.dim == 3 else UnreducedDisc)(density)
