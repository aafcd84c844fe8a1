"""The Hartree potential of any repulsion, by quadrature: on shells, or by multipoles."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import sph_legendre_p_all

from sce_torch.arrays import Array, Indices
from sce_torch.densities.rules import BeckeGrid, batches, distinct, gauss_points, sphere

Field = Callable[[Array], Array]  # a function of points (M, dim), or of coordinates (M,)
SOLID_ANGLES = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}


class Kernel(NamedTuple):
    """A repulsion w(d) in hartree and bohr, which goes as d^-`core` at d = 0."""

    w: Field
    core: float

    def ball(self, reach: float, dim: int) -> tuple[Array, Array, Array]:
        """A rule for the ball about the singularity: distances, volumes, and w's mean in each volume."""
        depth = 1e-21  # where the rule begins, over its reach: well within a range of 1e-12, for any density
        first = depth * reach
        d, lengths = gauss_points(np.geomspace(first, reach, 224), 6)  # each panel a quarter longer
        volumes = SOLID_ANGLES[dim] * np.append(first**dim / dim, lengths * d ** (dim - 1))
        d = np.append(first, d)
        w = self.w(d)
        w[0] *= dim / (dim - self.core)
        return d, volumes, w


COULOMB = Kernel(np.reciprocal, 1.0)


@dataclass(frozen=True)
class ShellConvolution:
    """The convolution of w with functions of one coordinate, or with those times spherical harmonics.

    Attributes:
        rounding: w is rounded off over this share of the density's extent, and what that takes away is added
            as a contact term. The error is of second order in it.
        contact_reach: In units of the rounding: beyond it, the rounded w is the true one to about 1e-8.
        peak_widths: The extent counts as no more than so many widths of the peak, which must stay resolved.
        least_zoom: Nor as less than this share of itself, or the rounding would be lost in that of r.
        growth: Of the panels on each side of the singularity.
        grades: Their number, which takes them from the rounding to the extent.
        order: Gauss points on each panel.
        angle_panels: Their edges in the stretched angle, closest at its end, where the angle runs fastest.
        angle_order: Gauss points on each of those.
        table_error: What a table of v_H aims at, over its largest value: far below any bracket.
        refinements: The most halvings of a cell of that table, which bounds the cost at a kink.
    """

    rounding: float = 1e-7
    contact_reach: float = 1e4
    peak_widths: float = 30.0
    least_zoom: float = 1e-6
    growth: float = 2.5
    grades: int = 20
    order: int = 5
    angle_panels: tuple[float, ...] = (0, 0.15, 0.4, 0.7, 0.87, 0.95, 1)
    angle_order: int = 10
    table_error: float = 1e-8
    refinements: int = 4

    def _angular(self, r: float, s: Array, rounding: float, kernel: Kernel, dim: int, degree: int) -> Array:
        """w integrated over the shells s, times each Legendre polynomial of the angle: (S, degree + 1)."""
        gap = np.hypot(r - s, rounding)[:, None]
        if dim == 1:
            return kernel.w(gap)
        t, lengths = gauss_points(np.array(self.angle_panels), self.angle_order)
        product = r * s[:, None]
        near = gap / np.sqrt(product + (gap / np.pi) ** 2)  # the angle within which the distance hardly grows
        top = np.arcsinh(np.pi / near)
        angle = near * np.sinh(top * t)
        steps = near * top * np.cosh(top * t) * lengths
        w = kernel.w(np.sqrt(gap**2 + 4 * product * np.sin(angle / 2) ** 2)) * steps
        w *= 2 * np.pi * np.sin(angle) if dim == 3 else 2.0
        return np.einsum("sa,sal->sl", w, np.polynomial.legendre.legvander(np.cos(angle), degree))

    def convolve(
        self,
        parts: Field,
        degrees: Indices,
        edges: Array,
        at: Array,
        kernel: Kernel,
        dim: int,
        zoom: float = 1.0,
    ) -> Array:
        """The potentials (R, H) at the coordinates `at`, of `parts` (S,) -> (S, H).

        They are smooth between `edges`, and 0 outside. In 3D each goes with a harmonic of its degree.
        A `zoom` below 1 makes the rounding of w so much finer.
        """
        rounding = zoom * self.rounding * (edges[-1] - edges[0])
        d, volumes, w = kernel.ball(self.contact_reach * rounding, dim)
        contact = float(volumes @ (w - kernel.w(np.hypot(d, rounding))))
        within = (edges[0] <= at) & (at <= edges[-1])
        values = contact * parts(at.clip(edges[0], edges[-1])) * within[:, None]
        grading = self.growth ** np.arange(self.grades - np.log(zoom) / np.log(self.growth))
        steps = rounding * np.concatenate([-grading, [0], grading])
        for value, r in zip(values, at):
            cuts = np.union1d(edges, (r + steps).clip(edges[0], edges[-1]))
            s, lengths = gauss_points(cuts, self.order)
            modes = self._angular(r, s, rounding, kernel, dim, int(degrees.max()))
            value += (lengths * s ** (dim - 1)) @ (modes[:, degrees] * parts(s))
        return values

    def field(self, rho: Field, edges: Array, charge: float, kernel: Kernel, dim: int) -> Field:
        """v_H of a density of one coordinate, as a function of it. Far away the density is a point charge."""
        extent = edges[-1] - edges[0]
        centre = (edges[-1] + edges[0]) / 2 * (dim == 1)
        outside = 1e-3 * 1.3 ** np.arange(54)  # knots beyond the density, in units of its extent
        knots = np.concatenate([edges[0] - extent * outside, edges, edges[-1] + extent * outside])
        knots = np.unique(knots if dim == 1 else knots.clip(0))
        peak = rho(gauss_points(edges, self.order)[0]).max()
        zoom = float(np.clip(self.peak_widths * (charge / peak) ** (1 / dim) / extent, self.least_zoom, 1))

        def exact(x: Array) -> Array:
            table = self.convolve(lambda s: rho(s)[:, None], np.zeros(1, int), edges, x, kernel, dim, zoom)
            return table[:, 0]

        values = exact(knots)
        middles = (knots[1:] + knots[:-1]) / 2
        quarters = np.diff(knots) / 4
        for _ in range(self.refinements):
            found = exact(middles)
            rough = np.abs(CubicSpline(knots, values)(middles) - found) > self.table_error * values.max()
            knots, first = np.unique(np.append(knots, middles), return_index=True)
            values = np.append(values, found)[first]
            middles = (middles + np.outer([-1, 1], quarters))[:, rough].ravel()
            quarters = np.tile(quarters[rough] / 2, 2)
        spline = CubicSpline(knots, values)

        def field(x: Array) -> Array:
            v = spline(x.clip(knots[0], knots[-1]))
            far = (x < knots[0]) | (x > knots[-1])
            v[far] = charge * kernel.w(np.abs(x[far] - centre))
            return v.clip(0)

        return field


