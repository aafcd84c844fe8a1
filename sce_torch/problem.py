"""A density and an interaction, in the frame that the solver works in.

The frame is centred on the density and scaled to its mean radius, so that a shifted or scaled density
is the same problem. Energies in it are `length` times those in hartree. A configuration is an array
(..., N, dim) whose electron 0 is pinned at a node. Nodes lie in the symmetry's fundamental domain.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.profile import Profile
from sce_torch.densities.spatial import Spatial
from sce_torch.densities.stratify import calibrate, stratify
from sce_torch.densities.symmetry import Symmetry, no_symmetry
from sce_torch.interactions import Interaction

Frame = tuple[Array, float]  # the origin and the unit of length


def directions(shape: tuple[int, ...], dim: int, rng: np.random.Generator) -> Array:
    x = rng.standard_normal((*shape, dim))
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


class Problem(ABC):
    def __init__(
        self, density: Density, interaction: Interaction, symmetry: Symmetry, frame: Frame | None = None
    ) -> None:
        self.density, self.symmetry = density, symmetry
        self.electrons, self.dim, self.device = density.electrons, density.dim, torch.device("cpu")
        self._rules: dict[int, tuple[Array, Array]] = {}
        if frame is None:
            points, weights = density.quadrature(0)
            frame = density.centroid, float(weights @ np.linalg.norm(points - density.centroid, axis=-1))
        self.origin, self.length = frame
        self.interaction = interaction.scaled(self.length)

    def tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, dtype=torch.float64, device=self.device)

    def inward(self, points: Array) -> Array:
        """From the user's frame to the solver's."""
        return (points - self.origin) / self.length

    def outward(self, points: Array) -> Array:
        return self.origin + self.length * points

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """The density's rule, whose weights sum to 1."""
        if level not in self._rules:
            points, weights = self.density.quadrature(level)
            self._rules[level] = self.inward(points), weights
        return self._rules[level]

    @abstractmethod
    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """About `count` fresh nodes, and weights that sum to 1."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points (count, dim), distributed roughly as rho."""

    @abstractmethod
    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        """A random configuration for each node."""

    def far_nodes(self, count: int, rng: np.random.Generator) -> Array:
        """Nodes from the density's edge out to where v is its tail, and a few in its hollows."""
        points = self.draw(count, rng)
        radius = np.linalg.norm(self.draw(4 * count, rng), axis=-1).reshape(count, 4).max(1)
        radius *= 1.2 * 500 ** (((np.arange(count) + rng.random(count)) / count) ** 2)
        radius[::8] = rng.random(len(radius[::8])) * 1.2
        points = points + 0.5 * rng.standard_normal(points.shape)
        return self.symmetry.fold(points * (radius / np.linalg.norm(points, axis=-1))[:, None])


class ProfileProblem(Problem):
    """A spherical density or a line, where v is a function of one coordinate."""

    density: Profile

    def __init__(self, density: Profile, interaction: Interaction, frame: Frame | None = None) -> None:
        symmetry = Symmetry(np.eye(3)[None], spherical=True) if density.dim == 3 else no_symmetry(1)
        super().__init__(density, interaction, symmetry, frame)
        self._tables: dict[int, Array] = {}

    def coordinate(self, x: Array) -> Array:
        """The solver's coordinate for the density's."""
        return self.inward(self.density.place(x))[..., -1]

    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        mass, mean, _, _ = self.density.panel_moments(self.density.edges(count, rng.uniform(-0.5, 0.5)))
        return self.inward(self.density.place(mean)), mass

    def _at_quantiles(self, u: Array, rng: np.random.Generator) -> Array:
        x = self.coordinate(self.density.rough_quantile(u))[..., None]
        return x * directions(u.shape, 3, rng) if self.dim == 3 else x

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._at_quantiles(rng.random(count), rng)

    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        """Half are independent draws; half put one electron in each shell, anywhere in it."""
        count, n = len(nodes), self.electrons
        own = np.minimum(n * self.density.cdf(self.density.coordinate(self.outward(nodes))), n - 1).astype(
            int
        )
        u = rng.random((count, n))
        shells = ((own[:, None] + np.arange(n)) % n + u) / n
        x = self._at_quantiles(np.where(rng.random((count, 1)) < 0.5, shells, u), rng)
        x[:, 0] = nodes
        return x

    def knots(self, count: int) -> Array:
        """`count` knots where v needs them, then ever wider ones out to the far tail."""
        inner = list(self.coordinate(self.density.edges(count + 1)[1:-1]))
        left, right = inner[:2][::-1], inner[-2:]
        for side in left, right:
            while abs(side[-1]) < 100 + 3 * abs(side[0]):
                side.append(side[-1] + 1.6 * (side[-1] - side[-2]))
        knots = np.array(left[:1:-1] + inner + right[2:])
        return knots[knots > np.gradient(knots) / 3] if self.dim == 3 else knots

    def table_knots(self, count: int) -> Array:
        """Knots on which cubics follow a potential with `count` parameters to about 1e-8."""
        if count not in self._tables:
            knots = self.knots(count)
            knots = np.append(0.0, knots) if self.dim == 3 else knots
            knots = np.interp(np.arange(8 * len(knots) - 7) / 8, np.arange(len(knots)), knots)
            far = np.geomspace(1, 1e3, 50)[1:]
            self._tables[count] = np.unique(np.concatenate([knots, knots[0] * far, knots[-1] * far]))
        return self._tables[count]


class SpatialProblem(Problem):
    """Any density in 3D."""

    density: Spatial

    @cached_property
    def stock(self) -> Array:
        """A fixed even sample of rho, not folded."""
        rng = np.random.default_rng(0)
        points, weights = self.density.sample(2**15, rng)
        return self.inward(points[stratify(points, weights, 2**13, rng)])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        points = self.stock[rng.integers(len(self.stock), size=count)]
        return points + 0.01 * rng.standard_normal(points.shape)

    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        x = self.draw(len(nodes) * self.electrons, rng).reshape(len(nodes), self.electrons, 3)
        x[:, 0] = nodes
        return x

    def _controls(self, folded: Array) -> Array:
        """Smooth functions whose means a sample should get right: each centre's share, and low moments."""
        centres = self.inward(self.density.centres)[:64]
        near = (cdist(folded, centres, "sqeuclidean") + 0.01) ** -3
        same = cdist(*[self.symmetry.fold(centres)] * 2) < 1e-3
        shares = near @ np.unique(same, axis=1) / near.sum(1, keepdims=True)
        square = np.einsum("ij,ij->i", folded, folded)[:, None]
        first = folded @ self.symmetry.invariant_directions.T
        return np.concatenate([shares[:, 1:], first, square, np.sqrt(square + 0.1)], 1)

    @cached_property
    def _control_means(self) -> Array:
        points, weights = self.quadrature(1)
        return weights @ self._controls(self.symmetry.fold(points))

    def even_sample(self, count: int, rng: np.random.Generator, surplus: int = 4) -> Array:
        """Folded points of equal weight, spread evenly, each distributed as rho."""
        points, weights = self.density.sample(1 << (surplus * count - 1).bit_length(), rng)
        points = self.symmetry.fold(self.inward(points))
        weights = calibrate(weights, self._controls(points), self._control_means)
        return points[stratify(self.symmetry.chart(points), weights, count, rng)]

    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.even_sample(count, rng, 8), np.full(count, 1 / count)
