"""General densities in three dimensions, and quasi-random samples of them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.tables import Radial


def sobol(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points, strictly inside the unit cube."""
    from scipy.stats import qmc  # slow to import, and unused by spherical runs

    points = qmc.Sobol(dim, rng=rng).random_base2(math.ceil(math.log2(max(count, 2))))[:count]
    return points + 2.0**-31


@dataclass(frozen=True)
class Mixture:
    """A probability density made of isotropic Gaussians."""

    centres: Array  # (G, 3)
    widths: Array  # (G,) standard deviations
    shares: Array  # (G,) summing to 1

    def bells(self, points: Array) -> Array:
        """Each normalised Gaussian at each point, (M, G)."""
        exponent = cdist(points, self.centres, "sqeuclidean") * (-0.5 / self.widths**2)
        return np.exp(np.maximum(exponent, -600)) / (math.sqrt(2 * math.pi) * self.widths) ** 3

    def __call__(self, points: Array) -> Array:
        parts = np.array_split(points, 1 + len(points) * len(self.shares) // 2**18)
        return np.concatenate([self.bells(part) @ self.shares for part in parts])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        u = sobol(count, 4, rng)
        which = np.searchsorted(self.shares.cumsum()[:-1], u[:, 0])
        return self.centres[which] + self.widths[which, None] * ndtri(u[:, 1:])


def fit_mixture(points: Array, weights: Array, centres: Array) -> Mixture:
    """Fit Gaussians to a quadrature rule by expectation maximisation; some stay broad to cover the tail."""
    rng = np.random.default_rng(0)
    weights = np.maximum(weights, 0)
    ticks = (np.arange(8192) + rng.random(8192)) / 8192
    points = points[np.searchsorted(weights.cumsum()[:-1], ticks * weights.sum())]
    distance = cdist(points, centres).min(1)
    inner, outer = np.maximum(np.quantile(distance, [0.005, 0.98]), 1e-3 * distance.mean())
    ladder = np.geomspace(inner, outer / 1.5, 8)
    free = points[rng.choice(len(points), 16 + 2 * len(centres))]
    sites = np.concatenate([centres.repeat(len(ladder), 0), free])
    widths = np.concatenate([np.tile(ladder, len(centres)), np.full(len(free), np.median(distance) / 2)])
    shares = np.full(len(sites), 1 / len(sites))
    moving = np.arange(len(sites)) >= len(sites) - len(free)
    floor = widths / 2
    for _ in range(40):
        owner = Mixture(sites, widths, shares).bells(points) * shares
        owner /= owner.sum(1, keepdims=True)
        mass = owner.sum(0) + 1e-12
        sites = np.where(moving[:, None], owner.T @ points / mass[:, None], sites)
        spread = np.sqrt((owner * cdist(points, sites, "sqeuclidean")).sum(0) / (3 * mass))
        widths, shares = np.where(moving, np.maximum(spread, floor), widths), mass / mass.sum()
    kept = shares > 1e-4
    size = math.sqrt(points.var(0).sum())
    broad = np.concatenate([np.full(len(centres), outer), size * np.array([1.0, 3.0, 9.0])])
    cover = np.concatenate([np.full(len(centres), 0.02 / len(centres)), [0.01, 0.003, 0.001]])
    shares = np.concatenate([shares[kept], cover])
    sites = np.concatenate([sites[kept], centres, np.tile(points.mean(0), (3, 1))])
    return Mixture(sites, np.concatenate([widths[kept], broad]), shares / shares.sum())


class Spatial(Density):
    """A density in 3D with no symmetry built in."""

    @cached_property
    def _proposal(self) -> Mixture:
        return fit_mixture(*self.quadrature(0), self.centres)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Quasi-random points (count, 3), and the importance weights, summing to 1, that make them rho."""
        points = self._proposal.sample(count, rng)
        weights = np.maximum(self(points), 0) / self._proposal(points)
        return points, weights / weights.sum()


class Unreduced(Spatial):
    """A spherical density, seen as any other in 3D."""

    kind = "unreduced"

    def __init__(self, radial: Radial) -> None:
        self.radial, self.centres, self.atomic_numbers = radial, radial.centres, radial.atomic_numbers
        self.electrons, self.electrons_found = radial.electrons, radial.electrons_found

    def __call__(self, points: Array) -> Array:
        return self.radial(points)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        u = sobol(count, 3, rng)
        z, angle = 2 * u[:, 1] - 1, 2 * math.pi * u[:, 2]
        ring = np.sqrt(1 - z * z)
        unit = np.stack([ring * np.cos(angle), ring * np.sin(angle), z], 1)
        return self.radial.origin + self.radial.quantile(u[:, :1]) * unit, np.full(count, 1 / count)

    def quadrature(self, level: int) -> tuple[Array, Array]:
        from scipy.integrate import lebedev_rule

        (r, mass), (unit, solid) = self.radial.rule(32 << level), lebedev_rule((29, 41)[level])
        points = self.radial.origin + (r[:, None, None] * unit.T).reshape(-1, 3)
        return points, np.outer(mass, solid / solid.sum()).ravel()

    def hartree_potential(self, points: Array) -> Array:
        return self.radial.hartree_potential(points)

    def hartree_energy(self) -> float:
        return self.radial.hartree_energy()

    def state(self) -> dict[str, Any]:
        return self.radial.state()

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(Radial.from_state(state))
