"""What every geometry offers: a density and an interaction, in the frame that the solver works in.

The frame is centred on the density and scaled to its mean radius, so that a shifted or scaled density
is the same problem. Energies in it are `hartree` times the user's. A configuration is an array
(..., N, dim) whose electron 0 is pinned at a node. Nodes lie in the symmetry's fundamental domain.
`electrons` is that N; for a fractional number it is rounded up, and `count` says more.

Every problem is one of two sorts, and code that must tell them apart asks `isinstance`: a `ProfileProblem`,
whose v depends on one coordinate, or a `SampledProblem`, whose nodes and plans are samples of rho.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.rules import cached_rule
from sce_torch.densities.symmetry import Symmetry, no_symmetry
from sce_torch.geometry.count import Count
from sce_torch.geometry.section import CrossSection, extent
from sce_torch.interactions import Interaction
from sce_torch.interactions.numerics import check_dimension, framed, pair_energy, traits

SAME_PLACE = 1e-3  # centres closer than this are one


class AuditSize(NamedTuple):
    nodes: int  # at the least; an audit has as many as the training, where that is more
    restarts: int  # of every node, at the least


@dataclass(frozen=True)
class Tuning:
    """The sizes that differ between the two sorts of problem. Each states its own, with the reasons.

    Attributes:
        tolerance: The default, on (upper - lower) / upper.
        first_nodes: Of the first cycle, at the least.
        nodes_per_unit: For each hidden unit or knot, so that the head cannot fit single nodes.
        most_nodes: That the training grows to.
        check: The audit after each cycle, which only steers the training.
        final: The audit that is reported.
        kept_minima: For each node of an audit.
        first_damping: Of the bundle at ten electrons or more, in units of the whitened head.
        negligible: Of the precision: the bundle ends its cycle once steps change less.
        growth: Of the hidden units or knots, from one cycle to the next.
        refit_steps: Of Adam on the hidden layers, between cycles.
        splined_final: It replaces `final` where the flow adds a spline.
    """

    tolerance: float
    first_nodes: int
    nodes_per_unit: int
    most_nodes: int
    check: AuditSize
    final: AuditSize
    kept_minima: int
    first_damping: float
    negligible: float
    growth: float
    refit_steps: int
    splined_final: AuditSize | None = None


class Frame(NamedTuple):
    origin: Array
    length: float  # in bohr
    hartree: float  # one hartree, in the frame's unit of energy


def directions(shape: tuple[int, ...], dim: int, rng: np.random.Generator) -> Array:
    """Random unit vectors (*shape, dim)."""
    x = rng.standard_normal((*shape, dim))
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


@dataclass(frozen=True)
class Shake:
    """Moves some electrons far enough to leave a shallow minimum.

    Attributes:
        reach: The range of a move, in distances to the nearest neighbour. A whole one would be a new start.
        chance: The range of the chance that an electron moves: from a few electrons to all.
        cluster: The range of the electrons in a cluster: up to the shells of an atom.
    """

    reach: tuple[float, float] = (0.15, 0.6)
    chance: tuple[float, float] = (0.3, 1.5)
    cluster: tuple[int, int] = (4, 13)

    def anywhere(self, x: Array, rng: np.random.Generator) -> Array:
        """Of configurations (M, N, dim)."""
        count, n, _ = x.shape
        square = np.square(x).sum(-1)
        apart = square[:, :, None] + square[:, None] - 2 * x @ x.mT + np.diag(np.full(n, np.inf))
        size = np.sqrt(np.abs(apart.min(-1))) * rng.uniform(*self.reach, (count, 1))
        size *= rng.random((count, n)) < rng.uniform(*self.chance, (count, 1))
        return x + size[..., None] * rng.standard_normal(x.shape)

    def locally(self, x: Array, rng: np.random.Generator) -> Array:
        """Only a cluster of neighbours: in a large molecule, the rest then keeps what it has found."""
        count, n, _ = x.shape
        distance = np.linalg.norm(x - x[np.arange(count), rng.integers(n, size=count), None], axis=-1)
        inside = distance.argsort(1).argsort(1) < rng.integers(*self.cluster, size=(count, 1))
        return np.where(inside[..., None], self.anywhere(x, rng), x)


class Problem(ABC):
    """A subclass for each geometry."""

    kind: ClassVar[str]  # its name in messages
    tuning: ClassVar[Tuning]

    def __init__(
        self,
        density: Density,
        interaction: Interaction,
        symmetry: Symmetry | None = None,
        frame: Frame | None = None,
    ) -> None:
        check_dimension(interaction, density.dim)
        self.density: Any = density
        self.count = Count(density.electrons)
        self.dim = density.dim
        self.device = torch.device("cpu")
        self.electrons = self.count.slots
        self.symmetry = symmetry or self._built_in_symmetry()
        if frame is None:
            points, weights = density.quadrature(0)
            length = float(weights @ np.linalg.norm(points - density.centroid, axis=-1))
            frame = Frame(density.centroid, length, self._hartree(interaction, length))
        self.origin, self.length, self.hartree = frame
        self.bare_interaction = interaction
        self.interaction = framed(interaction, self.length, self.hartree)

    # The frame

    @property
    def spacing(self) -> float:
        return self._neighbours(self.length)

    def _neighbours(self, length: float) -> float:
        """About the distance between neighbours, in a frame whose unit is `length`."""
        return 2.8 / self.electrons ** (1 / self.dim)

    def _hartree(self, interaction: Interaction, length: float) -> float:
        """The unit of energy in which neighbours repel as they would by Coulomb's law."""
        if traits(interaction).coulombic:
            return length
        distances = self._neighbours(length) * 0.5 ** np.arange(21)
        w = pair_energy(interaction, length * distances)
        steepest = 27.0  # of log w against log d: where w falls faster it has all but ended
        k = np.argmax(pair_energy(interaction, 1.01 * length * distances) > w * 1.01**-steepest)
        return 1 / float(distances[k] * w[k]) if w[k] else length

    @property
    def frame(self) -> Frame:
        return Frame(self.origin, self.length, self.hartree)

    def tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, dtype=torch.float64, device=self.device)

    def inward(self, points: Array) -> Array:
        """From the user's frame to the solver's."""
        return (points - self.origin) / self.length

    def outward(self, points: Array) -> Array:
        return self.origin + self.length * points

    def density_at(self, points: Array) -> Array:
        """rho, in the user's units, at points of the solver's frame."""
        return self.density(self.outward(points))

    @property
    def pairing(self) -> float:
        """1, unless nodes follow the few pairs of an N just above 1. It then falls with N - 1, as V does.

        A lone electron's level cancels its share of int v rho, and the errors of two different rules would
        swamp V. So below 1, that integral is taken on the nodes themselves.
        """
        return 1.0

    # Symmetry

    def _built_in_symmetry(self) -> Symmetry:
        return no_symmetry(self.dim)

    def find_symmetry(self) -> Symmetry:
        """All that the density has."""
        return self.symmetry

    def resembles(self, other: "Problem") -> bool:
        """Whether the potential of `other` can serve here unchanged, in its frame."""
        return type(other) is type(self)

    def orbits(self, points: Array) -> list[Array]:
        """The distinct orbits, each (n, dim), of some points under the symmetry."""
        orbits: list[Array] = []
        for point in points:
            if not any(cdist(point[None], orbit).min() < SAME_PLACE for orbit in orbits):
                orbits.append(self.symmetry.orbit(point, SAME_PLACE))
        return orbits

    def flat_modes(self, electrons: int) -> int:
        """The directions in which a strictly correlated configuration moves at no cost."""
        return self.dim

    @property
    def comotion_is_optimal(self) -> bool:
        """Whether Seidl's co-motion functions are the best plan."""
        return False

    # Integrals and nodes

    @cached_rule
    def quadrature(self, level: int) -> tuple[Array, Array]:
        """The density's rule, whose weights sum to 1. Level 1 is finer than level 0."""
        points, weights = self._rule(level)
        return self.inward(points), weights

    def _rule(self, level: int) -> tuple[Array, Array]:
        return self.density.quadrature(level)

    @abstractmethod
    def nodes(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """About `count` fresh nodes, and weights that sum to 1."""

    @abstractmethod
    def far_nodes(self, count: int, rng: np.random.Generator) -> Array:
        """Nodes where there is next to no density, out to where v is its tail."""

    @abstractmethod
    def node_set_sizes(self, count: int) -> list[int]:
        """The sizes of the node sets into which an audit of `count` nodes is split, to learn its error."""

    @abstractmethod
    def mean_and_error(self, means: Array) -> tuple[float, float]:
        """From the mean of a function over each of those sets."""

    # Starts

    @property
    def relax_work(self) -> float:
        """The nominal seconds of one core that relaxing a start takes: steps, times pairs and electrons."""
        n = self.electrons
        return min(3 * n + 30, 200) * n * (1.2 * n + 100) * 1e-9

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points (count, dim), distributed roughly as rho."""

    @abstractmethod
    def scatter(self, nodes: Array, rng: np.random.Generator) -> Array:
        """A random configuration for each node."""

    def rearranged(self, x: Array, rng: np.random.Generator) -> Array:
        """Relaxed configurations (M, N, dim), changed by the move that best finds other minima here."""
        return Shake().anywhere(x, rng)

    def varying_directions(self, count: int, rng: np.random.Generator) -> Array:
        """For each of `count` nodes, a unit vector along which v varies."""
        return directions((count,), self.dim, rng)

    # What a potential is built from

    @property
    def centres(self) -> Array:
        """(A, dim): the places around which v has most structure."""
        return np.zeros((1, self.dim))

    def extra_sites(self) -> list[Array]:
        """Orbits of further places, whose distances tell apart points that those to the centres do not."""
        return []

    def finest_scale(self, core: float, outer: float) -> float:
        """The least width of a charge on a centre, whose density reaches from `core` to `outer`."""
        return float(np.clip(core, 1e-3 * outer, outer / 4))

    def mean_field(self, points: Array) -> Array:
        """The Hartree potential at points (M, dim), up to a factor: the shape of the first guess of v."""
        return self.density.hartree_potential(self.outward(points))

    @abstractmethod
    def default_size(self) -> int:
        """The hidden units or knots that a potential starts with."""

    # What figures and exports ask. These are in the user's frame, in bohr and hartree.

    @abstractmethod
    def section(self, outside: float) -> CrossSection:
        """Where to draw, leaving out this share of the density at each end."""

    def reach(self, outside: float) -> Array:
        """Half the sides (dim,) of a box about the centroid, with this share of the density beyond each."""
        spans = [extent(self.density, self.density.centroid, axis, outside) for axis in np.eye(self.dim)]
        return np.abs(spans).max(1)

    def from_centroid(self, points: Array) -> Array:
        """One number (...) that places and orders points (..., dim): their distance from the centroid."""
        return np.linalg.norm(points - self.density.centroid, axis=-1)

    def exact_comotion(self, points: Array) -> Array | None:
        """The best configurations (M, N, dim), each with its point first, if they have a closed form."""
        return None
