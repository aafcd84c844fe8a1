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
from sce_torch.interactions import Interaction, repulsion
from sce_torch.knots import graded, split_at_kinks, subdivided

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
            points, weights = self._rule(level)
            self._rules[level] = self.inward(points), weights
        return self._rules[level]

    def _rule(self, level: int) -> tuple[Array, Array]:
        return self.density.quadrature(level)

    @abstractmethod
    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """About `count` fresh nodes, and weights that sum to 1."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points (count, dim), distributed roughly as rho."""

    @abstractmethod
    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        """A random configuration for each node."""

    @abstractmethod
    def far_nodes(self, count: int, rng: np.random.Generator) -> Array:
        """Nodes where there is next to no density, out to where v is its tail."""


class ProfileProblem(Problem):
    """A spherical density or a line, where v is a function of one coordinate."""

    density: Profile

    def __init__(self, density: Profile, interaction: Interaction, frame: Frame | None = None) -> None:
        symmetry = Symmetry(np.eye(3)[None], spherical=True) if density.dim == 3 else no_symmetry(1)
        super().__init__(density, interaction, symmetry, frame)
        self._knots: dict[int, Array] = {}

    def coordinate(self, x: Array) -> Array:
        """The solver's coordinate for the density's."""
        return self.inward(self.density.place(x))[..., -1]

    def share(self, x: Array) -> Array:
        """The share of the density below each of the solver's coordinates."""
        return self.density.cdf(self.density.coordinate(self.outward(self.on_axis(x))))

    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        mass, mean, _, _ = self.density.panel_moments(self._panels(count, rng.uniform(-0.5, 0.5)))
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

    def comotion_radii(self, x: Array) -> Array:
        """The coordinates (M, N) of the co-motion configuration whose electron 0 is at each x."""
        u, n = self.share(x).clip(1e-9, 1 - 1e-9), self.electrons
        partners = self.density.partners(u)
        order = np.abs(partners - u[:, None]).argmin(1)[:, None] + np.arange(1, n)
        others = self.density.quantile(np.take_along_axis(partners, order % n, 1).clip(1e-9, 1 - 1e-9))
        return np.column_stack([x, self.coordinate(others)])

    def _line_force(self, x: Array) -> Array:
        offset = torch.from_numpy(x[:, None] - self.comotion_radii(x)[:, 1:])
        return (self.interaction.derivative(offset.abs().clamp_min(1e-9)) * offset.sign()).sum(1).numpy()

    def knots(self, count: int) -> Array:
        """About `count` knots where the density is, and more at v's kinks and in the gaps and tails."""
        if count not in self._knots:
            edges = self.coordinate(self.density.edges(count))
            if self.dim == 1 and self.electrons > 1:
                x = self.comotion_radii(self.coordinate(self.density.quantile((np.arange(64) + 0.5) / 64)))
                each = (
                    float(repulsion(self.interaction, torch.from_numpy(x[..., None])).mean()) / self.electrons
                )
                edges = split_at_kinks(edges, self._line_force, 50 * each / count**2)
            low = 0.0 if self.dim == 3 else 3 * edges[0] - 100
            self._knots[count] = graded(edges, low, 100 + 3 * edges[-1])
        return self._knots[count]

    def fine_knots(self, count: int, parts: int, shift: float = 0.0) -> Array:
        """`knots`, with each interval cut into parts."""
        return subdivided(
            np.append(0.0, self.knots(count)) if self.dim == 3 else self.knots(count), parts, shift
        )

    def _panels(self, count: int, shift: float = 0.0) -> Array:
        """Edges in the density's coordinate. On a line they follow the knots, so as to resolve the kinks."""
        if self.dim == 3 or count < 64:
            return self.density.edges(count, shift)
        edges, parts = self.density.edges(2), 4 * (1 + count // 2048)
        inner = self.outward(self.on_axis(self.fine_knots(3 * count // (4 * parts), parts, shift)))[:, 0]
        return np.concatenate([edges[:1], inner[(edges[0] < inner) & (inner < edges[-1])], edges[-1:]])

    def _rule(self, level: int) -> tuple[Array, Array]:
        x, weights = self.density.gauss_rule(self._panels(1024 * 3**level))
        return self.density.place(x), weights

    def far_nodes(self, count: int, rng: np.random.Generator) -> Array:
        """Nodes in the tails and gaps, spread as the knots are there."""
        edges = self.fine_knots(64, 4)
        mass = np.diff(self.share(edges))
        cells = np.flatnonzero(mass < 1e-4)
        place = (np.arange(count) + rng.random(count)) * len(cells) / count
        x = np.interp(cells[place.astype(int)] + place % 1, np.arange(len(edges)), edges)
        return self.on_axis(np.where(np.abs(x) > 50, x * np.abs(x / 50) ** 2, x))

    def on_axis(self, x: Array) -> Array:
        return x[:, None] * np.eye(self.dim)[-1]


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
        return points + 1e-3 * rng.standard_normal(points.shape)

    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        x = self.draw(len(nodes) * self.electrons, rng).reshape(len(nodes), self.electrons, 3)
        x[:, 0] = nodes
        return x

    def far_nodes(self, count: int, rng: np.random.Generator) -> Array:
        """Most lie beyond the edge; a few fall anywhere inside, and so into the hollows."""
        points = self.draw(count, rng)
        radius = np.linalg.norm(self.draw(4 * count, rng), axis=-1).reshape(count, 4).max(1)
        radius *= 1.2 * 500 ** (((np.arange(count) + rng.random(count)) / count) ** 2)
        radius[::8] = rng.random(len(radius[::8])) * 1.2
        points = points + 0.5 * rng.standard_normal(points.shape)
        return self.symmetry.fold(points * (radius / np.linalg.norm(points, axis=-1))[:, None])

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
