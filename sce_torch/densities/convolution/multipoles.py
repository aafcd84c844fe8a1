"""The convolution of w with any density in 3D: Becke's cells, each expanded in spherical harmonics."""

import warnings

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import sph_legendre_p_all

from sce_torch.arrays import Array
from sce_torch.densities.becke import cell_share, sphere
from sce_torch.densities.convolution import Field, Kernel
from sce_torch.densities.convolution.shells import convolve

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
