"""Quadrature rules: Gauss panels, directions, and Becke's grid over all space."""

import functools
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from sce_torch.arrays import Array, Indices
from sce_torch.kernels.cells import cell_shares
from sce_torch.threads import in_parts

Method = TypeVar("Method", bound=Callable[..., Any])
_DEGREES = (5, 7, 9, 11, 15, 17, 19, 21, 23, 29, 31, 35, 41, 47, 53, 59, 65, 71, 77, 83, 89, 101, 113, 131)
# radii per e-fold: everywhere, and more where the cells meet
CORE_POINTS = 3.0
VALENCE_POINTS = 5.0
FAR_APART = 7  # bohr; a sharper boundary keeps an atom so distant off this one's sparse outer shells
SIZES = 1.0, 1.3, 1.6  # of the cells of H to He, Li to Ne and the rest: milder than Becke's radii
LONGEST_BOND = 3.0  # bohr; an atom with no nearer neighbour is resolved as if it had one there
# Near its nucleus a shell is almost uniform; it needs most where it passes the other nuclei.
INNER_DEGREES = {0.003: 5, 0.03: 9, 0.2: 15}  # the radius over the bond length: the Lebedev degree
MOLECULE_DEGREE = 35
ATOM_DEGREE = 23
TAIL_DEGREE = 21


@functools.cache
def _legendre(order: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(order)


def gauss_panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights, (panels, order), between consecutive edges."""
    (t, w) = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + t), half * w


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


def _radii(inner: float, outer: float, bend: float, fineness: float) -> tuple[Array, Array]:
    """The trapezoid rule in log r, with closer steps beyond `bend`, where the cells meet."""
    core = CORE_POINTS * fineness
    valence = VALENCE_POINTS * fineness

    def index(r: Array) -> Array:
        return core * np.log(r) + valence * np.log1p(r / bend)

    table = np.geomspace(inner, outer, 256)
    ticks = np.arange(*index(table[[0, -1]]))
    r = np.interp(ticks, index(table), table)
    for _ in range(3):
        r = r - (index(r) - ticks) / (core / r + valence / (r + bend))
    return r, 4 * np.pi * r**2 / (core / r + valence / (r + bend))


def cell_share(points: Array, owner: int, centres: Array, sizes: Array) -> Array:
    separation = cdist(centres, centres) + np.eye(len(centres))
    ratio = sizes[:, None] / sizes
    shift = np.clip((ratio.T - ratio) / 4, -0.5, 0.5)
    far = separation > FAR_APART
    return in_parts(lambda part: cell_shares(cdist(part, centres), owner, 1 / separation, shift, far), points)


def becke_grid(
    centres: Array, charges: Indices, inner: Array, outer: float, fineness: float, turn: int
) -> tuple[Array, Array]:
    """Points (K, 3) and volumes (K,), from `inner` (A,) of each centre to `outer` beyond them all."""
    distinct = ~np.triu(cdist(centres, centres) < 1e-6, 1).any(0)
    centres = centres[distinct]
    charges = charges[distinct]
    inner = inner[distinct]
    separation = cdist(centres, centres)
    nearest = np.where(separation > 0, separation, np.inf).min(1)
    sizes = np.select([charges <= 2, charges <= 10], SIZES[:2], SIZES[2])
    points = []
    volumes = []
    for atom, centre in enumerate(centres):
        bond = min(nearest[atom], LONGEST_BOND)
        last = max(separation[atom].max(), bond)
        radii, steps = _radii(inner[atom], outer + separation[atom].max(), bond / 3, fineness)
        marks = np.log([*(share * bond for share in INNER_DEGREES), 0.5 * bond, 1.5 * last, 4 * last])
        peak = MOLECULE_DEGREE if len(centres) > 1 else ATOM_DEGREE
        degrees = (
            np.interp(np.log(radii), marks, [*INNER_DEGREES.values(), peak, peak, TAIL_DEGREE]) * fineness
        )
        rules = [sphere(round(degree), turn) for degree in degrees]
        own = centre + np.concatenate([r * directions for r, (directions, _) in zip(radii, rules)])
        volume = np.concatenate([step * weights for step, (_, weights) in zip(steps, rules)])
        points.append(own)
        volumes.append(volume * cell_share(own, atom, centres, sizes))
    return np.concatenate(points), np.concatenate(volumes)
