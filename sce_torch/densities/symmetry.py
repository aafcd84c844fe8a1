"""A density's symmetry about its centroid: finding it, and folding points into a fundamental domain."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from sce_torch.arrays import Array
from sce_torch.densities.sampling import drawn_along
from sce_torch.densities.spatial import Spatial

_GENERIC = np.array([0.53, 0.31, 0.79])  # a direction that no operation leaves alone
SAME_PLACE = 1e-4  # of the density's size: geometries are often given to five digits


def _unit(x: Array) -> Array:
    return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-300)


def _mirror(points: Array, target: Array) -> Array:
    """Reflections (..., dim, dim) that take each point's direction to `target`."""
    normal = _unit(points) - target
    normal = np.where(np.abs(normal).max(-1, keepdims=True) < 1e-9, 0.0, _unit(normal))
    return np.eye(len(target)) - 2 * normal[..., :, None] * normal[..., None, :]


@dataclass(frozen=True)
class Symmetry:
    """Finitely many operations, combined with all that fix `axis`, or with all of O(dim) if `spherical`."""

    operations: Array  # (G, dim, dim), the identity first
    axis: Array | None = None
    spherical: bool = False
    defect: float = 0.0  # the share of the density that breaks it

    @property
    def _pole(self) -> Array:
        """The last axis, on which a round density's nodes lie."""
        return np.eye(self.operations.shape[-1])[-1]

    @cached_property
    def _across(self) -> Array:
        assert self.axis is not None
        return _unit(np.cross(self.axis, np.eye(3)[np.abs(self.axis).argmin()]))

    @cached_property
    def invariant_directions(self) -> Array:
        """An orthonormal basis (n, dim) of the vectors that every operation leaves alone."""
        projector = self.operations.mean(0)
        if self.axis is not None:
            projector = projector @ np.outer(self.axis, self.axis)
        levels, vectors = np.linalg.eigh(projector * (not self.spherical))
        return vectors.T[levels > 0.5]

    def equals(self, other: "Symmetry") -> bool:
        if (self.axis is None) != (other.axis is None) or len(self.operations) != len(other.operations):
            return False
        aligned = self.axis is None or other.axis is None or abs(self.axis @ other.axis) > 1 - 1e-12
        apart = cdist(*(s.operations.reshape(len(s.operations), -1) for s in (self, other)))
        return bool(aligned and apart.min(1).max() < 1e-6)

    def frames(self, points: Array) -> Array:
        """For each point (..., dim), the operation (..., dim, dim) that folds it."""
        if self.spherical:
            return _mirror(points, self._pole)
        key = _GENERIC[: points.shape[-1]] if self.axis is None else self.axis
        frames = self.operations[(points @ (key @ self.operations).T).argmax(-1)]
        if self.axis is None:
            return frames
        return frames @ _mirror(points - (points @ self.axis)[..., None] * self.axis, self._across)

    def fold(self, points: Array) -> Array:
        """The image of each point in the fundamental domain."""
        if self.spherical:
            return np.linalg.norm(points, axis=-1, keepdims=True) * self._pole
        if self.axis is not None:
            height = (points @ self.axis)[..., None]
            ring = np.linalg.norm(points - height * self.axis, axis=-1, keepdims=True)
            return (np.abs(height) if len(self.operations) > 1 else height) * self.axis + ring * self._across
        if len(self.operations) == 1:
            return points
        return np.einsum("...ij,...j->...i", self.frames(points), points)

    def chart(self, folded: Array) -> Array:
        """Folded points in as few coordinates as the fundamental domain has."""
        if self.spherical:
            return folded[..., -1:]
        return folded if self.axis is None else folded @ np.stack([self.axis, self._across], 1)

    def chart_directions(self) -> tuple[Array, Array, Array]:
        """What a smooth fold is made from: `key` (dim,), `turning` (dim, dim) and `across` (dim,).

        Of a point's images under the finite operations, the folded one lies farthest along `key`.
        `turning` projects on the directions that a continuous symmetry mixes, and `across` stands for them.
        """
        dim = self.operations.shape[-1]
        if self.spherical:
            return np.zeros(dim), np.eye(dim), self._pole
        if self.axis is not None:
            return self.axis, np.eye(3) - np.outer(self.axis, self.axis), self._across
        return _GENERIC[:dim], np.zeros((dim, dim)), np.zeros(dim)

    def unfold(self, x: Array, rng: np.random.Generator) -> Array:
        """Images (G', K, N, dim) of configurations, whose mean density has the symmetry.

        Spherical configurations stay as they are: each stands for all its rotations.
        """
        if self.axis is None:
            return x @ self.operations.mT[:, None]
        x = x @ Rotation.from_rotvec(2 * np.pi * rng.random((len(x), 1)) * self.axis).as_matrix()
        images = 6  # turns about an axis, which average all harmonics below the sixth exactly
        turns = Rotation.from_rotvec(2 * np.pi * np.arange(images)[:, None] / images * self.axis)
        return x @ (self.operations[:, None] @ turns.as_matrix()).reshape(-1, 1, 3, 3).mT

    def random_operations(self, count: int, rng: np.random.Generator) -> Array:
        """(count, dim, dim), distributed evenly over the whole group."""
        dim = self.operations.shape[-1]
        if self.spherical:
            q, r = np.linalg.qr(rng.standard_normal((count, dim, dim)))
            return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]
        operations = self.operations[rng.integers(len(self.operations), size=count)]
        if self.axis is None:
            return operations
        turns = Rotation.from_rotvec(2 * np.pi * rng.random((count, 1)) * self.axis).as_matrix()
        mirror = np.eye(3) - 2 * np.outer(self._across, self._across)
        return operations @ np.where(rng.random((count, 1, 1)) < 0.5, turns, turns @ mirror)

    def orbit(self, point: Array, tolerance: float) -> Array:
        """The distinct images (n, dim) of a point under the finite operations."""
        images = self.operations @ point
        return images[~np.tril(cdist(images, images) < tolerance, -1).any(1)]