def _degrees(highest: int) -> Indices:
    """The degree of each real harmonic: 0, 1, 1, 1, 2, ..."""
    degrees = np.arange(highest + 1)
    return degrees.repeat(2 * degrees + 1)


def _harmonics(offsets: Array, highest: int) -> Array:
    """The real, orthonormal ones up to a degree, (M, H), in the directions of offsets (M, 3)."""
    degrees = _degrees(highest)
    orders = np.arange(len(degrees)) - degrees * (degrees + 1)
    x, y, z = offsets.T
    polar = sph_legendre_p_all(highest, highest, np.arctan2(np.hypot(x, y), z))[0][degrees, np.abs(orders)]
    m = np.arange(-highest, highest + 1)[:, None]
    waves = np.where(m == 0, 1, np.sqrt(2) * np.cos(m * np.arctan2(y, x) + (m < 0) * np.pi / 2))
    return (polar * waves[orders + highest]).T


@dataclass(frozen=True)
class Multipoles:
    """The convolution of w with any density in 3D: Becke's cells, each expanded in spherical harmonics.

    Attributes:
        degree: Of the harmonics. The cost grows as its square.
        rule_degree: Of the Lebedev rule that projects on them: above twice theirs, against aliasing.
        radii_per_fold: For each factor e of the radius; a cubic spline joins them.
        inner: Within this share of the density's size the radii are even, so that they reach 0.
        far: They end at this multiple of its reach, from where the density is a point charge.
        unresolved: A larger share of the cells' own energies in the two highest degrees gives a warning.
    """

    degree: int = 14
    rule_degree: int = 41
    radii_per_fold: int = 18
    inner: float = 1e-3
    far: float = 1e3
    unresolved: float = 1e-4

    def field(
        self, rho: Field, centres: Array, size: float, reach: float, charge: float, kernel: Kernel
    ) -> Field:
        """v_H of a density that gathers at `centres`, and ends within `reach` of each."""
        centres = centres[distinct(centres)]
        ticks = np.arange(0, np.arcsinh(self.far * reach / (self.inner * size)), 1 / self.radii_per_fold)
        radii = self.inner * size * np.sinh(ticks)
        inside = radii[: np.searchsorted(radii, reach) + 1]
        directions, solid = sphere(self.rule_degree)
        projector = 4 * np.pi * solid[:, None] * _harmonics(directions, self.degree)
        parts = []
        for k, centre in enumerate(centres):
            points = (centre + inside[:, None, None] * directions).reshape(-1, 3)
            own = rho(points) * BeckeGrid().cell_share(points, k, centres, np.ones(len(centres)))
            parts.append(own.reshape(len(inside), -1) @ projector)
        spline = CubicSpline(inside, np.hstack(parts))
        volumes = np.gradient(inside)[:, None] * inside[:, None] ** 2
        degrees = np.tile(_degrees(self.degree), len(centres))
        edges = np.union1d(inside[::2], inside[-1])
        table = ShellConvolution().convolve(spline, degrees, edges, radii, kernel, 3)
        energies = (volumes * spline(inside) * table[: len(inside)]).sum(0)
        if (share := abs(energies[degrees > self.degree - 2].sum() / energies.sum())) > self.unresolved:
            warnings.warn(
                "The density is far from round about its centres, so U and v_H of this repulsion are good "
                f"to about {10 * share:.0e} only. The bounds on V do not depend on them.",
                RuntimeWarning,
                stacklevel=2,
            )
        tables = [CubicSpline(radii, part) for part in np.hsplit(table, len(centres))]

        def field(points: Array) -> Array:
            v = np.zeros(len(points))
            for part in batches(len(points), 4096):
                for centre, radial in zip(centres, tables):
                    offsets = points[part] - centre
                    r = np.linalg.norm(offsets, axis=1).clip(max=radii[-1])
                    v[part] += np.einsum("mh,mh->m", radial(r), _harmonics(offsets, self.degree))
            distance = cdist(points, centres).min(1)
            far = distance > radii[-1] / 2
            v[far] = charge * kernel.w(distance[far])
            return v.clip(0)

        return field
