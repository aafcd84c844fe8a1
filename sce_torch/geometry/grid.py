"""A tensor grid of cubic B-splines in a plane or in 3D. Its knots crowd where the density is dense.

The grid covers one side of each mirror, and a half-plane about an axis. Its splines are even at a mirror,
and vanish at the outer ends with two derivatives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations
from typing import Self

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from sce_torch.arrays import Array
from sce_torch.densities.symmetry import Symmetry
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.kernels.forms import Spline, cubic_pieces, in_space, spline_form
from sce_torch.threads import thread_map


def mirror_axes(symmetry: Symmetry, rounding: float = 1e-7) -> tuple[Array, list[bool]]:
    """Orthonormal rows, as many of them normal to a mirror as can be, and which those are."""
    if symmetry.axis is not None:
        across = symmetry.chart_directions()[2]
        axes = np.stack([across, np.cross(symmetry.axis, across), symmetry.axis])
        return axes, [True, False, len(symmetry.operations) > 1]
    dim = symmetry.operations.shape[-1]
    mirrors = [
        op for op in symmetry.operations if abs(np.trace(op) + 2 - dim) < rounding and np.linalg.det(op) < 0
    ]
    normals = [np.linalg.eigh(op + op.T)[1][:, 0] for op in mirrors]
    for count in 3, 2, 1:
        for chosen in map(np.array, combinations(normals, count)):
            if np.abs(chosen @ chosen.T - np.eye(count)).max() < rounding:
                axes = block_diag(np.linalg.qr(chosen.T, "complete")[0].T, np.eye(3 - dim))
                return axes, [k < count for k in range(3)]
    return np.eye(3), [False] * 3


def _frames(symmetry: Symmetry, axes: Array, mirrored: Sequence[bool]) -> Array:
    """The axes, and their images that the mirrors do not give. A mean over these has all the symmetry."""
    frames = [axes]
    dim = symmetry.operations.shape[-1]
    for operation in symmetry.operations[1:] if symmetry.axis is None else ():
        image = axes @ block_diag(operation, np.eye(3 - dim))
        turns = image @ np.stack(frames).mT
        turns = np.where(np.diag(mirrored), np.abs(turns), turns)
        if np.abs(turns - np.eye(3)).max((1, 2)).min() > 1e-3:
            frames.append(image)
    return np.stack(frames)


@dataclass(frozen=True)
class Axis:
    """Ascending knots, which begin at 0 if that is a mirror. With only two, nothing varies along the axis."""

    knots: Array

    @classmethod
    def constant(cls) -> "Axis":
        return cls(np.array([-1.0, 1.0]))

    @property
    def flat(self) -> bool:
        return len(self.knots) == 2

    @property
    def mirrored(self) -> bool:
        return bool(self.knots[0] == 0)

    @cached_property
    def padded(self) -> Array:
        """With the three knots beyond each end that the B-splines need."""
        padded = np.pad(self.knots, 3, "edge")
        if self.mirrored:
            padded[:3] = -self.knots[3:0:-1]
        return padded

    @cached_property
    def pieces(self) -> Array:
        """See `cubic_pieces`."""
        return cubic_pieces(self.padded)

    @property
    def free(self) -> slice:
        """The coefficients that can be chosen."""
        return slice(0, 1) if self.flat else slice(1 if self.mirrored else 3, -3)

    @property
    def copies(self) -> list[tuple[int, int]]:
        """Each coefficient that repeats a free one, and that one. All others are 0."""
        return [(1, 0), (2, 0), (3, 0)] if self.flat else [(0, 2)] * self.mirrored

    @cached_property
    def ties(self) -> Array:
        """(all, free): every coefficient from the free ones."""
        ties = np.eye(len(self.knots) + 2)
        for copy, original in self.copies:
            ties[copy] = ties[original]
        return ties[:, self.free]

    @cached_property
    def peaks(self) -> Array:
        """About where each free B-spline is largest: interpolating there is stable."""
        means = (self.padded[1:-3] + self.padded[2:-2] + self.padded[3:-1]) / 3
        return np.zeros(1) if self.flat else means[self.free]

    @cached_property
    def widths(self) -> Array:
        """The mean width of the cells on each free B-spline's steeper side."""
        spans = (self.padded[3:] - self.padded[:-3]) / 3
        return np.full(1, np.inf) if self.flat else np.minimum(spans[1:], spans[:-1])[self.free]

    def interpolation(self) -> Array:
        """The map from values at the `peaks` to the free coefficients."""
        return np.asarray(np.linalg.inv(self.basis(self.peaks)), float)

    def basis(self, x: Array) -> Array:
        """The free B-splines (M, free) at coordinates (M,)."""
        return BSpline.design_matrix(x.clip(self.knots[0], self.knots[-1]), self.padded, 3) @ self.ties

    def coarser(self) -> "Axis":
        """With every other knot, while at least one B-spline is left. Its splines are among this one's."""
        knots = np.append(self.knots[:-1:2], self.knots[-1])
        return Axis(knots) if len(knots) >= (4 if self.mirrored else 5) else self

    def from_axis(self, other: "Axis") -> Array:
        """The map from the free coefficients of `other` to those here."""
        return self.interpolation() @ other.basis(self.peaks)


