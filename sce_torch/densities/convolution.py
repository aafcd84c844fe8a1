"""The Hartree potential of any repulsion, by quadrature: on shells, or by multipoles."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import sph_legendre_p_all

from sce_torch.arrays import Array, Indices
from sce_torch.densities.rules import cell_share, gauss_panels, sphere

Field = Callable[[Array], Array]  # a function of points (M, dim), or of coordinates (M,)
SOLID_ANGLES = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}
DEPTH = 1e-21  # where `Kernel.ball` begins, over its reach: well within a range of 1e-12, for any density
BALL_PANELS = 224  # of that rule, each a quarter longer than the last
BALL_ORDER = 6
# w is rounded off over this share of the density's extent, and what that takes away is added as a contact
# term. The error is of second order in it.
ROUNDING = 1e-7
CONTACT_REACH = 1e4
PEAK_WIDTHS = 30  # the extent counts as no more than so many widths of the density's peak
LEAST_ZOOM = 1e-6  # ... nor as less than this share of itself, or the rounding would be lost in r's own
# of the panels on each side of the singularity, from the rounding to the extent
GROWTH = 2.5
GRADES = 20
ORDER = 5
ANGLE_PANELS = np.array([0, 0.15, 0.4, 0.7, 0.87, 0.95, 1])
ANGLE_ORDER = 10
OUTSIDE = 1e-3 * 1.3 ** np.arange(54)  # knots of a table beyond the density, in units of its extent
# relative to the largest value; and the most halvings of a cell
TABLE_ERROR = 1e-8
REFINEMENTS = 4
# of the harmonics, and of the Lebedev rule that projects on them
DEGREE = 14
RULE_DEGREE = 41
RADII_PER_FOLD = 18  # for each factor e of the radius
# of the density's size: radii are even within the first, and end at the second
INNER = 1e-3
FAR = 1e3
UNRESOLVED = 1e-4  # of the cells' own energies, in the two highest degrees: more is reported
BATCH = 4096
DEGREES = np.arange(DEGREE + 1).repeat(2 * np.arange(DEGREE + 1) + 1)
ORDERS = np.arange(len(DEGREES)) - DEGREES * (DEGREES + 1)


class Kernel(NamedTuple):
    """A repulsion w(d) in hartree and bohr, which goes as d^-`core` at d = 0."""

    w: Field
    core: float

    def ball(self, reach: float, dim: int) -> tuple[Array, Array, Array]:
        """A rule for the ball about the singularity: distances, volumes, and w's mean in each volume."""
        first = DEPTH * reach
        d, lengths = (a.ravel() for a in gauss_panels(np.geomspace(first, reach, BALL_PANELS), BALL_ORDER))
        volumes = SOLID_ANGLES[dim] * np.append(first**dim / dim, lengths * d ** (dim - 1))
        d = np.append(first, d)
        w = self.w(d)
        w[0] *= dim / (dim - self.core)
        return d, volumes, w


COULOMB = Kernel(np.reciprocal, 1.0)


def _angular(r: float, s: Array, rounding: float, kernel: Kernel, dim: int, degree: int) -> Array:
    """w integrated over the shells s, times each Legendre polynomial of the angle: (S, degree + 1)."""
    gap = np.hypot(r - s, rounding)[:, None]
    if dim == 1:
        return kernel.w(gap)
    t, lengths = (a.ravel() for a in gauss_panels(ANGLE_PANELS, ANGLE_ORDER))
    product = r * s[:, None]
    near = gap / np.sqrt(product + (gap / np.pi) ** 2)  # the angle within which the distance hardly grows
    top = np.arcsinh(np.pi / near)
    angle = near * np.sinh(top * t)
    steps = near * top * np.cosh(top * t) * lengths
    w = kernel.w(np.sqrt(gap**2 + 4 * product * np.sin(angle / 2) ** 2)) * steps
    w *= 2 * np.pi * np.sin(angle) if dim == 3 else 2.0
    return np.einsum("sa,sal->sl", w, np.polynomial.legendre.legvander(np.cos(angle), degree))


def convolve(
    parts: Field, degrees: Indices, edges: Array, at: Array, kernel: Kernel, dim: int, zoom: float = 1.0
) -> Array:
    """The potentials (R, H) at the coordinates `at`, of `parts` (S,) -> (S, H).

    They are smooth between `edges`, and 0 outside. In 3D each goes with a harmonic of its degree.
    A `zoom` below 1 makes the rounding of w so much finer.
    """
    rounding = zoom * ROUNDING * (edges[-1] - edges[0])
    d, volumes, w = kernel.ball(CONTACT_REACH * rounding, dim)
    contact = float(volumes @ (w - kernel.w(np.hypot(d, rounding))))
    values = contact * parts(at.clip(edges[0], edges[-1])) * ((edges[0] <= at) & (at <= edges[-1]))[:, None]
    grading = GROWTH ** np.arange(GRADES - np.log(zoom) / np.log(GROWTH))
    steps = rounding * np.concatenate([-grading, [0], grading])
    for value, r in zip(values, at):
        cuts = np.union1d(edges, (r + steps).clip(edges[0], edges[-1]))
        s, lengths = (a.ravel() for a in gauss_panels(cuts, ORDER))
        modes = _angular(r, s, rounding, kernel, dim, int(degrees.max()))
        value += (lengths * s ** (dim - 1)) @ (modes[:, degrees] * parts(s))
    return values


