"""Spherical, circular and line densities, from tables."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from sce_torch.arrays import Array
from sce_torch.densities.base import Local, hartree_field, settled_count
from sce_torch.densities.convolution import COULOMB
from sce_torch.densities.profile import Profile
from sce_torch.densities.splines import checked_table, refined
from sce_torch.errors import InputError


def _times_r(poly: PPoly) -> PPoly:
    product = np.pad(poly.c, ((0, 1), (0, 0))) + poly.x[:-1] * np.pad(poly.c, ((1, 0), (0, 0)))
    return PPoly(product, poly.x, extrapolate=False)


class OrbitalTable(NamedTuple):
    """What a spherical density keeps of the orbitals that it came from: means over spheres."""

    r: Array
    tau_per_electron: Array
    zeta: Array

    def completed(self, local: Local, r: Array) -> Local:
        tau, zeta = (CubicSpline(self.r, part)(r.clip(self.r[0], self.r[-1])) for part in self[1:])
        return local._replace(tau=local.rho * tau, zeta=zeta)


class Round(Profile):
    """A density that depends on the distance from `origin` alone."""

    _orbitals: OrbitalTable | None = None

    def __init__(self, r: Array, rho: Array, origin: Array) -> None:
        super().__init__(r, rho)
        self.origin = origin
        self.centres = origin[None]

    def coordinate(self, points: Array) -> Array:
        """The distance (...) of points (..., dim) from `origin`, in bohr."""
        return np.linalg.norm(points - self.origin, axis=-1)

    def partners(self, u: Array) -> Array:
        """See `Profile.partners`: one electron a shell, mirrored at its edges (Seidl, Gori-Giorgi, Savin)."""
        shell = np.arange(math.ceil(self.electrons))
        depth = 1 - np.abs(self.electrons * u[..., None] % 2 - 1)
        return (shell + np.where(shell % 2 == 0, depth, 1 - depth)) / self.electrons

    @cached_property
    def centroid(self) -> Array:
        """The origin, (dim,) in bohr."""
        return self.origin

    def state(self) -> dict[str, Any]:
        return {
            "r": self.x,
            "rho": self.rho,
            "origin": self.origin,
            "electrons": self.electrons,
            "atomic_numbers": list(self.atomic_numbers),
            "orbitals": self._orbitals and list(self._orbitals),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        density = cls(state["r"], state["rho"], state["origin"])
        density.electrons = state["electrons"]
        density.atomic_numbers = tuple(state["atomic_numbers"])
        density._orbitals = OrbitalTable(*state["orbitals"]) if state.get("orbitals") else None
        return density


class Radial(Round):
    """A spherical density about `origin`, as `radial` makes it; its methods are those of `Profile`."""

    kind = "radial"
    axis = np.array([0.0, 0.0, 1.0])

    def _weighted(self, rho: PPoly) -> PPoly:
        return _times_r(_times_r(PPoly(4 * math.pi * rho.c, rho.x)))

    def _local(self, points: Array) -> Local:
        """A table that ends abruptly, as a uniform ball's does, has no gradient that a model could use."""
        r = self.coordinate(points)
        ends = self.x[[0, -1]]
        abrupt = 1e-3  # of the electrons, for each factor e of the radius, at an end of the table
        if (ends * self.pdf(ends)).max() > abrupt:
            return Local(self(points), None)
        local = Local(self(points), np.square(self._rho(r, 1) * (self.electrons / self.electrons_found)))
        if self._orbitals:
            return self._orbitals.completed(local, r)
        return local.with_one_orbital(self.electrons)

    def hartree_potential(self, points: Array) -> Array:
        r = self.coordinate(points)
        outward = _times_r(self._rho).antiderivative()
        outside = 4 * math.pi * (outward(self.x[-1]) - outward(np.clip(r, self.x[0], self.x[-1])))
        return self.electrons * (self.cdf(r) / np.maximum(r, 1e-300) + outside / self.electrons_found)

    def hartree_energy(self) -> float:
        points, weights = self.quadrature(1)
        return 0.5 * self.electrons * float(weights @ self.hartree_potential(points))


class Circular(Round):
    """A circular density in a plane, as `circular` makes it; its methods are those of `Profile`."""

    kind = "circular"
    dim = 2
    axis = np.array([0.0, 1.0])

    def _weighted(self, rho: PPoly) -> PPoly:
        return _times_r(PPoly(2 * math.pi * rho.c, rho.x))

    def hartree_potential(self, points: Array) -> Array:
        return hartree_field(self, COULOMB)(points)

    def hartree_energy(self) -> float:
        return self._mean_hartree(COULOMB)


ROUND: dict[int, type[Round]] = {2: Circular, 3: Radial}


