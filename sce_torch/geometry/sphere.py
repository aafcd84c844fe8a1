"""Electrons in a spherical density, or a circular one in a plane. Nodes lie on the last axis."""

import numpy as np

from sce_torch.arrays import Array, Indices, Mask
from sce_torch.densities.convolution import SOLID_ANGLES
from sce_torch.densities.symmetry import Symmetry
from sce_torch.geometry.base import directions
from sce_torch.geometry.knots import Knots
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.geometry.section import CrossSection
from sce_torch.interactions.numerics import traits


class SphereProblem(ProfileProblem):
    kind = "sphere"
    even = True

    def _built_in_symmetry(self) -> Symmetry:
        return Symmetry(np.eye(self.dim)[None], spherical=True)

    def flat_modes(self, electrons: int) -> int:
        """Three electrons or more also turn freely about the axis through one of them."""
        return 3 + (electrons > 2)

    @property
    def comotion_is_optimal(self) -> bool:
        return self.electrons <= 1 + traits(self.interaction).convex

    def outermost(self, share: Array) -> Mask:
        return share > 1 - self.empty

    def lay_out(self, coordinates: Array, rng: np.random.Generator) -> Array:
        return coordinates[..., None] * directions(coordinates.shape, self.dim, rng)

    def _place_knots(self, count: int) -> Array:
        edges = self.coordinate(self.density.edges(count))
        return Knots().graded(edges, self.even, self.closest_knots)

    def steepest_input(self, change: Array) -> Indices:
        return np.abs(change).argmax(1)

    def rearranged(self, x: Array, rng: np.random.Generator) -> Array:
        """Keep all radii: swap the directions of two electrons of like radius, or reflect the inner ones."""
        count, n, _ = x.shape
        rows = np.arange(count)
        radius = np.linalg.norm(x, axis=-1, keepdims=True) + 1e-300
        order = radius[..., 0].argsort(1)
        unit = x / radius
        rank = rng.integers(n - 1, size=count)
        i = order[rows, rank]
        j = order[rows, np.minimum(rank + rng.geometric(0.5, count), n - 1)]
        swapped = unit.copy()
        swapped[rows, i] = unit[rows, j]
        swapped[rows, j] = unit[rows, i]
        normal = directions((count, 1), self.dim, rng)
        inner = radius <= radius[rows, i, None]
        reflected = unit - 2 * inner * (unit * normal).sum(-1, keepdims=True) * normal
        y = radius * np.where(rng.random((count, 1, 1)) < 0.5, swapped, reflected)
        return y @ self.symmetry.frames(y[:, 0]).mT

    def varying_directions(self, count: int, rng: np.random.Generator) -> Array:
        return self.on_axis(np.ones(count))

    def default_size(self) -> int:
        """v has a shoulder for each shell of one electron."""
        return 40 + 4 * self.electrons

    # Figures and exports

    def section(self, outside: float) -> CrossSection:
        span = np.append(0.0, self.density.quantile(np.array([1 - outside])))
        return CrossSection(
            self.density.origin, self.density.axis[None], span[None], "r", SOLID_ANGLES[self.dim]
        )

    def reach(self, outside: float) -> Array:
        return np.repeat(self.density.quantile(np.array([1 - outside])), self.dim)

    def exact_comotion(self, points: Array) -> Array | None:
        """Two electrons face each other across the centre."""
        if not self.comotion_is_optimal:
            return None
        origin = self.density.origin
        r = self.density.coordinate(points)[:, None]
        unit = np.where(r > 0, (points - origin) / np.maximum(r, 1e-300), self.density.axis)
        others = origin - self._partners(points)[..., None] * unit[:, None]
        return np.concatenate([points[:, None], others], 1)


class DiscProblem(SphereProblem):
    """A sphere with one angle less."""

    kind = "disc"

    def flat_modes(self, electrons: int) -> int:
        return self.dim
