"""Sums of isotropic Gaussians, in space or in a plane."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import erf, exprel, i0e

from sce_torch.arrays import Array
from sce_torch.densities.convolution import SOLID_ANGLES, Field, Kernel, ShellConvolution
from sce_torch.densities.rules import angular_rule, gauss_points
from sce_torch.densities.sampling import Mixture
from sce_torch.densities.spatial import Planar, Spatial


def _shell_mean(d: Array, apart: Array, dim: int) -> Array:
    """The mean of a unit Gaussian over spheres of radius d, whose centre is `apart` from its own."""
    angular = i0e(d * apart) if dim == 2 else exprel(-2 * d * apart)
    return np.exp(-0.5 * (d - apart) ** 2) * angular / (2 * np.pi) ** (dim / 2)


def _means(apart: Array, widths: Array, kernel: Kernel, dim: int) -> Array:
    """`apart` is in widths. The ball of one width about the singularity has a graded rule of its own."""
    panels = 64  # of a quarter width or less: a kink in w then costs under 1e-6
    t, lengths = gauss_points(np.linspace(0, 1, panels + 1), 4)
    reach = 8.0  # widths from its mean, beyond which the distance lies with a chance of 1e-13
    start = np.maximum(apart - reach, 1)[:, None]
    span = apart[:, None] + reach - start
    d = start + span * t
    chance = SOLID_ANGLES[dim] * d ** (dim - 1) * _shell_mean(d, apart[:, None], dim) * span * lengths
    means = (chance * kernel.w(d * widths[:, None])).sum(1)
    near = apart < reach + 1
    for width in np.unique(widths[near]):
        rows = near & (widths == width)
        d, volumes, w = kernel.ball(width, dim)
        means[rows] += _shell_mean(d / width, apart[rows, None], dim) @ (volumes * w) / width**dim
    return means


def mean_repulsions(distances: Array, widths: Array, kernel: Kernel, dim: int) -> Array:
    """The mean (P,) of w between Gaussians `distances` apart, whose variances add to `widths` squared."""
    pairs, copies = np.unique(np.stack([widths, distances / widths], 1), axis=0, return_inverse=True)
    parts = np.array_split(pairs, 1 + len(pairs) // 512)
    return np.concatenate([_means(part[:, 1], part[:, 0], kernel, dim) for part in parts])[copies]


def coulomb_between(distance: Array, width: Array | float, dim: int) -> Array:
    """The same for Coulomb's repulsion, which is also the potential of one unit Gaussian of that width."""
    if dim == 2:
        return math.sqrt(math.pi / 2) / width * i0e((distance / (2 * width)) ** 2)
    distance = np.maximum(distance, 1e-9 * width)
    return erf(distance / (math.sqrt(2) * width)) / distance


@dataclass(frozen=True)
class GaussianRule:
    """A quadrature rule for a mixture: radii times directions on each Gaussian.

    Attributes:
        reach: In widths. Beyond it a Gaussian holds 1e-10 of its charge.
        neighbourhood: In widths. Within it, another Gaussian makes v vary over this one.
        sharp_contrast: A neighbour that spans less than this inverse angle needs the next angular rule.
        narrow: A Gaussian so many times narrower than this one needs more radii.
        radii: Gauss points at level 0, and more for each level and for such a Gaussian. They match the
            accuracy of the angular rules.
    """

    reach: float = 7.0
    neighbourhood: float = 4.0
    sharp_contrast: float = 6.0
    narrow: float = 4.0
    radii: tuple[int, int, int] = (24, 16, 12)

    def __call__(self, mixture: Mixture, level: int) -> tuple[Array, Array]:
        dim = mixture.centres.shape[1]
        widths = mixture.widths
        apart = np.maximum(cdist(mixture.centres, mixture.centres), widths)
        contrast = np.where(apart < self.neighbourhood * widths[:, None], apart / widths, 1).max(1)
        least, per_level, for_narrow = self.radii
        points = []
        weights = []
        for centre, width, share, sharp in zip(mixture.centres, widths, mixture.shares, contrast):
            directions, solid = angular_rule(dim, level + int(sharp > self.sharp_contrast))
            count = least + per_level * level + for_narrow * (widths.min() < width / self.narrow)
            t, w = np.polynomial.legendre.leggauss(count)
            r = self.reach * ((1 + t) / 2) ** 1.5
            w = w * r ** (dim - 2 / 3) * np.exp(-r * r / 2)
            points.append(centre + width * (r[:, None, None] * directions).reshape(-1, dim))
            weights.append(share * np.outer(w / w.sum(), solid).ravel())
        return np.concatenate(points), np.concatenate(weights)


