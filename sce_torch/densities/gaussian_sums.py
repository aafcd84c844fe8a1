"""Sums of isotropic Gaussians, in space or in a plane."""

import math
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import erf, exprel, i0e

from sce_torch import limits
from sce_torch.arrays import Array, as_array
from sce_torch.densities.base import settled_count
from sce_torch.densities.convolution import SOLID_ANGLES, Field, Kernel, profile_field
from sce_torch.densities.rules import circle, gauss_panels
from sce_torch.densities.sampling import Mixture
from sce_torch.densities.spatial import CIRCLE_POINTS, Planar, Spatial
from sce_torch.errors import InputError

PAIR_REACH = 8.0  # widths from its mean, beyond which the distance lies with a chance of 1e-13
PANELS = 64  # of a quarter width or less: a kink in w then costs under 1e-6
ORDER = 4
BATCH = 512  # pairs at a time
REACH = 7  # widths, beyond which a Gaussian holds 1e-10 of its charge
NEIGHBOURHOOD = 4  # widths, within which another Gaussian makes v vary over this one
SHARP_CONTRAST = 6  # a neighbour that spans less than this inverse angle needs the next angular rule
NARROW = 4  # a Gaussian so many times narrower than this one needs more radii
DEGREES = 29, 41, 59  # of the Lebedev rules, by level and sharpness
# Gauss points, to match those rules' accuracy
RADII = 24
RADII_PER_LEVEL = 16
RADII_FOR_NARROW = 12
FIELD_PANELS = 24  # of one Gaussian, for the Hartree potential of any repulsion


def _shell_mean(d: Array, apart: Array, dim: int) -> Array:
    """The mean of a unit Gaussian over spheres of radius d, whose centre is `apart` from its own."""
    angular = i0e(d * apart) if dim == 2 else exprel(-2 * d * apart)
    return np.exp(-0.5 * (d - apart) ** 2) * angular / (2 * np.pi) ** (dim / 2)


def _means(apart: Array, widths: Array, kernel: Kernel, dim: int) -> Array:
    """`apart` is in widths. The ball of one width about the singularity has a graded rule of its own."""
    t, lengths = (part.ravel() for part in gauss_panels(np.linspace(0, 1, PANELS + 1), ORDER))
    start = np.maximum(apart - PAIR_REACH, 1)[:, None]
    span = apart[:, None] + PAIR_REACH - start
    d = start + span * t
    chance = SOLID_ANGLES[dim] * d ** (dim - 1) * _shell_mean(d, apart[:, None], dim) * span * lengths
    means = (chance * kernel.w(d * widths[:, None])).sum(1)
    near = apart < PAIR_REACH + 1
    for width in np.unique(widths[near]):
        rows = near & (widths == width)
        d, volumes, w = kernel.ball(width, dim)
        means[rows] += _shell_mean(d / width, apart[rows, None], dim) @ (volumes * w) / width**dim
    return means


