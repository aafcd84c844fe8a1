"""Where to look at a density: a line, a plane and a box that hold nearly all of it."""

import math
from typing import NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.profile import Profile
from sce_torch.densities.spatial import Spatial
from sce_torch.densities.symmetry import principal_axes
from sce_torch.errors import InputError

BOX_POINTS = 56**3  # by default
MOST_POINTS = 200**3
SMALLEST_SPACING = 1e-4  # a cube's header has six decimals


def _extent(density: Density, origin: Array, direction: Array, outside: float) -> Array:
    """The two coordinates along a direction, beyond each of which lies this share of the density."""
    points, weights = density.quadrature(0)
    return np.quantile(
        (points - origin) @ direction, [outside, 1 - outside], weights=np.abs(weights), method="inverted_cdf"
    )


class Section(NamedTuple):
    """A line, and in a general density a plane that holds it."""

    origin: Array  # (dim,)
    axes: Array  # (1 or 2, dim), orthonormal
    limits: Array  # (1 or 2, 2) along each
    name: str  # of the coordinate along the line

    def line(self, count: int) -> tuple[Array, Array]:
        """Coordinates and points. Radii crowd towards the core."""
        (low, high), t = self.limits[0], np.linspace(0, 1, count)
        t = low + (high - low) * (t**2 if self.name == "r" else t)
        return t, self.origin + t[:, None] * self.axes[0]

    def plane(self, count: int) -> tuple[Array, Array, Array]:
        """The coordinates along each axis, and about count^2 points (second, first, 3)."""
        sides = np.diff(self.limits)[:, 0]
        counts = count * sides / math.sqrt(sides.prod())
        s, t = (np.linspace(low, high, max(int(n), 8)) for (low, high), n in zip(self.limits, counts))
        return s, t, self.origin + s[:, None] * self.axes[0] + t[:, None, None] * self.axes[1]


def _first_direction(candidates: Array, shortest: float) -> Array:
    lengths = np.linalg.norm(candidates, axis=1)
    return (candidates / np.maximum(lengths, shortest)[:, None])[np.argmax(lengths > shortest)]


def section(density: Density, outside: float) -> Section:
    """In 3D: from the densest centre through the farthest from it, and then the farthest from that line."""
    if isinstance(density, Profile):
        low, high = density.quantile(np.array([outside, 1 - outside]))
        span = [low, high] if density.dim == 1 else [0.0, high]
        return Section(density.origin, density.axis[None], np.array([span]), "x" if density.dim == 1 else "r")
    assert isinstance(density, Spatial)
    origin, size = density.centres[density(density.centres).argmax()], math.sqrt(density.second_moment)
    offsets, fallback, axes = density.centres - origin, size * principal_axes(density)[::-1], []
    for _ in range(2):
        farthest = offsets[[np.linalg.norm(offsets, axis=1).argmax()]]
        axis = _first_direction(np.concatenate([farthest, fallback]), 0.01 * size)
        offsets, fallback = (x - np.outer(x @ axis, axis) for x in (offsets, fallback))
        axes.append(axis)
    spans = np.array([_extent(density, origin, axis, outside) for axis in axes])
    return Section(origin, np.array(axes), spans, "s")


def box(density: Density, spacing: float | None, outside: float) -> tuple[float, Array]:
    """The spacing and points (nx, ny, nz, 3) of a grid, centred so that it shares the density's symmetry."""
    if isinstance(density, Profile):
        reach = np.repeat(density.quantile(np.array([1 - outside])), 3)
    else:
        reach = np.array([np.abs(_extent(density, density.centroid, e, outside)).max() for e in np.eye(3)])
    if spacing is None:
        spacing = max(float(f"{2 * (reach.prod() / BOX_POINTS) ** (1 / 3):.2g}"), SMALLEST_SPACING)
    elif not SMALLEST_SPACING <= spacing <= reach.min():
        raise InputError(
            f"--spacing must be from {SMALLEST_SPACING:g} to {reach.min():.3g} bohr here, not {spacing:g}."
        )
    spacing = round(spacing, 6)
    halves = np.ceil(reach / spacing)
    if (count := (2 * halves + 1).prod()) > MOST_POINTS:
        raise InputError(
            f"A spacing of {spacing:g} bohr gives {count:.3g} points, above the limit of "
            f"{MOST_POINTS:,}; choose a larger --spacing."
        )
    ticks = (spacing * np.arange(-half, half + 1) for half in halves)
    return spacing, density.centroid + np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
