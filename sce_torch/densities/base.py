"""What every density offers. Densities hold NumPy arrays, in bohr, in the user's own frame.

What is no part of the public interface lies in private members, which the functions at the end hand on.
"""

import math
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array, as_float
from sce_torch.config.fields import whole_if_near
from sce_torch.densities.convolution import Field, Kernel
from sce_torch.errors import DensityWarning, InputError, shown

RESCALE_LIMIT = 1e-3  # a count this near to a whole one is off by rounding or a grid, and is rescaled

STATE_COUNT = "state density.electrons=N (in Python, electrons=N)"
VALENCE_ONLY = "A pseudopotential stands for the core electrons, so the density is valence only."


def warn(message: str) -> None:
    """Give a `DensityWarning`, at the line outside this package that asked for the density."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sce_torch."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DensityWarning, stacklevel=level)


def is_whole(count: float, electrons: float | None, within: float = RESCALE_LIMIT) -> bool:
    """Whether a count is near `electrons`, or without them near any whole number."""
    return math.isfinite(count) and abs(count / (electrons or max(round(count), 1)) - 1) <= within


def is_absurd(count: float, electrons: float) -> bool:
    """Whether rescaling a count to `electrons` does more than correct an inaccuracy."""
    factor = 1.5  # more is refused, if another reading of the file gives the count
    return not electrons / factor < count < electrons * factor


def settled_count(found: float, stated: float | None, cause: str = "") -> float:
    """The electron count to rescale to, as an int if it is whole. Only a stated one may be fractional.

    `cause` says what likely went wrong, if the count that was found is not whole.
    """
    if not (math.isfinite(found) and found > 0):
        raise InputError(f"The density integrates to {found:.6g} electrons, but must hold at least one.")
    if stated is not None and not limits.FEWEST_ELECTRONS <= as_float(stated) < math.inf:
        raise InputError(
            f"The electron count must be a number from {limits.FEWEST_ELECTRONS:g} up, not {shown(stated)}."
        )
    count = max(round(found), 1) if stated is None else whole_if_near(float(stated))
    if count > limits.ELECTRONS:
        raise InputError(f"The density holds {count} electrons, above the limit of {limits.ELECTRONS}.")
    deviation = abs(found / count - 1)
    if stated is None and deviation > RESCALE_LIMIT:
        raise InputError(
            f"The density integrates to {found:.6g} electrons, which is not a whole number"
            f"{f' ({cause})' if cause else ''}; to rescale it, or if a fractional count is meant, "
            f"{STATE_COUNT}."
        )
    silent = 1e-5  # a smaller rescaling needs no warning, as the usual bracket is wider
    if deviation > silent:
        warn(f"The density integrates to {found:.8g} electrons; it is rescaled to {count}.")
    return count


@contextmanager
def restoring() -> Iterator[None]:
    """Around a `from_state` that checks what it reads: it gives no warning again, and names what is lost."""
    try:
        with warnings.catch_warnings(action="ignore", category=DensityWarning):
            yield
    except KeyError as error:
        raise InputError(f"The stored density lacks its {error}.") from error


class Local(NamedTuple):
    """At M points, in atomic units. What the density does not define is None."""

    rho: Array
    gradient: Array | None  # |grad rho|^2
    tau: Array | None = None  # (1/2) sum |grad phi|^2
    zeta: Array | None = None  # the spin polarisation

    def with_one_orbital(self, electrons: float) -> "Local":
        """One electron, or a singlet pair, fills a single orbital, which rho alone defines."""
        if electrons not in (1, 2) or self.gradient is None:
            return self
        tau = self.gradient / (8 * self.rho + 1e-300)
        return self._replace(tau=tau, zeta=np.full(len(tau), 2.0 - electrons))


class Density(ABC):
    """An electron density rho, rescaled to its electron count.

    The functions of `sce_torch.densities` make one. Arrays are NumPy's, in float64 and atomic units, and
    points are in the frame that the density came in.

    Attributes:
        kind: Its name in a checkpoint: "radial", "circular", "line", "plane", "gaussians", and so on.
        dim: The number of coordinates of a point: 3, 2 in a plane, or 1 on a line.
        electrons: The electron count N, to which rho integrates. It is an int, unless it is fractional.
        electrons_found: The integral of the input, before rescaling.
        centres: The nuclei, or the places where the density gathers, (A, dim) in bohr.
        atomic_numbers: Of the centres, with 0 for a ghost atom; empty if they are not atoms.
    """

    kind: ClassVar[str]
    dim: ClassVar[int] = 3
    electrons: float
    electrons_found: float
    centres: Array
    atomic_numbers: tuple[int, ...] = ()

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """The density rho.

        Args:
            points: (M, dim), in bohr.

        Returns:
            (M,), never negative, in electrons per bohr^dim.
        """

    @abstractmethod
    def quadrature(self, level: int) -> tuple[Array, Array]:
        """A rule for averages of smooth functions over rho / N.

        Args:
            level: 0 serves training; 1 is a finer, different rule, for the audit. Their difference is
                reported as the error of the integral of v rho.

        Returns:
            Points (K, dim) in bohr, and weights (K,) that sum to 1. They may be cached: do not change them.
        """

    @abstractmethod
    def hartree_potential(self, points: Array) -> Array:
        """The Hartree potential v_H(r) = int rho(r') / |r - r'| dr'.

        Args:
            points: (M, dim), in bohr.

        Returns:
            (M,) in hartree; infinite on a line.
        """

    @abstractmethod
    def hartree_energy(self) -> float:
        """The Hartree energy of the Coulomb interaction.

        Returns:
            U = (1/2) int rho v_H in hartree; infinite on a line.
        """

    def _local(self, points: Array) -> Local:
        step = 1e-6 * math.sqrt(self.second_moment)  # of the central difference
        rises = np.array([self(points + h) - self(points - h) for h in step * np.eye(self.dim)])
        return Local(self(points), np.square(rises / (2 * step)).sum(0)).with_one_orbital(self.electrons)

    def __getstate__(self) -> dict[str, Any]:
        """Without the tabulated Hartree potentials, which are closures and cannot be pickled."""
        return {key: value for key, value in vars(self).items() if key != "_hartree_fields"}

    def _mean_hartree(self, kernel: Kernel) -> float:
        points, weights = self.quadrature(0)
        return 0.5 * self.electrons * float(weights @ hartree_field(self, kernel)(points))

    def _convolved(self, kernel: Kernel) -> Field:
        """The Hartree potential of any repulsion."""
        raise InputError(f"A {type(self).__name__} has a Hartree potential for the Coulomb repulsion only.")

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """All that defines the density, as a checkpoint stores it.

        Returns:
            Arrays, numbers, strings, and lists or dicts of them, by name.
        """

    @classmethod
    @abstractmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `state`, without warnings.

        Args:
            state: What `state` of the same class returned.

        Returns:
            The same density.
        """

    @cached_property
    def centroid(self) -> Array:
        """The mean position of an electron, (dim,) in bohr."""
        points, weights = self.quadrature(0)
        return weights @ points

    @cached_property
    def second_moment(self) -> float:
        """The mean of |r - centroid|^2 over the electrons, in bohr^2."""
        points, weights = self.quadrature(0)
        return float(weights @ np.square(points - self.centroid).sum(-1))


def hartree_field(density: Density, kernel: Kernel) -> Field:
    """v_H of any repulsion, as a function of points. It is made once for each."""
    fields = vars(density).setdefault("_hartree_fields", {})
    if kernel not in fields:
        fields[kernel] = density._convolved(kernel)
    return fields[kernel]


def mean_hartree(density: Density, kernel: Kernel) -> float:
    """U of any repulsion."""
    return density._mean_hartree(kernel)


def local_terms(density: Density, points: Array) -> Local:
    """What a semilocal model reads of a density in 3D."""
    return density._local(points)
