"""Very many weighted points, each smeared by a Gaussian of one width, in space or in a plane."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from sce_torch.arrays import Array
from sce_torch.densities.base import Local
from sce_torch.densities.bells import Bells, Regridding
from sce_torch.densities.convolution import Field, Kernel
from sce_torch.densities.gaussian_sums import coulomb_between, mean_repulsions
from sce_torch.densities.rules import cached_rule
from sce_torch.densities.sampling import Mixture, calibrate, drawn_along
from sce_torch.densities.spatial import Planar, Spatial
from sce_torch.kernels.clouds import Curve, curve_squares, sums_up_to
from sce_torch.kernels.forms import in_space
from sce_torch.threads import in_parts

Repulsion = Callable[[Array, float], Array]  # of two Gaussians, by their distance and joint width


class Cloud(Spatial):
    """A sum of Gaussians of one width, as `points` makes it. Its `centres` are those of a few clusters.

    Attributes:
        mixture: The `centres` (G, dim) and `widths` (G,) in bohr, and the `shares` (G,) of the electrons,
            in an order that keeps neighbours together.
    """

    kind = "cloud"
    _clusters = 8  # as many as a small molecule has atoms
    _rule_sizes = 2**17, 2**20  # the finer gives int v rho to about 1e-5

    def __init__(self, points: Array, width: float, charges: Array, electrons: float) -> None:
        """The points must be in the order of a k-d tree."""
        self.electrons = electrons
        self.electrons_found = float(charges.sum())
        self._charges = charges
        self._width = width
        self.mixture = Mixture(points, np.full(len(points), width), charges / charges.sum())
        rng = np.random.default_rng(0)
        some = points[drawn_along(np.arange(len(points)), charges, 4096, rng)]
        count = min(self._clusters, len(np.unique(some, axis=0)))
        with warnings.catch_warnings(action="ignore"):  # of a cluster that stays empty
            self.centres = kmeans2(some, count, minit="++", rng=rng)[0]

    @cached_property
    def _bells(self) -> list[Bells]:
        return Regridding().bells(self.mixture.centres - self.centroid, self._width, self.mixture.shares)

    def _with_gradient(self, points: Array) -> Array:
        return self.electrons * np.sum([bells(points - self.centroid) for bells in self._bells], 0)

    def __call__(self, points: Array) -> Array:
        return self._with_gradient(points)[:, 0]

    def _local(self, points: Array) -> Local:
        found = self._with_gradient(points)
        return Local(found[:, 0], np.square(found[:, 1:]).sum(1)).with_one_orbital(self.electrons)

    @cached_property
    def centroid(self) -> Array:
        return self.mixture.shares @ self.mixture.centres

    @cached_property
    def second_moment(self) -> float:
        squares = np.square(self.mixture.centres - self.centroid).sum(1)
        return float(self.mixture.shares @ squares) + self.dim * self._width**2

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """See `Spatial.sample`. The points follow rho exactly, so their weights are equal."""
        return self.mixture.sample(count, rng), np.full(count, 1 / count)

    @cached_rule
    def quadrature(self, level: int) -> tuple[Array, Array]:
        """See `Density.quadrature`: a quasi-random sample, tilted to the exact low moments."""
        points, weights = self.sample(self._rule_sizes[min(level, 1)], np.random.default_rng(level))

        def powers(x: Array) -> Array:
            first, second = np.triu_indices(self.dim)
            x = (x - self.centroid) / math.sqrt(self.second_moment)
            return np.column_stack([x, x[:, first] * x[:, second]])

        smear = powers(self.centroid + self._width * np.eye(self.dim)).sum(0)
        smear[: self.dim] = 0
        return points, calibrate(
            weights, powers(points), self.mixture.shares @ powers(self.mixture.centres) + smear
        )

    def _sums(self, repulsion: Repulsion, width: float, points: Array, ends: Any) -> Array:
        """At each point, over the first so many Gaussians."""
        sites = np.ascontiguousarray(np.column_stack([in_space(self.mixture.centres), self.mixture.shares]).T)
        farthest = sum(cdist(x, self.centroid[None]).max(initial=0) for x in (points, self.mixture.centres))
        squares, first = curve_squares(width**2, farthest + width)
        knots = width * np.sinh(np.arange(0, math.asinh(math.sqrt(squares[-1]) / width) + 0.05, 0.01))
        smooth = CubicSpline(knots, repulsion(knots, width), bc_type=("clamped", "not-a-knot"))
        curve = Curve(smooth(np.sqrt(squares)), first, width**2)
        points = np.ascontiguousarray(in_space(np.asarray(points, float)))
        return in_parts(lambda x, counts: sums_up_to(curve, x, sites, counts), points, ends, rows=256)

    def _potential(self, repulsion: Repulsion, points: Array) -> Array:
        ends = np.full(len(points), len(self._charges))
        return self.electrons * self._sums(repulsion, self._width, points, ends)

    def _energy(self, repulsion: Repulsion) -> float:
        """Pair by pair."""
        shares = self.mixture.shares
        width = math.sqrt(2) * self._width
        pairs = shares @ self._sums(repulsion, width, self.mixture.centres, np.arange(len(shares)))
        return self.electrons**2 * float(pairs + 0.5 * shares @ shares * repulsion(np.zeros(1), width)[0])

    def _repulsion(self, kernel: Kernel) -> Repulsion:
        return lambda d, width: mean_repulsions(d, np.full(len(d), width), kernel, self.dim)

    @cached_property
    def _self_repulsion(self) -> float:
        return self._energy(partial(coulomb_between, dim=self.dim))

    def hartree_potential(self, points: Array) -> Array:
        return self._potential(partial(coulomb_between, dim=self.dim), points)

    def hartree_energy(self) -> float:
        return self._self_repulsion

    def _convolved(self, kernel: Kernel) -> Field:
        return partial(self._potential, self._repulsion(kernel))

    def _mean_hartree(self, kernel: Kernel) -> float:
        return self._energy(self._repulsion(kernel))

    def state(self) -> dict[str, Any]:
        arrays = {"points": self.mixture.centres, "charges": self._charges}
        return arrays | {"width": self._width, "electrons": self.electrons}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(state["points"], state["width"], state["charges"], state["electrons"])


class PlaneCloud(Cloud, Planar):
    """The same in a plane."""

    kind = "plane_cloud"