class Gaussians(Spatial):
    """A sum of isotropic Gaussians, as `gaussians` makes it.

    Attributes:
        mixture: Their `centres` (G, dim) and `widths` (G,) in bohr, and their `shares` (G,) of the electrons.
    """

    kind = "gaussians"

    def __init__(self, centres: Array, widths: Array, charges: Array, electrons: float) -> None:
        self.electrons = electrons
        self.electrons_found = float(charges.sum())
        self._charges = charges
        self.mixture = Mixture(centres, widths, charges / charges.sum())
        self.centres = np.unique(centres, axis=0)

    def __call__(self, points: Array) -> Array:
        return self.electrons * self.mixture(points)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """See `Spatial.sample`. The points follow rho exactly, so their weights are equal."""
        return self.mixture.sample(count, rng), np.full(count, 1 / count)

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """See `Density.quadrature`: a spherical rule on each Gaussian, finer where narrower ones sit."""
        return GaussianRule()(self.mixture, level)

    def hartree_potential(self, points: Array) -> Array:
        fields = coulomb_between(cdist(points, self.mixture.centres), self.mixture.widths, self.dim)
        return self.electrons * fields @ self.mixture.shares

    def hartree_energy(self) -> float:
        mixture = self.mixture
        widths = np.hypot(mixture.widths[:, None], mixture.widths)
        fields = coulomb_between(cdist(mixture.centres, mixture.centres), widths, self.dim)
        return 0.5 * self.electrons**2 * float(mixture.shares @ fields @ mixture.shares)

    def _mean_hartree(self, kernel: Kernel) -> float:
        """Pair by pair: the rule of a broad Gaussian cannot resolve the field of a narrow one."""
        mixture = self.mixture
        distances = cdist(mixture.centres, mixture.centres).ravel()
        widths = np.hypot(mixture.widths[:, None], mixture.widths).ravel()
        means = mean_repulsions(distances, widths, kernel, self.dim)
        return 0.5 * self.electrons**2 * float(np.outer(mixture.shares, mixture.shares).ravel() @ means)

    def _convolved(self, kernel: Kernel) -> Field:
        def unit(width: float) -> Field:
            def rho(r: Array) -> Array:
                return np.exp(-0.5 * (r / width) ** 2) / (math.sqrt(2 * math.pi) * width) ** self.dim

            edges = np.linspace(0, 8 * width, 24)  # under 1e-12 of the charge lies beyond
            return ShellConvolution().field(rho, edges, 1.0, kernel, self.dim)

        mixture = self.mixture
        tables = {width: unit(width) for width in set(mixture.widths)}

        def field(points: Array) -> Array:
            distances = cdist(mixture.centres, points)
            return self.electrons * mixture.shares @ [tables[w](d) for w, d in zip(mixture.widths, distances)]

        return field

    def state(self) -> dict[str, Any]:
        return {
            "centres": self.mixture.centres,
            "widths": self.mixture.widths,
            "charges": self._charges,
            "electrons": self.electrons,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(state["centres"], state["widths"], state["charges"], state["electrons"])


class PlaneGaussians(Gaussians, Planar):
    """A sum of isotropic Gaussians in a plane."""

    kind = "plane_gaussians"
