"""What every repulsion offers, and the same repulsion in other units.

A subclass states its traits in private members. Only this package reads them; `numerics` hands them on.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.kernels.forms import GONE

CONTACT = 1e-8  # the compiled search tells no closer electrons apart, so w must hide no wall within this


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

    def _breakpoints(self) -> Array:
        """Distances at which a table or a quadrature of w must have a knot."""
        return np.empty(0)

    def _check_dimension(self, dim: int) -> None:  # noqa: B027
        """Raise `InputError` if this repulsion has no meaning in `dim` dimensions."""


@dataclass(frozen=True)
class Scaled(Interaction):
    """`energy` times w(`length` d). It is exactly 0 for an absent electron, however slowly w falls."""

    inner: Interaction
    length: float
    energy: float

    @property
    def softening(self) -> float:
        most = 0.5  # in the solver's frame: a longer one would let steps leap over the density
        return min(self.inner.softening / self.length, most)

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
