"""A density in a plane, given on a rectangular grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.spatial.distance import cdist
from scipy.special import j0

from sce_torch import limits
from sce_torch.arrays import Array, Indices, as_array
from sce_torch.densities.base import hartree_field, settled_count, warn
from sce_torch.densities.convolution import COULOMB, Field, Kernel
from sce_torch.densities.rules import cached_rule, gauss_panels, gauss_points
from sce_torch.densities.spatial import Planar
from sce_torch.densities.splines import ROUND_OFF
from sce_torch.errors import InputError

NEGLIGIBLE = 1e-13  # of the electrons: what the rules leave out at each side, or at one point


def _fine_rule(t: Array, cells: int = 384) -> tuple[Array, Array]:
    """Gauss points along an axis, on at least `cells`. Up to twice as many get the four that are exact."""
    parts = np.ceil(np.diff(t) * cells / np.ptp(t) - 1e-9).astype(int).clip(1)
    edges = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), t)
    return gauss_points(edges, 4 if len(edges) <= 2 * cells else 2)


def _lagrange(x: Array, nodes: Array, first: Indices, size: int) -> sparse.csr_array:
    """(size, len(x)): shares each x among its `nodes` (len(x), k), numbered from `first`, keeping moments."""
    order = nodes.shape[1]
    own = np.eye(order, dtype=bool)
    apart = np.where(own, 1, nodes[:, :, None] - nodes[:, None])
    shares = np.where(own, 1, (x[:, None] - nodes)[:, None] / apart).prod(2)
    columns = (first[:, None] + np.arange(order)).ravel()
    starts = order * np.arange(len(x) + 1)
    return sparse.csr_array((shares.ravel(), columns, starts), (len(x), size)).T.tocsr()


@dataclass(frozen=True)
class GridConvolution:
    """The convolution of w with a density in a plane, by FFT on an even grid.

    w is split into a smooth part, which the grid samples, and a short one, whose transform is a quadrature.

    Attributes:
        cells: Along the longer side, at the most, which bounds the size of the FFT.
        points_per_cell: Of those that stand for the density, at the least, or they would show as spikes.
        order: A charge is shared among so many grid points along an axis, which keeps as many moments.
        margin: Cells around the density, beyond which it may be seen as point charges.
        split: The length of the split, in steps: several, so that the grid resolves the smooth part.
        blend: The power of the distance with which the smooth part sets in: high, to hide w's singularity.
        short_reach: In lengths of the split. The short part has then fallen by 1e-30.
        waves: Wave numbers at which its transform is tabulated; a cubic spline joins them.
    """

    cells: int = 768
    points_per_cell: int = 5
    order: int = 6
    margin: int = 48
    split: float = 7.0
    blend: int = 8
    short_reach: float = 1.7
    waves: int = 400

    def grid(self, ticks: list[Array]) -> tuple[list[Array], list[sparse.csr_array]]:
        """For each axis: the even grid, and the map that shares the charges at `ticks` among its points."""
        step = max(max(np.ptp(t) / self.cells, self.points_per_cell * np.diff(t).mean()) for t in ticks)
        axes = []
        maps = []
        for t in ticks:
            axis = t[0] + step * np.arange(-self.margin, np.ptp(t) // step + self.margin)
            first = np.searchsorted(axis, t) - self.order // 2
            axes.append(axis)
            maps.append(_lagrange(t, axis[first[:, None] + np.arange(self.order)], first, len(axis)))
        return axes, maps

    def field(self, x: Array, y: Array, charges: Array, rule: tuple[Array, Array], kernel: Kernel) -> Field:
        """v_H of `charges` (X, Y) at the grid points. Beyond the grid the charges of `rule` serve."""
        steps = (x[1] - x[0], y[1] - y[0])
        shape = [fft.next_fast_len(2 * n) for n in charges.shape]
        split = self.split * max(steps)
        x_offsets, y_offsets = (h * fft.fftfreq(n, 1 / n) for h, n in zip(steps, shape))
        offsets = np.hypot(x_offsets[:, None], y_offsets)
        smooth = -np.expm1(-((offsets / split) ** self.blend)) * kernel.w(offsets.clip(min(steps)))
        k = 2 * np.pi * np.hypot(fft.fftfreq(shape[0], steps[0])[:, None], fft.rfftfreq(shape[1], steps[1]))
        d, volumes, w = kernel.ball(self.short_reach * split, 2)
        waves = np.linspace(0, k.max(), self.waves)
        short_part = volumes * w * np.exp(-((d / split) ** self.blend))
        short = CubicSpline(waves, j0(np.outer(waves, d)) @ short_part)
        response = fft.rfft2(smooth).real + short(k) / np.prod(steps)
        table = fft.irfft2(fft.rfft2(charges, shape) * response, shape)[: len(x), : len(y)]
        spline = RectBivariateSpline(x, y, table)

        def field(points: Array) -> Array:
            v = spline.ev(*points.T)
            outside = np.flatnonzero(((points < (x[0], y[0])) | (points > (x[-1], y[-1]))).any(1))
            for part in np.array_split(outside, 1 + len(outside) // 256):
                v[part] = kernel.w(cdist(points[part], rule[0])) @ rule[1]
            return v.clip(0)

        return field


class PlaneGrid(Planar):
    """rho[i, j] at (x[i], y[j]), joined by the square of a spline through sqrt(rho); zero outside.

    Attributes:
        x: (X,) in bohr, ascending.
        y: (Y,) likewise.
        rho: (X, Y) in electrons per square bohr, before rescaling.
    """

    kind = "plane"

    def __init__(self, x: Array, y: Array, rho: Array) -> None:
        self.x = x
        self.y = y
        self.rho = rho
        self._root = RectBivariateSpline(x, y, np.sqrt(rho))
        self._ticks, lengths = zip(_fine_rule(x), _fine_rule(y))
        mass = self._root(*self._ticks) ** 2 * np.outer(*lengths)
        self.electrons_found = self._integral = float(mass.sum())
        self._mass = mass / self._integral
        # The centres are the maxima above 2% of the highest, unless those are many.
        labels, count = ndimage.label((rho == ndimage.maximum_filter(rho, 3)) & (rho > 0.02 * rho.max()))
        if count > 16:
            self.centres = self.centroid[None]
        else:
            grids = np.meshgrid(x, y, indexing="ij")
            index = 1 + np.arange(count)
            self.centres = np.stack([ndimage.mean(grid, labels, index) for grid in grids], 1)

    def __call__(self, points: Array) -> Array:
        points = np.asarray(points, dtype=np.float64)
        inside = ((points >= (self.x[0], self.y[0])) & (points <= (self.x[-1], self.y[-1]))).all(1)
        return self._root.ev(*points.T) ** 2 * inside * (self.electrons / self._integral)

    @cached_property
    def _spans(self) -> list[slice]:
        """The fine points that hold any density, along each axis."""
        ends = (np.searchsorted(self._mass.sum(1 - k).cumsum(), [NEGLIGIBLE, 1 - NEGLIGIBLE]) for k in (0, 1))
        return [slice(max(first - 1, 0), last + 2) for first, last in ends]

    def _gathered(self, maps: list[sparse.csr_array]) -> Array:
        return (maps[1] @ (maps[0] @ self._mass[*self._spans]).T).T

    @cached_rule
    def quadrature(self, level: int) -> tuple[Array, Array]:
        """A product of Gauss panels, with the density's own moments in each; see `Density.quadrature`."""
        panels = (28, 47)[level]  # along each axis
        order = 4
        axes = []
        maps = []
        for k, span in enumerate(self._spans):
            t = self._ticks[k][span]
            need = np.cbrt(self._mass.sum(1 - k)[span] * np.gradient(t) ** 2)
            need = (need + 0.1 * need.mean()).cumsum()
            edges = np.interp(np.linspace(need[0], need[-1], panels + 1), need, t)
            nodes = gauss_panels(edges, order)[0]
            panel = np.searchsorted(edges[1:-1], t)
            axes.append(nodes.ravel())
            maps.append(_lagrange(t, nodes[panel], order * panel, nodes.size))
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        weights = self._gathered(maps)
        kept = np.abs(weights) > NEGLIGIBLE
        return points[kept], weights[kept] / weights[kept].sum()

    def _convolved(self, kernel: Kernel) -> Field:
        convolution = GridConvolution()
        axes, maps = convolution.grid([t[span] for t, span in zip(self._ticks, self._spans)])
        points, weights = self.quadrature(0)
        charges = self.electrons * self._gathered(maps)
        sharpest = 0.02  # of the electrons in one cell of that grid
        if charges.max() > sharpest * self.electrons:
            warn("The density has a peak so narrow that U and v_H, unlike the bounds, are only rough.")
        return convolution.field(axes[0], axes[1], charges, (points, self.electrons * weights), kernel)

    def hartree_potential(self, points: Array) -> Array:
        return hartree_field(self, COULOMB)(np.asarray(points, dtype=np.float64))

    def hartree_energy(self) -> float:
        return self._mean_hartree(COULOMB)

    def state(self) -> dict[str, Any]:
        return {"x": self.x, "y": self.y, "rho": self.rho, "electrons": self.electrons}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        density = cls(state["x"], state["y"], state["rho"])
        density.electrons = state["electrons"]
        return density