def profile_field(rho: Field, edges: Array, charge: float, kernel: Kernel, dim: int) -> Field:
    """v_H of a density of one coordinate, as a function of it. Far away the density is a point charge."""
    extent = edges[-1] - edges[0]
    centre = (edges[-1] + edges[0]) / 2 * (dim == 1)
    knots = np.concatenate([edges[0] - extent * OUTSIDE, edges, edges[-1] + extent * OUTSIDE])
    knots = np.unique(knots if dim == 1 else knots.clip(0))
    peak = rho(gauss_panels(edges, ORDER)[0].ravel()).max()
    zoom = float(np.clip(PEAK_WIDTHS * (charge / peak) ** (1 / dim) / extent, LEAST_ZOOM, 1))

    def exact(x: Array) -> Array:
        return convolve(lambda s: rho(s)[:, None], np.zeros(1, int), edges, x, kernel, dim, zoom)[:, 0]

    values = exact(knots)
    middles = (knots[1:] + knots[:-1]) / 2
    quarters = np.diff(knots) / 4
    for _ in range(REFINEMENTS):
        found = exact(middles)
        rough = np.abs(CubicSpline(knots, values)(middles) - found) > TABLE_ERROR * values.max()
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


def _harmonics(offsets: Array) -> Array:
    """The real, orthonormal ones, (M, H), in the directions of offsets (M, 3)."""
    x, y, z = offsets.T
    polar = sph_legendre_p_all(DEGREE, DEGREE, np.arctan2(np.hypot(x, y), z))[0][DEGREES, np.abs(ORDERS)]
    m = np.arange(-DEGREE, DEGREE + 1)[:, None]
    waves = np.where(m == 0, 1, np.sqrt(2) * np.cos(m * np.arctan2(y, x) + (m < 0) * np.pi / 2))
    return (polar * waves[ORDERS + DEGREE]).T


def multipole_field(
    rho: Field, centres: Array, size: float, reach: float, charge: float, kernel: Kernel
) -> Field:
    """v_H of a density that gathers at `centres`, and ends within `reach` of each."""
    centres = centres[~np.triu(cdist(centres, centres) < 1e-6, 1).any(0)]
    ticks = np.arange(0, np.arcsinh(FAR * reach / (INNER * size)), 1 / RADII_PER_FOLD)
    radii = INNER * size * np.sinh(ticks)
    inside = radii[: np.searchsorted(radii, reach) + 1]
    (directions, solid) = sphere(RULE_DEGREE)
    projector = 4 * np.pi * solid[:, None] * _harmonics(directions)
    parts = []
    for k, centre in enumerate(centres):
        points = (centre + inside[:, None, None] * directions).reshape(-1, 3)
        own = rho(points) * cell_share(points, k, centres, np.ones(len(centres)))
        parts.append(own.reshape(len(inside), -1) @ projector)
    spline = CubicSpline(inside, np.hstack(parts))
    s = inside[:, None]
    volumes = np.gradient(inside)[:, None] * inside[:, None] ** 2
    degrees = np.tile(DEGREES, len(centres))
    table = convolve(spline, degrees, np.union1d(inside[::2], inside[-1]), radii, kernel, 3)
    energies = (volumes * spline(s[:, 0]) * table[: len(s)]).sum(0)
    if (share := abs(energies[degrees > DEGREE - 2].sum() / energies.sum())) > UNRESOLVED:
        warnings.warn(
            f"The density is far from round about its centres, so U and v_H of this repulsion are good to "
            f"about {10 * share:.0e} only. The bounds on V do not depend on them.",
            RuntimeWarning,
            stacklevel=2,
        )
    tables = [CubicSpline(radii, part) for part in np.hsplit(table, len(centres))]

    def field(points: Array) -> Array:
        v = np.zeros(len(points))
        for start in range(0, len(points), BATCH):
            for centre, radial in zip(centres, tables):
                offsets = points[start : start + BATCH] - centre
                r = np.linalg.norm(offsets, axis=1).clip(max=radii[-1])
                v[start : start + BATCH] += np.einsum("mh,mh->m", radial(r), _harmonics(offsets))
        distance = cdist(points, centres).min(1)
        far = distance > radii[-1] / 2
        v[far] = charge * kernel.w(distance[far])
        return v.clip(0)

    return field