def on_axes(matrices: Sequence[Array], values: Array) -> Array:
    """One matrix on each of the three axes."""
    for matrix in matrices:  # each moves its axis to the end
        values = np.tensordot(values, matrix, (0, 1))
    return values


@dataclass(frozen=True)
class Grid:
    frames: Array  # (F, 3, 3): the directions of the axes, then their other images under the symmetry
    axes: tuple[Axis, ...]

    @property
    def axial(self) -> bool:
        """The first coordinate is the distance from the last axis."""
        return self.axes[1].flat

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the free coefficients."""
        return tuple(len(axis.peaks) for axis in self.axes)

    def equals(self, other: "Grid") -> bool:
        same_knots = all(np.array_equal(a.knots, b.knots) for a, b in zip(self.axes, other.axes))
        return same_knots and np.array_equal(self.frames, other.frames)

    def coarser(self) -> Self:
        return replace(self, axes=tuple(axis.coarser() for axis in self.axes))

    def at_peaks(self, function: Callable[[Array], Array]) -> Array:
        """A function (M, 3) -> (M,), where each free B-spline is largest."""
        x, y, z = (axis.peaks for axis in self.axes)
        frame = self.frames[0]
        plane = (y[:, None, None] * frame[1] + z[:, None] * frame[2]).reshape(-1, 3)
        slabs = np.array_split(x, min(len(x), 1 + len(x) * len(plane) // 2**17))
        values = thread_map(
            lambda slab: function((slab[:, None, None] * frame[0] + plane).reshape(-1, 3)), slabs
        )
        return np.concatenate(values).reshape(self.shape)

    def interpolate(self, function: Callable[[Array], Array]) -> Array:
        """The free coefficients of a function that has the symmetry."""
        return on_axes([axis.interpolation() for axis in self.axes], self.at_peaks(function))

    def from_grid(self, other: "Grid", free: Array) -> Array:
        """The free coefficients here, of a spline on a grid in the same frame."""
        return on_axes([mine.from_axis(theirs) for mine, theirs in zip(self.axes, other.axes)], free)

    def free(self, coefficients: Array) -> Array:
        """A view of the free ones among all coefficients."""
        return coefficients[tuple(axis.free for axis in self.axes)]

    def tie(self, coefficients: Array) -> None:
        """Let the copies equal their originals."""
        for k, axis in enumerate(self.axes):
            for copy, original in axis.copies:
                coefficients.swapaxes(0, k)[copy] = coefficients.swapaxes(0, k)[original]

    def fold(self, moments: Array) -> None:
        """The transpose of `tie`: the originals take what fell on their copies."""
        for k, axis in enumerate(self.axes):
            for copy, original in axis.copies:
                moments.swapaxes(0, k)[original] += moments.swapaxes(0, k)[copy]
                moments.swapaxes(0, k)[copy] = 0

    def tied(self, free: Array) -> Array:
        """All coefficients, from the free ones."""
        coefficients = np.zeros([len(axis.ties) for axis in self.axes], free.dtype)
        self.free(coefficients)[...] = free
        self.tie(coefficients)
        return coefficients

    def form(self, coefficients: Array, frames: int | None = None) -> Spline:
        """For the kernels: the sum over the first so many frames, of a spline with all these coefficients."""
        knots = [axis.padded for axis in self.axes]
        folded = [axis.mirrored for axis in self.axes]
        return spline_form(coefficients, knots, self.frames[:frames], folded, self.axial)


@dataclass(frozen=True)
class Spacing:
    """Where the knots lie. Each point of rho asks for cells near it that are short beside its own scale.

    Attributes:
        charge: A point's scale is the radius of the ball around it that holds this many electrons.
        power: Its wish weighs as this power of 1 / scale, so that cores count more than their electrons.
        root: The knots' density is this power of the sum of all wishes.
        falloff: Far from the density, the knots' density falls as this power of the distance.
        edge: The grid takes the network's place to this many times the radius of the farthest point,
        reach: and ends at this many times that.
        fewest: Cells along an axis.
    """

    charge: float = 0.05
    power: float = 2.0
    root: float = 0.3
    falloff: float = 1.4
    edge: float = 2.0
    reach: float = 4.0
    fewest: int = 12

    def radii(self, problem: SampledProblem) -> tuple[float, float]:
        """Those between which the grid gives way to the network."""
        edge = self.edge * float(np.linalg.norm(problem.stock, axis=1).max())
        return edge, self.reach * edge

    def _wishes(self, places: Array, scales: Array, mirrored: bool, reach: float) -> tuple[Array, Array]:
        """Coordinates along one axis, and the integral of the knots' density up to each."""
        if mirrored:
            places = np.concatenate([places, -places])
            scales = np.tile(scales, 2)
        tail = np.geomspace(scales.min(), 2 * reach, 128)
        s = np.concatenate([places, places.min() - tail, places.max() + tail, [0, -reach, reach]])
        s = np.unique(s.clip(0 if mirrored else -reach, reach))
        s = np.interp(np.linspace(0, len(s) - 1, 512), np.arange(len(s)), s)
        # Gaps between fragments hold no points, but need knots.
        s = np.union1d(
            s, (s[:-1] + np.diff(s) * np.array([[0.1], [0.5], [0.9]]))[:, np.diff(s).argsort()[-64:]]
        )
        bells = (1 + ((s[:, None] - places) / scales) ** 2) ** (-self.falloff / self.root / 2)
        density = (bells @ scales ** -(self.power + 1) / len(places)) ** self.root
        return s, np.append(0, np.cumsum(np.diff(s) * (density[1:] + density[:-1]) / 2))

    def grid(self, problem: SampledProblem, cells: float) -> Grid:
        """With about so many cells."""
        frames, wishes = self._layout(problem)
        wanted = np.prod([total[-1] for _, total in wishes.values()])
        axes = [Axis.constant()] * 3
        for k, (s, total) in wishes.items():
            count = max(self.fewest, round(total[-1] * (cells / wanted) ** (1 / len(wishes))))
            axes[k] = Axis(np.interp(np.linspace(0, total[-1], count + 1), total, s))
        return Grid(frames, tuple(axes))

    @lru_cache(maxsize=1)  # noqa: B019
    def _layout(self, problem: SampledProblem) -> tuple[Array, dict[int, tuple[Array, Array]]]:
        """The frames, and the wishes along each axis that v varies on."""
        axes, mirrored = mirror_axes(problem.symmetry)
        stock = problem.stock
        axial = problem.symmetry.axis is not None
        points = problem.symmetry.fold(stock[::4]) if axial else stock[::4]
        inside = max(4, int(self.charge * len(stock) / problem.count.mean))
        scales = KDTree(stock).query(stock[::4], [min(inside, len(stock) // 8)])[0][:, 0]
        scales = np.maximum(scales, 1e-3 * scales.mean())
        places = in_space(points) @ axes.T
        reach = self.radii(problem)[1]
        varying = (0, 2) if axial else range(problem.dim)
        wishes = {k: self._wishes(places[:, k], scales, mirrored[k], reach) for k in varying}
        return _frames(problem.symmetry, axes, mirrored), wishes