def _axis(values: Any, name: str, k: int) -> Array:
    """Also from `numpy.meshgrid` with indexing="ij"."""
    t = as_array(values, name)
    if t.ndim == 2 and not np.ptp(t, axis=1 - k).any():
        t = t[0] if k else t[:, 0]
    if t.ndim != 1 or not 4 <= len(t) <= limits.GRID_SIDE:
        raise InputError(
            f"{name} must be one axis of the grid, of 4 to {limits.GRID_SIDE} numbers, not of the shape "
            f"{t.shape}; rho[i, j] lies at (x[i], y[j])."
        )
    if np.abs(t).max() > 1e30 or np.diff(np.sort(t)).min() < 1e-30:
        raise InputError(f"{name} holds a number twice, or is too large to be in bohr.")
    return t


def plane(x: Any, y: Any, rho: Any, *, electrons: float | None = None) -> PlaneGrid:
    """A density in a plane, from its values on a rectangular grid; zero outside the grid.

    The steps may be uneven. Values are joined by a spline that cannot turn negative.

    Args:
        x: (X,) positions in bohr, at least four, in any order: a list, an array or a tensor.
        y: (Y,) likewise.
        rho: (X, Y) in electrons per square bohr, with rho[i, j] at (x[i], y[j]).
        electrons: Rescale to this count. By default the integral must be within 0.1% of a whole number.

    Returns:
        The density, whose points have the shape (M, 2).

    Raises:
        InputError: If the shapes differ, a value is negative or not finite, a coordinate is repeated, or the
            count is not whole.
    """
    x = _axis(x, "x", 0)
    y = _axis(y, "y", 1)
    rho = as_array(rho, "The density")
    if rho.shape != (len(x), len(y)):
        hint = "; transpose it" if rho.shape == (len(y), len(x)) else ""
        raise InputError(
            f"rho must have the shape (len(x), len(y)) = {len(x), len(y)}, not {rho.shape}{hint}."
        )
    if rho.min() < -ROUND_OFF * np.abs(rho).max():
        i, j = np.unravel_index(rho.argmin(), rho.shape)
        raise InputError(f"The density is negative ({rho.min():.3g} at x = {x[i]:.6g}, y = {y[j]:.6g}).")
    if not 1e-60 < rho.max() < 1e60:
        raise InputError("The grid holds no density: its values are all zero, or far too large.")
    density = PlaneGrid(np.sort(x), np.sort(y), rho[np.ix_(x.argsort(), y.argsort())].clip(0))
    # At a step in the density the spline and the grid's own sum differ, and either may have been normalised.
    summed = float(np.trapezoid(np.trapezoid(density.rho, density.y), density.x))
    target = electrons if isinstance(electrons, int | float) else round(summed)
    density.electrons_found = min(density.electrons_found, summed, key=lambda count: abs(count - target))
    cause = "the grid may end too soon, be too coarse, or not be in bohr"
    density.electrons = settled_count(density.electrons_found, electrons, cause)
    return density