def mean_repulsions(distances: Array, widths: Array, kernel: Kernel, dim: int) -> Array:
    """(P,), for pairs whose centres are `distances` apart, and whose variances add to `widths` squared."""
    pairs, copies = np.unique(np.stack([widths, distances / widths], 1), axis=0, return_inverse=True)
    parts = np.array_split(pairs, 1 + len(pairs) // BATCH)
    return np.concatenate([_means(part[:, 1], part[:, 0], kernel, dim) for part in parts])[copies]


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
        """rho (M,) in electrons per bohr^dim, at points (M, dim) in bohr."""
        return self.electrons * self.mixture(points)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """See `Spatial.sample`. The points follow rho exactly, so their weights are equal."""
        return self.mixture.sample(count, rng), np.full(count, 1 / count)

    @staticmethod
    def _coulomb(distance: Array, width: Array) -> Array:
        """The potential of a unit Gaussian."""
        distance = np.maximum(distance, 1e-9 * width)
        return erf(distance / (math.sqrt(2) * width)) / distance

    @staticmethod
    def _directions(level: int) -> tuple[Array, Array]:
        from scipy.integrate import lebedev_rule

        directions, solid = lebedev_rule(DEGREES[level])
        return directions.T, solid

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """See `Density.quadrature`: a spherical rule on each Gaussian, finer where narrower ones sit."""
        mixture = self.mixture
        reach = np.maximum(cdist(mixture.centres, mixture.centres), mixture.widths)
        contrast = np.where(reach < NEIGHBOURHOOD * mixture.widths[:, None], reach / mixture.widths, 1).max(1)
        points = []
        weights = []
        for centre, width, share, sharp in zip(mixture.centres, mixture.widths, mixture.shares, contrast):
            directions, solid = self._directions(level + int(sharp > SHARP_CONTRAST))
            narrow = mixture.widths.min() < width / NARROW
            t, w = np.polynomial.legendre.leggauss(
                RADII + RADII_PER_LEVEL * level + RADII_FOR_NARROW * narrow
            )
            r = REACH * ((1 + t) / 2) ** 1.5
            w = w * r ** (self.dim - 2 / 3) * np.exp(-r * r / 2)
            points.append(centre + width * (r[:, None, None] * directions).reshape(-1, self.dim))
            weights.append(share * np.outer(w / w.sum(), solid / solid.sum()).ravel())
        return np.concatenate(points), np.concatenate(weights)

    def hartree_potential(self, points: Array) -> Array:
        """v_H (M,) in hartree, at points (M, dim) in bohr."""
        fields = self._coulomb(cdist(points, self.mixture.centres), self.mixture.widths)
        return self.electrons * fields @ self.mixture.shares

    def hartree_energy(self) -> float:
        """U = (1/2) int rho v_H, in hartree."""
        centres = self.mixture.centres
        widths = self.mixture.widths
        shares = self.mixture.shares
        fields = self._coulomb(cdist(centres, centres), np.hypot(widths[:, None], widths))
        return 0.5 * self.electrons**2 * float(shares @ fields @ shares)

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

            return profile_field(
                rho, np.linspace(0, (REACH + 1) * width, FIELD_PANELS), 1.0, kernel, self.dim
            )

        mixture = self.mixture
        tables = {width: unit(width) for width in set(self.mixture.widths)}

        def field(points: Array) -> Array:
            distances = cdist(mixture.centres, points)
            return self.electrons * mixture.shares @ [tables[w](d) for w, d in zip(mixture.widths, distances)]

        return field

    def state(self) -> dict[str, Any]:
        """All that defines the density; see `Density.state`."""
        return {
            "centres": self.mixture.centres,
            "widths": self.mixture.widths,
            "charges": self._charges,
            "electrons": self.electrons,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `state`; see `Density.from_state`."""
        return cls(state["centres"], state["widths"], state["charges"], state["electrons"])


class PlaneGaussians(Gaussians, Planar):
    """A sum of isotropic Gaussians in a plane."""

    kind = "plane_gaussians"

    @staticmethod
    def _coulomb(distance: Array, width: Array) -> Array:
        return math.sqrt(math.pi / 2) / width * i0e((distance / (2 * width)) ** 2)

    @staticmethod
    def _directions(level: int) -> tuple[Array, Array]:
        return circle((*CIRCLE_POINTS, 2 * CIRCLE_POINTS[1])[level])


def gaussians(centres: Any, widths: Any, charges: Any, *, electrons: float | None = None) -> Gaussians:
    """A sum of isotropic Gaussians, in three dimensions or in a plane.

    Args:
        centres: (G, 3) in bohr, or (G, 2) in a plane.
        widths: (G,) standard deviations in bohr, or one for all.
        charges: (G,) electrons in each Gaussian, or one number for all.
        electrons: Rescale to this count. By default the charges must add up to a whole number, within 0.1%.

    Returns:
        The density, with exact Hartree terms.

    Raises:
        InputError: If the shapes differ, a width is not positive, a charge is negative, or the count is not
            whole.
    """
    centres = np.atleast_2d(as_array(centres, "centres"))
    if centres.ndim != 2 or centres.shape[1] not in (2, 3) or not 1 <= len(centres) <= limits.CENTRES:
        raise InputError(f"centres must have the shape (1 to {limits.CENTRES}, 3 or 2), not {centres.shape}.")
    widths = as_array(widths, "widths").ravel()
    charges = as_array(charges, "charges").ravel()
    for name, values in ("widths", widths), ("charges", charges):
        if len(values) not in (1, len(centres)):
            raise InputError(f"There are {len(centres)} centres but {len(values)} {name}.")
    widths = np.resize(widths, len(centres))
    charges = np.resize(charges, len(centres))
    if widths.min() <= 0:
        raise InputError(f"The widths must be positive, not {widths.min():g}.")
    if charges.min() < 0:
        raise InputError(f"A charge is negative ({charges.min():g}), which makes the density negative.")
    count = settled_count(float(charges.sum()), electrons, "it is the sum of the charges")
    kind = Gaussians if centres.shape[1] == 3 else PlaneGaussians
    return kind(centres[charges > 0], widths[charges > 0], charges[charges > 0], count)