def no_symmetry(dim: int) -> Symmetry:
    return Symmetry(np.eye(dim)[None])


def principal_axes(density: Spatial) -> Array:
    """The eigenvectors of the second-moment tensor, as rows."""
    points, weights = density.quadrature(0)
    points = points - density.centroid
    return np.linalg.eigh(points.T @ (weights[:, None] * points))[1].T


def _triad(first: Array, second: Array) -> Array:
    normal = _unit(np.cross(first, second))
    return np.stack([_unit(first), np.cross(normal, _unit(first)), normal])


def _permuting(centres: Array, tolerance: float) -> list[Array]:
    """The orthogonal maps that permute centres which do not lie on one line."""
    radius = np.linalg.norm(centres, axis=1)
    a = radius.argmax()
    b = np.linalg.norm(np.cross(centres[a], centres), axis=1).argmax()
    apart = cdist(centres, centres)
    source = _triad(centres[a], centres[b])
    found = []
    alike = np.outer(abs(radius - radius[a]) < tolerance, abs(radius - radius[b]) < tolerance)
    pairs = np.argwhere(alike & (abs(apart - apart[a, b]) < tolerance))
    for (i, j), hand in itertools.product(pairs, (1, -1)):
        operation = _triad(centres[i], centres[j]).T @ np.diag([1, 1, hand]) @ source
        if cdist(centres @ operation.T, centres).min(1).max() < tolerance:
            found.append(operation)
    return found


def _is_group(operations: Array) -> bool:
    products = (operations[:, None] @ operations).reshape(-1, operations[0].size)
    return bool(cdist(products, operations.reshape(len(operations), -1)).min(1).max() < SAME_PLACE)


class Probe:
    """Measures how far a density is from symmetric. A broken symmetry shows at most points: few suffice."""

    def __init__(self, density: Spatial, samples: int = 1024, nodes: int = 2048) -> None:
        rng = np.random.default_rng(0)
        rule, mass = density.quadrature(0)
        # The quadrature has points on every centre, also on one that is too light for a sample to meet.
        chance = np.sqrt(np.abs(mass))
        typical = drawn_along(np.arange(len(rule)), np.abs(mass), samples, rng)
        some = drawn_along(np.arange(len(rule)), chance, nodes, rng)
        points = rule[np.append(typical, some)]
        self.weights = np.append(np.full(samples, 1 / samples), chance[some] / chance[some].sum()) / 2
        self.density = density
        self.points = points - density.centroid
        self.rho = density(points)

    def defect(self, images: Array) -> float:
        """The share of the density that differs between the probe's points and their images."""
        rho = self.density(images + self.density.centroid)
        return float(self.weights @ (abs(rho - self.rho) / (rho + self.rho + 1e-300)))


def find_symmetry(density: Spatial, allowed: float = 1e-5) -> Symmetry:
    """The largest symmetry suggested by the centres or principal axes that the density really has.

    An operation may fail to map the share `allowed` of the density onto itself: less than the usual bracket.
    """
    probe = Probe(density)
    axes = principal_axes(density)
    dim = density.dim
    centres = density.centres - density.centroid
    tolerance = SAME_PLACE * np.sqrt(density.second_moment)
    _, spread, directions = np.linalg.svd(centres)
    candidates = [axes.T @ np.diag(signs) @ axes for signs in itertools.product((1, -1), repeat=dim)]
    if (spread > tolerance).sum() > 1:
        found = _permuting(np.pad(centres, [(0, 0), (0, 3 - dim)]), tolerance)
        candidates = [op[:dim, :dim] for op in found if dim == 3 or op[2, 2] > 0]
    elif dim == 3:
        for axis in directions[:1] if spread[0] > tolerance else axes:
            flip = np.eye(3) - 2 * np.outer(axis, axis)
            for operations in np.stack([np.eye(3), flip]), np.eye(3)[None]:
                defect = probe.defect(Symmetry(operations, axis).fold(probe.points))
                if defect < allowed:
                    return Symmetry(operations, axis, defect=defect)
    candidates = [op for op in candidates if cdist(centres @ op.T, centres).min(1).max() < tolerance]
    others = [op for op in candidates if np.abs(op - np.eye(dim)).max() > 1e-3]
    held = [(op, defect) for op in others if (defect := probe.defect(probe.points @ op.T)) < allowed]
    operations = np.stack([np.eye(dim), *(op for op, _ in held)])
    if not _is_group(operations):
        return no_symmetry(dim)
    return Symmetry(operations, defect=max((defect for _, defect in held), default=0.0))