class Line(Profile):
    """A density on a line, as `line` makes it; its methods are those of `Profile`."""

    kind = "line"
    dim = 1
    origin = np.zeros(1)
    axis = np.ones(1)

    def __init__(self, x: Array, rho: Array) -> None:
        super().__init__(x, rho)
        self.centres = x[[rho.argmax()], None]

    def _weighted(self, rho: PPoly) -> PPoly:
        return rho

    def coordinate(self, points: Array) -> Array:
        """The coordinate (...) of points (..., 1), in bohr."""
        return points[..., 0]

    def partners(self, u: Array) -> Array:
        """See `Profile.partners`: neighbours are exactly one electron apart (Seidl)."""
        return (np.arange(math.ceil(self.electrons)) + self.electrons * u[..., None] % 1) / self.electrons

    def hartree_potential(self, points: Array) -> Array:
        """The Coulomb integral diverges on a line."""
        return np.full(len(points), math.inf)

    def hartree_energy(self) -> float:
        """Infinite, as `hartree_potential` is."""
        return math.inf

    def state(self) -> dict[str, Any]:
        return {"x": self.x, "rho": self.rho, "electrons": self.electrons}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        density = cls(state["x"], state["rho"])
        density.electrons = state["electrons"]
        return density


def keep_orbitals(density: Round, r: Array, rho: Array, tau: Array, spin: Array) -> None:
    """Give a spherical density its orbitals' means over spheres: rho, tau and the spin density."""
    held = rho > 1e-100
    density._orbitals = OrbitalTable(r[held], tau[held] / rho[held], spin[held] / rho[held])


def radial_table(r: Any, rho: Any, dim: int = 3) -> Any:
    """The table as a `Round` density whose electron count is not settled yet."""
    r, rho = checked_table(r, rho, "r")
    if r[0] < 0:
        raise InputError(f"A radius is negative ({r[0]:.6g}); for a density on a line, use a line table.")
    first_step = 1.01  # an even grid that leaves out the origin starts within one step, up to rounding
    if 0 < r[0] <= first_step * (r[1] - r[0]):
        centre = np.polynomial.Polynomial.fit(r[:4], rho[:4], 3)(0.0)
        r = np.append(0.0, r)
        rho = np.append(max(centre, 0.0), rho)
    return ROUND[dim](*refined(r, rho, dim), np.zeros(dim))


def radial(r: Any, rho: Any, *, electrons: float | None = None) -> Radial:
    """A spherical density from a table of rho(r); zero outside the table.

    Rows may come in any order. They are joined by a cubic spline that cannot turn negative.

    Args:
        r: (R,) radii in bohr, at least four: a list, an array or a tensor.
        rho: (R,) values in electrons per cubic bohr; not 4 pi r^2 rho.
        electrons: Rescale to this count. By default the integral must be within 0.1% of a whole number.

    Returns:
        The density, centred on the origin.

    Raises:
        InputError: If the shapes differ, a value is negative or not finite, a coordinate has two values, or
            the count is not whole.
    """
    density = radial_table(r, rho)
    plain = float(np.trapezoid(density.rho, density.x))
    cause = "the table may end too soon, be too coarse at the core, or not be in bohr"
    near = 2e-3  # a plain integral this near to a whole number suggests a table of 4 pi r^2 rho
    if plain > 0.5 and abs(plain / round(plain) - 1) < near:
        cause = f"its plain integral is {plain:.4f}, so it may hold 4 pi r^2 rho instead of rho"
    density.electrons = settled_count(density.electrons_found, electrons, cause)
    return density


def circular(r: Any, rho: Any, *, electrons: float | None = None) -> Circular:
    """A circular density in a plane, from a table of rho(r); zero outside the table.

    Rows may come in any order. They are joined by a cubic spline that cannot turn negative.

    Args:
        r: (R,) radii in bohr, at least four: a list, an array or a tensor.
        rho: (R,) values in electrons per square bohr; not 2 pi r rho.
        electrons: Rescale to this count. By default the integral must be within 0.1% of a whole number.

    Returns:
        The density, centred on the origin. Its points have the shape (M, 2).

    Raises:
        InputError: If the shapes differ, a value is negative or not finite, a coordinate has two values, or
            the count is not whole.
    """
    density = radial_table(r, rho, 2)
    cause = "the table may end too soon, be too coarse, not be in bohr, or hold 2 pi r rho instead of rho"
    density.electrons = settled_count(density.electrons_found, electrons, cause)
    return density


def line(x: Any, rho: Any, *, electrons: float | None = None) -> Line:
    """A density on a line from a table of rho(x); zero outside the table.

    Rows may come in any order. They are joined by a cubic spline that cannot turn negative.

    Args:
        x: (R,) positions in bohr, at least four: a list, an array or a tensor.
        rho: (R,) values in electrons per bohr.
        electrons: Rescale to this count. By default the integral must be within 0.1% of a whole number.

    Returns:
        The density, whose points have the shape (M, 1).

    Raises:
        InputError: If the shapes differ, a value is negative or not finite, a coordinate has two values, or
            the count is not whole.
    """
    density = Line(*refined(*checked_table(x, rho, "x"), 1))
    cause = "the table may end too soon, be too coarse, or not be in bohr"
    density.electrons = settled_count(density.electrons_found, electrons, cause)
    return density
