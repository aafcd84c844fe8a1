"""A density given on a regular, possibly skewed grid."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from sce_torch import limits
from sce_torch.arrays import Array, as_array
from sce_torch.densities.base import restoring, settled_count
from sce_torch.densities.lattice import MARGIN, Poisson, SquaredSpline
from sce_torch.densities.rules import cached_rule
from sce_torch.densities.spatial import Spatial
from sce_torch.errors import InputError

RULE_POINTS = 100_000  # of the training rule: as many as a small molecule's Becke grid


def check_grid(origin: Array, axes: Array, values: Array) -> None:
    if origin.shape != (3,) or axes.shape != (3, 3) or values.ndim != 3:
        raise InputError("A grid needs an origin (3,), axes (3, 3) and values (nx, ny, nz).")
    if min(values.shape) < 4 or max(values.shape) > limits.GRID_SIDE or values.size > limits.GRID_POINTS:
        raise InputError(f"A grid of shape {values.shape} is too small, or above the limit.")
    if not 1e-12 < np.abs(axes).max() < 1e12 or np.abs(origin).max() > 1e9 * np.abs(axes).max():
        raise InputError("The grid's steps or origin are out of range.")
    steps = np.linalg.norm(axes, axis=1)
    flattest_cell = 0.1  # of a cube's volume; a more skewed or stretched cell interpolates badly
    step_contrast = 20  # between the longest and the shortest step, likewise
    if abs(np.linalg.det(axes)) <= flattest_cell * steps.prod() or steps.max() > step_contrast * steps.min():
        raise InputError("The grid's axes are nearly in one plane, or differ more than twentyfold in step.")
    if values.min() < 0 or not 1e-60 < values.max() < 1e60:
        raise InputError("The grid holds no density: its values are negative, all zero or far too large.")


class Voxels(Spatial):
    """rho at origin + (i, j, k) @ axes, joined by the square of a spline through sqrt(rho).

    Values, quadrature and samples all belong to that one function, scaled to hold `electrons`.
    `electrons_found` is the plain sum over the grid.

    Attributes:
        origin: The first grid point, (3,) in bohr.
        axes: A step of the grid in each row, (3, 3) in bohr.
        values: (nx, ny, nz) in electrons per cubic bohr, before rescaling.
    """

    kind = "voxels"

    def __init__(
        self, origin: Array, axes: Array, values: Array, atomic_numbers: Sequence[int], positions: Array
    ) -> None:
        check_grid(origin, axes, values)
        self.origin = origin
        self.axes = axes
        self.values = values
        self._inverse = np.linalg.inv(axes)
        self._cell = abs(float(np.linalg.det(axes)))
        self._spline = SquaredSpline(values)
        self.electrons_found = float(values.sum()) * self._cell
        indices, weights = self._spline.rule(RULE_POINTS)
        self._integral = float(weights.sum()) * self._cell
        self._first_rule = self._placed(indices, weights)
        self.atomic_numbers = tuple(atomic_numbers)
        self.centres = positions if self.atomic_numbers else self.centroid[None]

    @property
    def roughness(self) -> float:
        """The relative difference between the spline's integral and the grid's sum: small, if resolved."""
        return abs(self._integral / self.electrons_found - 1)

    def _placed(self, indices: Array, weights: Array) -> tuple[Array, Array]:
        kept = weights > 1e-16 * weights.sum()
        return self.origin + indices[kept] @ self.axes, weights[kept] / weights[kept].sum()

    def __call__(self, points: Array) -> Array:
        return self._spline((points - self.origin) @ self._inverse) * (self.electrons / self._integral)

    @cached_rule
    def quadrature(self, level: int) -> tuple[Array, Array]:
        """A product rule on the grid, with half the step at each level; see `Density.quadrature`."""
        if level == 0:
            return self._first_rule
        audit_offset = 0.25  # of a step, so that the audit's points are not those of training
        return self._placed(*self._spline.rule(RULE_POINTS * 8**level, offset=audit_offset))

    @cached_property
    def _poisson(self) -> Poisson:
        """Of one electron's share of the density."""
        enough = 160**3  # points; a smaller grid is refined, up to twofold
        points = np.prod(np.add(self.values.shape, 2 * MARGIN))
        step = float(np.clip(np.cbrt(points / enough), 0.5, 1))
        rho = self._spline.resampled(step)
        rho /= rho.sum() * self._cell * step**3
        return Poisson(rho, self.origin - MARGIN * self.axes.sum(0), self.axes * step)

    @cached_property
    def _point_charges(self) -> tuple[Array, Array]:
        """The point charges that stand for the density outside its box."""
        return self._placed(*self._spline.rule(8000))

    def hartree_potential(self, points: Array) -> Array:
        potential = np.empty(len(points))
        inside = self._poisson.covers(points)
        potential[inside] = self._poisson(points[inside])
        for part in np.array_split(np.flatnonzero(~inside), 1 + (~inside).sum() // 128):
            sites, charges = self._point_charges
            potential[part] = 1 / cdist(points[part], sites) @ charges
        return self.electrons * potential

    def hartree_energy(self) -> float:
        points, weights = self.quadrature(0)
        far_energy = 0.5 * float(weights @ self._poisson.far(points))
        return self.electrons**2 * (self._poisson.near_energy + far_energy)

    def state(self) -> dict[str, Any]:
        return {
            "origin": self.origin,
            "axes": self.axes,
            "values": self.values,
            "atomic_numbers": list(self.atomic_numbers),
            "centres": self.centres,
            "electrons": self.electrons,
        }

    @classmethod
    @restoring()
    def from_state(cls, state: dict[str, Any]) -> Self:
        origin, axes, values, numbers, centres = (
            as_array(state[key], f"The stored density's {key}")
            for key in ("origin", "axes", "values", "atomic_numbers", "centres")
        )
        if numbers.ndim != 1 or centres.shape != (max(len(numbers), 1), 3):
            raise InputError("The stored density's atoms and centres do not match.")
        density = cls(origin, axes, values, [int(z) for z in numbers], centres)
        density.electrons = settled_count(density.electrons_found, state["electrons"])
        return density
