"""The convolution of w with functions of one coordinate, or with those times spherical harmonics."""

import numpy as np
from scipy.interpolate import CubicSpline

from sce_torch.arrays import Array, Indices
from sce_torch.densities.convolution import Field, Kernel
from sce_torch.densities.rules import gauss_panels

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
