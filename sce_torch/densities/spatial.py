"""General densities in space or in a plane, and quasi-random samples of them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.convolution import Field, Kernel
from sce_torch.densities.convolution.multipoles import multipole_field
from sce_torch.densities.kinetic import Local
from sce_torch.densities.tables import ROUND, Round

# The proposal of importance sampling. A poor fit only makes the weights less even; it biases nothing.
FIT_POINTS = 8192  # some dozens for each Gaussian of a small molecule
FIT_STEPS = 40  # of expectation maximisation, which gains little after them
LADDER = 8  # Gaussians of fixed widths on each centre, from its core to its valence shell
LADDER_QUANTILES = 0.005, 0.98  # of the distance to the nearest centre, that the ladder spans
FREE_GAUSSIANS = 16  # and two for each centre: they move to the bonds and lone pairs
SMALLEST_SHARE = 1e-4  # a Gaussian with less costs more time than it saves
CENTRE_COVER = 0.02  # the share of a broad Gaussian on each centre, which bounds the weights near it
TAIL_COVER = {1.0: 0.01, 3.0: 0.003, 9.0: 0.001}  # width over the density's size: share; likewise far out
CIRCLE_POINTS = 96, 151  # by level
# a sphere seen in 3D gets about as many points as a Gaussian
SPHERE_PANELS = 32
SPHERE_DEGREES = (29, 41)


def sobol(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points, strictly inside the unit cube."""
    from scipy.stats import qmc  # slow to import, and unused by spherical runs

    points = qmc.Sobol(dim, rng=rng).random_base2(math.ceil(math.log2(max(count, 2))))[:count]
    return points + 2.0**-31


def circle(count: int) -> tuple[Array, Array]:
    """Evenly spread directions (count, 2), off the axes, and their weights, which sum to 1."""
    angles = 2 * np.pi * (np.arange(count) + 0.37) / count
    return np.stack([np.cos(angles), np.sin(angles)], 1), np.full(count, 1 / count)


@dataclass(frozen=True)
class Mixture:
    """A probability density made of isotropic Gaussians."""

    centres: Array  # (G, dim)
    widths: Array  # (G,) standard deviations
    shares: Array  # (G,) summing to 1

    def bells(self, points: Array) -> Array:
        """Each normalised Gaussian at each point, (M, G)."""
        exponent = cdist(points, self.centres, "sqeuclidean") * (-0.5 / self.widths**2)
        return np.exp(np.maximum(exponent, -600)) / (math.sqrt(2 * math.pi) * self.widths) ** points.shape[1]

    def __call__(self, points: Array) -> Array:
        parts = np.array_split(points, 1 + len(points) * len(self.shares) // 2**18)
        return np.concatenate([self.bells(part) @ self.shares for part in parts])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        u = sobol(count, 1 + self.centres.shape[1], rng)
        which = np.searchsorted(self.shares.cumsum()[:-1], u[:, 0])
        return self.centres[which] + self.widths[which, None] * ndtri(u[:, 1:])


def fit_mixture(points: Array, weights: Array, centres: Array) -> Mixture:
    """Fit Gaussians to a quadrature rule by expectation maximisation; some stay broad to cover the tail."""
    rng = np.random.default_rng(0)
    weights = np.maximum(weights, 0)
    ticks = (np.arange(FIT_POINTS) + rng.random(FIT_POINTS)) / FIT_POINTS
    points = points[np.searchsorted(weights.cumsum()[:-1], ticks * weights.sum())]
    distance = cdist(points, centres).min(1)
    inner, outer = np.maximum(np.quantile(distance, LADDER_QUANTILES), 1e-3 * distance.mean())
    ladder = np.geomspace(inner, outer / 1.5, LADDER)
    free = points[rng.choice(len(points), FREE_GAUSSIANS + 2 * len(centres))]
    sites = np.concatenate([centres.repeat(len(ladder), 0), free])
    widths = np.concatenate([np.tile(ladder, len(centres)), np.full(len(free), np.median(distance) / 2)])
    shares = np.full(len(sites), 1 / len(sites))
    moving = np.arange(len(sites)) >= len(sites) - len(free)
    floor = widths / 2
    for _ in range(FIT_STEPS):
        owner = Mixture(sites, widths, shares).bells(points) * shares
        owner /= owner.sum(1, keepdims=True)
        mass = owner.sum(0) + 1e-12
        sites = np.where(moving[:, None], owner.T @ points / mass[:, None], sites)
        spread = np.sqrt((owner * cdist(points, sites, "sqeuclidean")).sum(0) / (points.shape[1] * mass))
        widths = np.where(moving, np.maximum(spread, floor), widths)
        shares = mass / mass.sum()
    kept = shares > SMALLEST_SHARE
    size = math.sqrt(points.var(0).sum())
    broad = np.concatenate([np.full(len(centres), outer), size * np.array(list(TAIL_COVER))])
    cover = np.concatenate([np.full(len(centres), CENTRE_COVER / len(centres)), list(TAIL_COVER.values())])
    shares = np.concatenate([shares[kept], cover])
    sites = np.concatenate([sites[kept], centres, np.tile(points.mean(0), (len(TAIL_COVER), 1))])
    return Mixture(sites, np.concatenate([widths[kept], broad]), shares / shares.sum())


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
