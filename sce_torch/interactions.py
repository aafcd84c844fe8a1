"""The repulsion between two electrons, as a function of their distance."""

import math
import numbers
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from sce_torch.densities.base import Density
from sce_torch.densities.profile import gauss_panels
from sce_torch.densities.tables import Line
from sce_torch.errors import InputError

__all__ = ["Coulomb", "Wire"]


class Interaction(Protocol):
    """A convex, decreasing w(d) that tends to 1/d."""

    @property
    def softening(self) -> float:
        """The length s for which 2 / (d + s)^3 is roughly w''(d)."""

    def __call__(self, distance: Tensor) -> Tensor: ...

    def __hash__(self) -> int: ...

    def derivative(self, distance: Tensor) -> Tensor: ...

    def scaled(self, length: float) -> "Interaction":
        """The same repulsion with `length` as the unit of length and 1 / length as that of energy."""


@dataclass(frozen=True)
class Coulomb:
    """w(d) = 1 / d."""

    @property
    def softening(self) -> float:
        return 0.0

    def __call__(self, distance: Tensor) -> Tensor:
        return distance.reciprocal()

    def derivative(self, distance: Tensor) -> Tensor:
        return -distance.square().reciprocal()

    def scaled(self, length: float) -> "Coulomb":
        return self


@dataclass(frozen=True)
class Wire:
    """w(d) = sqrt(pi) / (2b) erfcx(d / 2b): the repulsion in a quantum wire of thickness b."""

    b: float = 0.1

    def __post_init__(self) -> None:
        if not (isinstance(self.b, numbers.Real) and 0 < float(self.b) < math.inf):
            raise InputError(f"The wire's thickness b must be a positive number, not {self.b!r}.")

    @property
    def softening(self) -> float:
        return 1.65 * self.b

    def __call__(self, distance: Tensor) -> Tensor:
        z = torch.as_tensor(distance, dtype=torch.float64).abs() / (2 * self.b)
        return math.sqrt(math.pi) / (2 * self.b) * torch.special.erfcx(z)

    def derivative(self, distance: Tensor) -> Tensor:
        z = distance / (2 * self.b)
        t = 0.5 / z.clamp_min(1).square()
        series = t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))  # the closed form cancels at large z
        closed = 1 - math.sqrt(math.pi) * z * torch.special.erfcx(z)
        return -torch.where(z > 50, series, closed) / (2 * self.b**2)

    def scaled(self, length: float) -> "Wire":
        return Wire(self.b / length)


def repulsion(interaction: Interaction, x: Tensor) -> Tensor:
    """c(x), the sum of w over all pairs: (..., N, dim) -> (...)."""
    total = x[..., 0, 0] * 0
    for i in range(1, x.shape[-2]):
        total = total + interaction((x[..., :i, :] - x[..., i, None, :]).norm(dim=-1)).sum(-1)
    return total


def hartree_energy(density: Density, interaction: Interaction) -> float:
    """U = (1/2) int int rho w rho. It is infinite for the Coulomb repulsion on a line."""
    if not isinstance(density, Line) or isinstance(interaction, Coulomb):
        return density.hartree_energy()
    # U = int_0^inf w(d) A(d) dd, with A the density's autocorrelation: the cusp of w lies at an end.
    x, weights = density.rule(1024)
    span = x[-1] - x[0]
    near = np.geomspace(1e-3 * min(interaction.softening, span), span, 120)
    d, lengths = (a.ravel() for a in gauss_panels(np.union1d(near, np.linspace(0, span, 400)), 4))
    overlap = np.concatenate([density.pdf(x + part[:, None]) @ weights for part in np.array_split(d, 16)])
    return density.electrons**2 * float(lengths * overlap @ interaction(torch.from_numpy(d)).numpy())
