"""The repulsions that have a formula."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sce_torch import limits
from sce_torch.arrays import as_float
from sce_torch.errors import InputError, shown
from sce_torch.interactions.base import Interaction


def _check_positive(name: str, value: Any) -> None:
    if not 0 < as_float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, and finite, not {shown(value)}.")


def _real(distance: Any) -> Tensor:
    return torch.as_tensor(distance, dtype=torch.float64).abs()


@dataclass(frozen=True)
class Coulomb(Interaction):
    """The Coulomb repulsion w(d) = 1 / d, in hartree for d in bohr. It is the default."""

    _plain = True

    def __call__(self, distance: Tensor) -> Tensor:
        return distance.reciprocal()

    def derivative(self, distance: Tensor) -> Tensor:
        return -distance.square().reciprocal()

    def scaled(self, length: float) -> "Coulomb":
        return self


@dataclass(frozen=True)
class Wire(Interaction):
    """The repulsion in a quantum wire, w(d) = sqrt(pi) / (2b) erfcx(d / 2b), for a density on a line.

    Args:
        b: The wire's thickness, in bohr.

    Raises:
        InputError: If `b` is not a positive number.
    """

    b: float = 0.1
    _plain = True

    def __post_init__(self) -> None:
        _check_positive("The wire's thickness b", self.b)

    @property
    def softening(self) -> float:
        return 1.65 * self.b  # it matches w''(0)

    def __call__(self, distance: Tensor) -> Tensor:
        z = _real(distance) / (2 * self.b)
        return math.sqrt(math.pi) / (2 * self.b) * torch.special.erfcx(z)

    def derivative(self, distance: Tensor) -> Tensor:
        z = distance / (2 * self.b)
        t = 0.5 / z.clamp_min(1).square()
        series = t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))
        closed = 1 - math.sqrt(math.pi) * z * torch.special.erfcx(z)
        series_from = 50.0  # d / 2b beyond which the closed form of the wire's w' cancels
        return -torch.where(z > series_from, series, closed) / (2 * self.b**2)

    def scaled(self, length: float) -> "Wire":
        return Wire(self.b / length)

    def _check_dimension(self, dim: int) -> None:
        if dim != 1:
            raise InputError(f"The wire interaction needs a density on a line, but this one is in {dim}D.")


@dataclass(frozen=True)
class SoftCoulomb(Interaction):
    """w(d) = 1 / sqrt(d^2 + a^2). It is concave below d = a / sqrt(2).

    Args:
        a: The softening, in bohr.

    Raises:
        InputError: If `a` is not a positive number.
    """

    a: float = 1.0
    _convex = False

    def __post_init__(self) -> None:
        _check_positive("The softening a", self.a)

    @property
    def softening(self) -> float:
        return self.a

    def __call__(self, distance: Tensor) -> Tensor:
        return (_real(distance).square() + self.a**2).rsqrt()

    def derivative(self, distance: Tensor) -> Tensor:
        return -_real(distance) * (_real(distance).square() + self.a**2).rsqrt() ** 3


@dataclass(frozen=True)
class Exponential(Interaction):
    """w(d) = amplitude exp(-d / length). The defaults mimic soft Coulomb (Baker et al., PRB 91, 235141).

    Args:
        amplitude: w(0), in hartree.
        length: The range, in bohr.

    Raises:
        InputError: If either is not a positive number.
    """

    amplitude: float = 1.071295
    length: float = 2.385345

    def __post_init__(self) -> None:
        _check_positive("The amplitude", self.amplitude)
        _check_positive("The length", self.length)

    @property
    def softening(self) -> float:
        return self.length

    def __call__(self, distance: Tensor) -> Tensor:
        return self.amplitude * (_real(distance) / -self.length).exp()

    def derivative(self, distance: Tensor) -> Tensor:
        return -self.amplitude / self.length * (_real(distance) / -self.length).exp()


@dataclass(frozen=True)
class Yukawa(Interaction):
    """The screened repulsion w(d) = exp(-d / length) / d.

    Args:
        length: The screening length, in bohr.

    Raises:
        InputError: If `length` is not a positive number.
    """

    length: float = 1.0

    def __post_init__(self) -> None:
        _check_positive("The screening length", self.length)

    def __call__(self, distance: Tensor) -> Tensor:
        d = _real(distance)
        return (d / -self.length).exp() / d

    def derivative(self, distance: Tensor) -> Tensor:
        d = _real(distance)
        return -(d / -self.length).exp() / d * (1 / d + 1 / self.length)


@dataclass(frozen=True)
class Power(Interaction):
    """The Riesz repulsion w(d) = 1 / d^s; that of dipoles has s = 3.

    Args:
        s: The exponent, from 0.1 to 12.

    Raises:
        InputError: If `s` is not in that range.
    """

    s: float

    def __post_init__(self) -> None:
        _check_positive("The exponent s", self.s)
        low, high = limits.POWERS
        if not low <= self.s <= high:
            raise InputError(f"The exponent s must lie between {low:g} and {high:g}, not at {self.s!r}.")

    @property
    def _core(self) -> float:
        return self.s

    def __call__(self, distance: Tensor) -> Tensor:
        return _real(distance) ** -float(self.s)

    def derivative(self, distance: Tensor) -> Tensor:
        return -self.s * _real(distance) ** (-self.s - 1.0)
