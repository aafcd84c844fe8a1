"""Densities given by a formula."""

import math
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import erf, gammainccinv, gammaln

from sce_torch import limits
from sce_torch.arrays import Array, as_array
from sce_torch.densities.base import whole_count
from sce_torch.densities.spatial import Mixture, Spatial
from sce_torch.densities.tables import Radial, radial
from sce_torch.errors import InputError


def _gaussian_field(distance: Array, width: Array) -> Array:
    distance = np.maximum(distance, 1e-9 * width)
    return erf(distance / (math.sqrt(2) * width)) / distance


class Gaussians(Spatial):
    """A sum of isotropic Gaussians."""

    kind = "gaussians"

    def __init__(self, centres: Array, widths: Array, charges: Array, electrons: int) -> None:
        self.electrons, self.electrons_found, self._charges = electrons, float(charges.sum()), charges
        self.mixture = Mixture(centres, widths, charges / charges.sum())
        self.centres = np.unique(centres, axis=0)

    def __call__(self, points: Array) -> Array:
        return self.electrons * self.mixture(points)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.mixture.sample(count, rng), np.full(count, 1 / count)

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """A spherical product rule on each Gaussian, whose radii crowd where narrower ones may sit."""
        from scipy.integrate import lebedev_rule

        mixture = self.mixture
        reach = np.maximum(cdist(mixture.centres, mixture.centres), mixture.widths)
        contrast = np.where(reach < 4 * mixture.widths[:, None], reach / mixture.widths, 1).max(1)
        points, weights = [], []
        for centre, width, share, sharp in zip(mixture.centres, mixture.widths, mixture.shares, contrast):
            directions, solid = lebedev_rule((29, 41, 59)[level + (sharp > 6)])
            t, w = np.polynomial.legendre.leggauss(24 + 16 * level + 12 * (mixture.widths.min() < width / 4))
            r = 7 * ((1 + t) / 2) ** 1.5
            w = w * r ** (7 / 3) * np.exp(-r * r / 2)
            points.append(centre + width * (r[:, None, None] * directions.T).reshape(-1, 3))
            weights.append(share * np.outer(w / w.sum(), solid / solid.sum()).ravel())
        return np.concatenate(points), np.concatenate(weights)

    def hartree_potential(self, points: Array) -> Array:
        fields = _gaussian_field(cdist(points, self.mixture.centres), self.mixture.widths)
        return self.electrons * fields @ self.mixture.shares

    def hartree_energy(self) -> float:
        centres, widths, shares = self.mixture.centres, self.mixture.widths, self.mixture.shares
        fields = _gaussian_field(cdist(centres, centres), np.hypot(widths[:, None], widths))
        return 0.5 * self.electrons**2 * float(shares @ fields @ shares)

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


def gaussians(centres: Any, widths: Any, charges: Any, *, electrons: int | None = None) -> Gaussians:
    """Gaussians at centres (G, 3), with standard deviations `widths`, that hold `charges` electrons each.

    A single width or charge stands for all.
    """
    centres = np.atleast_2d(as_array(centres, "centres"))
    if centres.ndim != 2 or centres.shape[1] != 3 or not 1 <= len(centres) <= limits.CENTRES:
        raise InputError(f"centres must have the shape (1 to {limits.CENTRES}, 3), not {centres.shape}.")
    widths, charges = as_array(widths, "widths").ravel(), as_array(charges, "charges").ravel()
    for name, values in ("widths", widths), ("charges", charges):
        if len(values) not in (1, len(centres)):
            raise InputError(f"There are {len(centres)} centres but {len(values)} {name}.")
    widths, charges = np.resize(widths, len(centres)), np.resize(charges, len(centres))
    if widths.min() <= 0:
        raise InputError(f"The widths must be positive, not {widths.min():g}.")
    if charges.min() < 0:
        raise InputError(f"A charge is negative ({charges.min():g}), which makes the density negative.")
    count = whole_count(float(charges.sum()), electrons, "it is the sum of the charges")
    return Gaussians(centres[charges > 0], widths[charges > 0], charges[charges > 0], count)


def trimer(electrons: int, width: float, radius: float) -> Gaussians:
    """The paper's three equal Gaussians at a distance `radius` from the origin."""
    angle = 2 * math.pi * np.arange(3) / 3
    return gaussians(radius * np.stack([np.cos(angle), np.sin(angle), 0 * angle], 1), width, electrons / 3)


def _radii(end: float) -> Array:
    return np.sinh(np.linspace(0, 12, 6001)) * (end / math.sinh(12))


def beryllium(electrons: int = 4) -> Radial:
    """The paper's beryllium: the minimal configuration-interaction density of Friesecke and Goddard."""
    z1, z2, z3, c = 3.7052, 2.3669, 1.9944, -0.3597  # these minimise that model's energy
    r = _radii(30.0)
    core = z1**3 / math.pi * np.exp(-2 * z1 * r)
    norm = 3 * z2**5 / (8 * math.pi * (4 * z1**2 - 2 * z1 * z2 + z2**2))
    s = norm * (1 - (2 * z1 + z2) * r / 6) ** 2 * np.exp(-z2 * r)
    p = z3**5 / (96 * math.pi) * r**2 * np.exp(-z3 * r)
    return radial(r, 2 * core + 2 * (s + c * c * p) / (1 + c * c), electrons=electrons)


def exponential(electrons: int, power: float, rate: float) -> Radial:
    """rho proportional to r^power exp(-rate r)."""
    t = _radii(gammainccinv(power + 3, 1e-18))
    shape = np.exp(power * np.log(np.maximum(t, 1e-300)) - t - gammaln(power + 3))
    return radial(t / rate, electrons * rate**3 / (4 * math.pi) * shape)
