"""The mean of a density over all directions about its centroid."""

import numpy as np
from scipy.spatial.transform import Rotation

from sce_torch.arrays import Array
from sce_torch.densities.base import Density
from sce_torch.densities.convolution import SOLID_ANGLES
from sce_torch.densities.rules import circle, sphere
from sce_torch.densities.spatial import Spatial
from sce_torch.densities.symmetry import Probe
from sce_torch.densities.tables import ROUND, OrbitalTable, Round
from sce_torch.errors import InputError

SPHERICAL_LIMIT = 1e-5  # of int |rho - its average| / N: below the usual bracket
# of the test for a sphere; the rule sees the harmonics of g orbitals
TEST_SHELLS = 96
TEST_DEGREE = 17
DEGREES = 5, 11, 17, 29, 59, 131  # of the Lebedev rules, tried in turn; an atom settles by the third
SETTLED = 1e-8  # of the electrons, that a finer rule may still move over all spheres together
MISSED_LIMIT = 3e-4  # of the electrons; a table that lacks more has missed a narrow peak
CORE_SHARE = 1e-4  # of the electrons; the table's rows are even within a tenth of their radius
CENTRAL = 1e-2  # bohr; a nucleus this near to the centroid is the average's own
# of the rows and the rule for tau and the spin: exact for h orbitals
ORBITAL_STRIDE = 3
ORBITAL_DEGREE = 11
_ROWS = 3000  # steps of about 0.3% in r, which a cubic spline follows to 1e-9
_TURNS = {
    2: Rotation.from_rotvec([[0, 0, 0.9], [0, 0, -2.2]]).as_matrix()[:, :2, :2],
    3: Rotation.from_rotvec([[0.9, 1.3, -0.4], [-2.1, 0.3, 0.8]]).as_matrix(),
}


def _on_spheres(density: Density, radii: Array, degree: int) -> tuple[Array, Array]:
    """rho (radii, directions), and the directions' weights."""
    directions, weights = sphere(degree) if density.dim == 3 else circle(2 * degree + 1)
    parts = np.array_split(radii, 1 + len(radii) * len(weights) // 2**18)
    rho = [
        density((density.centroid + r[:, None, None] * directions).reshape(-1, density.dim)) for r in parts
    ]
    return np.concatenate(rho).reshape(len(radii), -1), weights


def _distances(density: Density) -> tuple[Array, Array]:
    """Distances from the centroid, ascending, and the share of the density within each."""
    points, weights = density.quadrature(0)
    distance = np.linalg.norm(points - density.centroid, axis=1)
    order = distance.argsort()
    return distance[order], np.abs(weights[order]).cumsum() / np.abs(weights).sum()


def is_spherical(density: Spatial) -> bool:
    """Whether int |rho - its average| is below 1e-5 of the electron count, in 3D or in a plane."""
    probe = Probe(density)  # at the density's own points, since a fixed set of directions can miss a lump
    if any(probe.defect(probe.points @ turn.T) > 2 * SPHERICAL_LIMIT for turn in _TURNS[density.dim]):
        return False
    distance, share = _distances(density)
    # Shells at quantiles that crowd towards both ends, so that the core and the tail are seen too.
    ticks = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, TEST_SHELLS + 1))
    rho, weights = _on_spheres(density, np.interp((ticks[1:] + ticks[:-1]) / 2, share, distance), TEST_DEGREE)
    mean = rho @ weights
    deviation = np.where(mean > 0, np.abs(rho - mean[:, None]) @ weights / np.maximum(mean, 1e-300), 1)
    return bool(np.diff(ticks) @ deviation < SPHERICAL_LIMIT)


def _orbital_table(density: Density, r: Array) -> OrbitalTable | None:
    """Of an atom whose orbitals are known."""
    if density.kind != "orbitals" or len(density.centres) > 1:
        return None
    directions, weights = sphere(ORBITAL_DEGREE)
    rho, _, tau, zeta = density._local((density.centroid + r[:, None, None] * directions).reshape(-1, 3))
    if tau is None or zeta is None:
        return None
    return OrbitalTable.of(r, *(part.reshape(len(r), -1) @ weights for part in (rho, tau, rho * zeta)))


def spherical_average(density: Density) -> Round:
    """A radial table of the average. Each sphere's angular rule is refined until its mean settles."""
    if isinstance(density, Round):
        return density
    if density.dim == 1:
        raise InputError("A density on a line has no spherical average.")
    distance, share = _distances(density)
    core = np.interp(CORE_SHARE, share, distance) / 10 + 1e-6 * distance[-1]
    r = core * np.sinh(np.linspace(0, np.arcsinh(2 * distance[-1] / core), _ROWS))
    volume = SOLID_ANGLES[density.dim] * r ** (density.dim - 1) * np.gradient(r)
    rho = np.zeros(_ROWS)
    unsettled = np.arange(_ROWS)
    for degree in DEGREES:
        values, weights = _on_spheres(density, r[unsettled], degree)
        change = np.abs(values @ weights - rho[unsettled])
        rho[unsettled] = values @ weights
        if degree > DEGREES[0]:
            unsettled = unsettled[change * volume[unsettled] > SETTLED * density.electrons / _ROWS]
        if not len(unsettled):
            break
    if not abs(rho @ volume / density.electrons - 1) < MISSED_LIMIT:
        raise InputError("The density is too far from spherical to be averaged about its centroid.")
    end = np.flatnonzero(rho * volume > 1e-22)[-1] + 2
    rho *= density.electrons_found / density.electrons
    average = ROUND[density.dim](r[:end], rho[:end], density.centroid)
    average.electrons = density.electrons
    average._orbitals = _orbital_table(density, r[:end:ORBITAL_STRIDE])
    # The table has one centre, which is an atom only if a nucleus is there.
    central = np.linalg.norm(density.centres - density.centroid, axis=1) < CENTRAL
    average.atomic_numbers = tuple(z for z, here in zip(density.atomic_numbers, central) if here)[:1]
    return average
