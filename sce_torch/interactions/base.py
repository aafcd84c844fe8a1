"""What every repulsion offers, and the same repulsion in other units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.kernels.forms import GONE, LARGEST, Table, cubic_table

# The compiled table of w: fine where electrons meet, which makes it exact to about 1e-9, and coarse outside.
# It reaches to `GONE`, since no formula could continue every w: a long screening sets in at any distance.
FAR_KNOTS = np.geomspace(1e7, 0.999 * GONE, 101)
TABLE_KNOTS = np.unique(np.r_[np.geomspace(5e-9, 1e7, 361), np.geomspace(1.01e-3, 1.01e3, 2400), FAR_KNOTS])
CONTACT = 1e-8  # the compiled search tells no closer electrons apart, so w must hide no wall within this
GROWTH = 1.01  # soft Coulomb gains less than this beyond seven times its softening
MOST_SOFTENING = 0.5  # in the solver's frame: a longer one would let steps leap over the density


class Interaction(ABC):
    """A w(d) that never rises, and tends to 0. It is hashable, and never changes."""

    _plain: ClassVar[bool] = False  # w tends to 1 / d, and is near it at the distance between electrons

    @property
    def softening(self) -> float:
        """The length, in bohr, below which w levels off; 0 if it diverges at d = 0."""
        return 0.0

    @property
    def _core(self) -> float:
        """The power p for which w goes as d^-p at d = 0. U is finite in more than p dimensions."""
        return 0.0 if self.softening else 1.0

    @property
    def _convex(self) -> bool:
        return True

    @abstractmethod
    def __call__(self, distance: Tensor) -> Tensor:
        """The repulsion of two electrons.

        Args:
            distance: Distances of any shape, in bohr.

        Returns:
            w, of the same shape, in hartree.
        """

    @abstractmethod
    def derivative(self, distance: Tensor) -> Tensor:
        """The slope of the repulsion.

        Args:
            distance: Distances of any shape, in bohr.

        Returns:
            w', of the same shape, in hartree per bohr.
        """

    def scaled(self, length: float) -> "Interaction":
        """The same repulsion in other units.

        Args:
            length: The new unit of length, in bohr. The unit of energy is its inverse.

        Returns:
            The interaction whose w(d) is `length` times this one's w(`length` d).
        """
        return Scaled(self, length, length)

    def _at(self, distance: Array | float) -> Array:
        """w, in NumPy."""
        return self(torch.as_tensor(distance, dtype=torch.float64)).numpy()

    def _stiffness(self, distance: Tensor) -> Tensor:
        """A positive stand-in for w'', in the solver's frame. It scales steps and weighs forces."""
        usual = 2 * (distance + self.softening).clamp_min(1e-9) ** -3
        if self._plain:
            return usual
        distance = distance.clamp_min(1e-9)
        return usual.maximum(self.derivative(distance).square() / (self(distance) + 1e-300))

    def _framed(self, length: float, energy: float) -> "Interaction":
        """`energy` times w(`length` d)."""
        return self.scaled(length) if self._plain else Scaled(self, length, energy)

    def _breakpoints(self) -> Array:
        """Distances at which a table or a quadrature of w must have a knot."""
        return np.empty(0)

    def _outlasts_coulomb(self, distance: float) -> bool:
        """Whether d w(d) grows anywhere beyond this distance, by more than a softened 1 / d does."""
        d = TABLE_KNOTS[distance <= TABLE_KNOTS]
        charge = d * self._at(d)
        return not self._plain and bool(charge.max() > GROWTH * charge[0])

    def _compiled(self) -> Table:
        """w for the compiled adversary."""
        return _tabulated(self)

    def _check_dimension(self, dim: int) -> None:  # noqa: B027
        """Raise `InputError` if this repulsion has no meaning in `dim` dimensions."""


def never_rising(x: Array, y: Array, slope: Array) -> Array:
    """Slopes with which cubics through falling values never rise (Hyman's filter).

    Where w falls steeply they would dip below it, into a well that traps the search.
    """
    secant = np.diff(y) / np.diff(x)
    steepest = 3 * np.maximum(np.append(secant, -np.inf), np.append(-np.inf, secant))
    return np.clip(slope, steepest, 0)


@lru_cache(maxsize=16)
def _tabulated(interaction: Interaction) -> Table:
    d = np.union1d(TABLE_KNOTS, interaction._breakpoints().clip(TABLE_KNOTS[0], TABLE_KNOTS[-1]))
    d = d[np.diff(d, prepend=0) > 1e-7 * d]
    value = interaction._at(d).clip(max=LARGEST)
    slope = interaction.derivative(torch.from_numpy(d)).numpy()
    return cubic_table(d, value, never_rising(d, value, slope), 0.0, False)


@dataclass(frozen=True)
class Scaled(Interaction):
    """`energy` times w(`length` d). It is exactly 0 for an absent electron, however slowly w falls."""

    inner: Interaction
    length: float
    energy: float

    @property
    def softening(self) -> float:
        return min(self.inner.softening / self.length, MOST_SOFTENING)

    @property
    def _core(self) -> float:
        return self.inner._core

    @property
    def _convex(self) -> bool:
        return self.inner._convex

    def __call__(self, distance: Tensor) -> Tensor:
        return self.energy * self.inner(self.length * distance.clamp_min(CONTACT)) * (distance < GONE)

    def derivative(self, distance: Tensor) -> Tensor:
        slope = self.inner.derivative(self.length * distance.clamp_min(CONTACT))
        return self.energy * self.length * slope * (distance < GONE)

    def _breakpoints(self) -> Array:
        return self.inner._breakpoints() / self.length


def repulsion(interaction: Interaction, x: Tensor) -> Tensor:
    """c(x), the sum of w over all pairs: (..., N, dim) -> (...)."""
    total = x[..., 0, 0] * 0
    for i in range(1, x.shape[-2]):
        total = total + interaction((x[..., :i, :] - x[..., i, None, :]).norm(dim=-1)).sum(-1)
    return total
