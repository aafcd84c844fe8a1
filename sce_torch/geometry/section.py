"""Where to look at a density: a line and a plane that hold nearly all of it, in the user's frame."""

import math
from typing import NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import Density


class CrossSection(NamedTuple):
    """A line, and a plane that holds it if the line alone does not show the density."""

    origin: Array  # (dim,)
    axes: Array  # (1 or 2, dim), orthonormal
    limits: Array  # (1 or 2, 2) along each
    name: str  # of the coordinate along the line
    solid_angle: float = 0.0  # of a whole shell, if that coordinate is a radius

    @property
    def radial(self) -> bool:
        return self.solid_angle > 0

    @property
    def has_plane(self) -> bool:
        return len(self.axes) == 2

    @property
    def label(self) -> str:
        return f"{self.name}, along the cut (bohr)" if self.has_plane else f"{self.name} (bohr)"

    def line(self, count: int) -> tuple[Array, Array]:
        """Coordinates and points. Radii crowd towards the core."""
        low, high = self.limits[0]
        t = np.linspace(0, 1, count)
        t = low + (high - low) * (t**2 if self.radial else t)
        return t, self.origin + t[:, None] * self.axes[0]

    def plane(self, count: int) -> tuple[Array, Array, Array]:
        """The coordinates along each axis, and about count^2 points (second, first, dim)."""
        sides = np.diff(self.limits)[:, 0]
        counts = np.maximum(count * sides / math.sqrt(sides.prod()), 8)  # also along a thin side
        s, t = (np.linspace(low, high, int(n)) for (low, high), n in zip(self.limits, counts))
        return s, t, self.origin + s[:, None] * self.axes[0] + t[:, None, None] * self.axes[1]


def extent(density: Density, origin: Array, direction: Array, outside: float) -> Array:
    """The two coordinates along a direction, beyond each of which lies this share of the density."""
    points, weights = density.quadrature(0)
    return np.quantile(
        (points - origin) @ direction, [outside, 1 - outside], weights=np.abs(weights), method="inverted_cdf"
    )


def _first_direction(candidates: Array, shortest: float) -> Array:
    lengths = np.linalg.norm(candidates, axis=1)
    return (candidates / np.maximum(lengths, shortest)[:, None])[np.argmax(lengths > shortest)]


def through_centres(density: Density, principal_axes: Array, outside: float) -> CrossSection:
    """From the densest centre through the farthest from it, and then the farthest from that line.

    The principal axes (dim, dim), longest last, stand in for missing centres.
    """
    origin = density.centres[density(density.centres).argmax()]
    size = math.sqrt(density.second_moment)
    offsets = density.centres - origin
    fallback = size * principal_axes[::-1]
    shortest = 0.01 * size  # a nearer centre gives no direction
    axes = []
    for _ in range(2):
        farthest = offsets[[np.linalg.norm(offsets, axis=1).argmax()]]
        axis = _first_direction(np.concatenate([farthest, fallback]), shortest)
        offsets, fallback = (x - np.outer(x @ axis, axis) for x in (offsets, fallback))
        axes.append(axis)
    spans = np.array([extent(density, origin, axis, outside) for axis in axes])
    return CrossSection(origin, np.array(axes), spans, "s")
