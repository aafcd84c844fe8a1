"""Quadrature rules: Gauss panels, directions, and Becke's grid over all space."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from sce_torch.arrays import Array, Indices, Mask
from sce_torch.kernels.cells import cell_shares
from sce_torch.threads import in_parts

Method = TypeVar("Method", bound=Callable[..., Any])
# The Lebedev rules whose weights are all positive, thinned out at the top.
_DEGREES = (5, 7, 9, 11, 15, 17, 19, 21, 23, 29, 31, 35, 41, 47, 53, 59, 65, 71, 77, 83, 89, 101, 113, 131)


@functools.cache
def _legendre(order: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(order)


def gauss_panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights, (panels, order), between consecutive edges."""
    t, w = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + t), half * w


def gauss_points(edges: Array, order: int) -> tuple[Array, Array]:
    """The points and weights of `gauss_panels` in one row."""
    points, weights = gauss_panels(edges, order)
    return points.ravel(), weights.ravel()


def batches(count: int, size: int) -> Iterator[slice]:
    """Consecutive parts of `count` points, to bound the memory of an evaluation."""
    return (slice(start, start + size) for start in range(0, count, size))


def cached_rule(build: Method) -> Method:
    """Keep a method's result for each argument. Unlike functools.cache, it lives and dies with the object."""

    @functools.wraps(build)
    def method(self: Any, *size: int, **named: int) -> Any:
        rules = vars(self).setdefault("_rules", {})
        key = (build.__qualname__, *size, *named.values())
        if key not in rules:
            rules[key] = build(self, *size, **named)
        return rules[key]

    return cast(Method, method)


@cache
def sphere(degree: float, turn: int = 0) -> tuple[Array, Array]:
    """Directions (K, 3) and positive weights, summing to 1, of a Lebedev rule; `turn` orients it."""
    directions, weights = lebedev_rule(next((d for d in _DEGREES if d >= degree), _DEGREES[-1]))
    rotation = Rotation.from_rotvec((turn + 1) * np.array([0.37, 0.61, 0.23]))  # off every usual axis
    return directions.T @ rotation.as_matrix(), weights / weights.sum()


def circle(count: int) -> tuple[Array, Array]:
    """Evenly spread directions (count, 2), off the axes, and their weights, which sum to 1."""
    angles = 2 * np.pi * (np.arange(count) + 0.37) / count
    return np.stack([np.cos(angles), np.sin(angles)], 1), np.full(count, 1 / count)


def angular_rule(dim: int, level: int) -> tuple[Array, Array]:
    """Directions (K, dim) and weights that sum to 1, about a round part of a density; level is 0, 1 or 2."""
    if dim == 2:
        directions, weights = circle((96, 151, 302)[level])
        return directions, weights / weights.sum()
    directions, weights = lebedev_rule((29, 41, 59)[level])
    return directions.T, weights / weights.sum()


def distinct(centres: Array) -> Mask:
    """Which centres (A,) do not lie on an earlier one."""
    return ~np.triu(cdist(centres, centres) < 1e-6, 1).any(0)


@dataclass(frozen=True)
class BeckeGrid:
    """A spherical grid on each nucleus, joined by Becke's fuzzy cells.

    Attributes:
        core_points: Radii for each factor e of r, everywhere.
        valence_points: So many more where the cells meet, since their boundaries cross the shells.
        far_apart: In bohr. A sharper boundary keeps an atom so distant off this one's sparse outer shells.
        sizes: Of the cells of H to He, Li to Ne and the rest: milder than Becke's radii.
        longest_bond: In bohr. An atom with no nearer neighbour is resolved as if it had one there.
        molecule_degree: Of the Lebedev rule on the shells that pass other nuclei.
        atom_degree: The same for a lone atom, whose shells meet no nucleus.
        tail_degree: Far outside, where rho is smooth again.
    """

    core_points: float = 3.0
    valence_points: float = 5.0
    far_apart: float = 7.0
    sizes: tuple[float, float, float] = (1.0, 1.3, 1.6)
    longest_bond: float = 3.0
    molecule_degree: int = 35
    atom_degree: int = 23
    tail_degree: int = 21

    def _radii(self, inner: float, outer: float, bend: float, fineness: float) -> tuple[Array, Array]:
        """The trapezoid rule in log r, with closer steps beyond `bend`, where the cells meet."""
        core = self.core_points * fineness
        valence = self.valence_points * fineness

        def index(r: Array) -> Array:
            return core * np.log(r) + valence * np.log1p(r / bend)

        table = np.geomspace(inner, outer, 256)
        ticks = np.arange(*index(table[[0, -1]]))
        r = np.interp(ticks, index(table), table)
        for _ in range(3):
            r = r - (index(r) - ticks) / (core / r + valence / (r + bend))
        return r, 4 * np.pi * r**2 / (core / r + valence / (r + bend))

    def cell_share(self, points: Array, owner: int, centres: Array, sizes: Array) -> Array:
        """The share (M,) of each point that belongs to the cell of the centre `owner`."""
        separation = cdist(centres, centres) + np.eye(len(centres))
        ratio = sizes[:, None] / sizes
        shift = np.clip((ratio.T - ratio) / 4, -0.5, 0.5)
        far = separation > self.far_apart
        return in_parts(lambda x: cell_shares(cdist(x, centres), owner, 1 / separation, shift, far), points)

    def rule(
        self, centres: Array, charges: Indices, inner: Array, outer: float, fineness: float, turn: int
    ) -> tuple[Array, Array]:
        """Points (K, 3) and volumes (K,), from `inner` (A,) of each centre to `outer` beyond them all."""
        kept = distinct(centres)
        centres = centres[kept]
        charges = charges[kept]
        inner = inner[kept]
        separation = cdist(centres, centres)
        nearest = np.where(separation > 0, separation, np.inf).min(1)
        sizes = np.select([charges <= 2, charges <= 10], self.sizes[:2], self.sizes[2])
        points = []
        volumes = []
        for atom, centre in enumerate(centres):
            bond = min(nearest[atom], self.longest_bond)
            last = max(separation[atom].max(), bond)
            radii, steps = self._radii(inner[atom], outer + separation[atom].max(), bond / 3, fineness)
            peak = self.molecule_degree if len(centres) > 1 else self.atom_degree
            # Near its nucleus a shell is almost uniform; it needs most where it passes the other nuclei.
            marks = [0.003 * bond, 0.03 * bond, 0.2 * bond, 0.5 * bond, 1.5 * last, 4 * last]
            at_marks = [5, 9, 15, peak, peak, self.tail_degree]
            degrees = fineness * np.interp(np.log(radii), np.log(marks), at_marks)
            rules = [sphere(round(degree), turn) for degree in degrees]
            own = centre + np.concatenate([r * directions for r, (directions, _) in zip(radii, rules)])
            volume = np.concatenate([step * weights for step, (_, weights) in zip(steps, rules)])
            points.append(own)
            volumes.append(volume * self.cell_share(own, atom, centres, sizes))
        return np.concatenate(points), np.concatenate(volumes)
