"""Electrons in any density in 3D or in a plane. Nodes are a stratified random sample."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from sce_torch.arrays import Array, Indices
from sce_torch.densities.sampling import calibrate, stratify
from sce_torch.densities.spatial import Spatial
from sce_torch.densities.symmetry import Symmetry, find_symmetry, principal_axes
from sce_torch.geometry.base import SAME_PLACE, AuditSize, Problem, Shake, Tuning
from sce_torch.geometry.section import CrossSection, through_centres


@dataclass(frozen=True)
class Sampling:
    """How nodes and starts are drawn from rho.

    Attributes:
        replicates: Independent node sets of an audit. Fewer would leave their scatter, the error, uncertain.
        surplus: Weighted points for each node, so that uneven weights add little noise.
        controls: The most centres whose shares a sample gets right. More would make that slow.
        fine_below: Points of the coarse rule. From there the fine one takes too long for a small budget,
            and the coarse one gives the means that a sample must get right, to some 1e-6.
        stock: Points that starts are drawn from: dozens for each of 200 electrons.
        jitter: It keeps two draws of one point apart.
        edge: Far nodes begin this far beyond the density's edge,
        farthest: and reach this many times as far, where v is its tail.
    """

    replicates: int = 8
    surplus: int = 8
    controls: int = 64
    fine_below: int = 300_000
    stock: int = 2**13
    jitter: float = 1e-3
    edge: float = 1.2
    farthest: float = 500.0


class SampledProblem(Problem):
    density: Spatial
    sampling = Sampling()
    tuning = Tuning(
        tolerance=1e-3,
        first_nodes=768,
        nodes_per_unit=6,
        most_nodes=2**15,
        check=AuditSize(512, 2),
        final=AuditSize(4096, 16),
        splined_final=AuditSize(768, 32),  # its slack varies less, and its wells are narrower
        kept_minima=1,
        first_damping=2.0,  # a long first step opens many new minima, and is rejected
        growth=1.7,  # the best bound rises slowly with the units
        refit_steps=50,
        negligible=0.025,
    )

    def find_symmetry(self) -> Symmetry:
        return find_symmetry(self.density)

    def resembles(self, other: Problem) -> bool:
        """The network's inputs are tied to the centres and the symmetry."""
        if not (super().resembles(other) and self.symmetry.equals(other.symmetry)):
            return False
        mine = self.density.centres
        theirs = other.density.centres
        return mine.shape == theirs.shape and bool(np.allclose(mine, theirs))

    # Nodes

    def _controls(self, folded: Array) -> Array:
        """Smooth functions whose means a sample should get right: each centre's share, and low moments."""
        centres = self.centres[: self.sampling.controls]
        near = (cdist(folded, centres, "sqeuclidean") + 0.01) ** -3
        same = cdist(*[self.symmetry.fold(centres)] * 2) < SAME_PLACE
        shares = near @ np.unique(same, axis=1) / near.sum(1, keepdims=True)
        square = np.einsum("ij,ij->i", folded, folded)[:, None]
        first = folded @ self.symmetry.invariant_directions.T
        return np.concatenate([shares[:, 1:], first, square, np.sqrt(square + 0.1)], 1)

    @cached_property
    def _control_means(self) -> Array:
        points, weights = self.quadrature(0)
        if len(points) < self.sampling.fine_below:
            points, weights = self.quadrature(1)
        return weights @ self._controls(self.symmetry.fold(points))

    def weighted_sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Folded points of a quasi-random importance sample, and weights that sum to 1."""
        points, weights = self.density.sample(count, rng)
        points = self.symmetry.fold(self.inward(points))
        return points, calibrate(weights, self._controls(points), self._control_means)

    def even_sample(self, count: int, rng: np.random.Generator, surplus: int = 4) -> Array:
        """Folded points of equal weight, spread evenly, each distributed as rho."""
        points, weights = self.weighted_sample(1 << (surplus * count - 1).bit_length(), rng)
        return points[stratify(self.symmetry.chart(points), weights, count, rng)]

    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.even_sample(count, rng, self.sampling.surplus), np.full(count, 1 / count)

    def far_nodes(self, count: int, rng: np.random.Generator) -> Array:
        """Most lie beyond the edge; one in eight falls anywhere inside, and so into the hollows."""
        points = self.draw(count, rng)
        radius = np.linalg.norm(self.draw(4 * count, rng), axis=-1).reshape(count, 4).max(1)
        radius *= self.sampling.edge * self.sampling.farthest ** (
            ((np.arange(count) + rng.random(count)) / count) ** 2
        )
        radius[::8] = rng.random(len(radius[::8])) * self.sampling.edge
        points = points + 0.5 * rng.standard_normal(points.shape)
        return self.symmetry.fold(points * (radius / np.linalg.norm(points, axis=-1))[:, None])

    def node_set_sizes(self, count: int) -> list[int]:
        return [count // self.sampling.replicates] * self.sampling.replicates

    def mean_and_error(self, means: Array) -> tuple[float, float]:
        return float(means.mean()), float(means.std(ddof=1) / math.sqrt(len(means)))

    # Starts

    @cached_property
    def stock(self) -> Array:
        """A fixed even sample of rho, not folded."""
        rng = np.random.default_rng(0)
        points, weights = self.density.sample(4 * self.sampling.stock, rng)
        return self.inward(points[stratify(points, weights, self.sampling.stock, rng)])

    def ball_radii(self, electrons: float) -> Array:
        """For some points of rho, the radius of a ball that holds so many electrons, fewer than two."""
        inside = int(len(self.stock) * electrons / max(self.electrons, 2))
        return np.partition(cdist(self.stock[::32], self.stock), inside, axis=1)[:, inside]

    @cached_property
    def hole_radii(self) -> Array:
        """For some points of rho, the radius of a ball that holds one electron.

        It is scaled from the ball that holds half of one, which stays within a distant fragment.
        """
        return 2 ** (1 / self.dim) * self.ball_radii(0.5)

    @cached_property
    def hole_energies(self) -> Array:
        """d |w'(d)| across each of those holes: the scale of the energies that order the electrons."""
        radii = torch.from_numpy(self.hole_radii)
        return (-radii * self.interaction.derivative(radii)).numpy()

    @cached_property
    def hole_energy(self) -> float:
        """Their median, which is that of the valence; w may end within most holes, so it has a floor."""
        mean = max(float(self.hole_energies.mean()), 1e-12)
        return max(float(np.median(self.hole_energies)), 1e-3 * mean)

    @cached_property
    def _densities(self) -> Array:
        return self.density_at(self.quadrature(0)[0])

    def density_quantiles(self, shares: Any) -> Array:
        """The values of rho, in the user's units, below which these shares of the electrons lie."""
        return np.quantile(
            self._densities, shares, weights=np.abs(self.quadrature(0)[1]), method="inverted_cdf"
        )

    @cached_property
    def _fragments(self) -> Indices:
        """A label for each centre. Two differ if the vacuum parts them and all that is linked with them."""
        distance = cdist(self.stock, self.centres)
        radii = np.zeros(len(self.centres))
        np.maximum.at(radii, distance.argmin(1), distance.min(1))
        return connected_components(cdist(self.centres, self.centres) < radii + radii[:, None])[1]

    @property
    def fragment_count(self) -> int:
        return int(self._fragments.max()) + 1

    def fragment_of(self, points: Array) -> Indices:
        """The labels (M,) of the distant fragments that points (M, dim) belong to."""
        if not self._fragments.any():
            return np.zeros(len(points), int)
        return self._fragments[cdist(points, self.centres, "sqeuclidean").argmin(1)]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        points = self.stock[rng.integers(len(self.stock), size=count)]
        return points + self.sampling.jitter * rng.standard_normal(points.shape)

    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        x = self.draw(len(nodes) * self.electrons, rng).reshape(len(nodes), self.electrons, self.dim)
        x[:, 0] = nodes
        return x

    def rearranged(self, x: Array, rng: np.random.Generator) -> Array:
        return Shake().locally(x, rng)

    # What a potential is built from

    @property
    def centres(self) -> Array:
        return self.inward(self.density.centres)

    def extra_sites(self) -> list[Array]:
        """At the centroid, beyond the ends of each axis, and opposite the centres of a ring."""
        centres = self.centres
        axis = self.symmetry.axis
        largest = max(map(len, self.orbits(centres)))
        axes = principal_axes(self.density) if axis is None else axis[None]
        reach = 1 + np.abs(centres @ axes.T).max(0)[:, None]
        points = [np.zeros((1, self.dim)), reach * axes, -reach * axes] + [-centres] * (largest > 2)
        return [orbit for orbit in self.orbits(np.concatenate(points)) if len(orbit) <= max(2, largest)]

    def default_size(self) -> int:
        """More for more electrons, and for more centres that differ."""
        return min(16 * (3 + len(self.orbits(self.centres)) + self.electrons // 8), 256)

    # Figures and exports

    def section(self, outside: float) -> CrossSection:
        return through_centres(self.density, principal_axes(self.density), outside)


class PlaneProblem(SampledProblem):
    kind = "plane"


class SpaceProblem(SampledProblem):
    kind = "space"
