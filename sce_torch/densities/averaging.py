"""The mean of a density over all directions about its centroid."""

import numpy as np
from scipy.spatial.transform import Rotation

from sce_torch.arrays import Array
from sce_torch.densities.base import Density, local_terms
from sce_torch.densities.convolution import SOLID_ANGLES
from sce_torch.densities.rules import circle, sphere
from sce_torch.densities.spatial import Spatial
from sce_torch.densities.symmetry import Probe
from sce_torch.densities.tables import ROUND, Round, keep_orbitals
from sce_torch.errors import InputError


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


def is_spherical(density: Spatial, limit: float = 1e-5) -> bool:
    """Whether int |rho - its average| / N is below `limit`, and so below the usual bracket."""
    probe = Probe(density)  # at the density's own points, since a fixed set of directions can miss a lump
    dim = density.dim
    vectors = [[0.9, 1.3, -0.4], [-2.1, 0.3, 0.8]] if dim == 3 else [[0, 0, 0.9], [0, 0, -2.2]]  # arbitrary
    turns = Rotation.from_rotvec(vectors).as_matrix()[:, :dim, :dim]
    if any(probe.defect(probe.points @ turn.T) > 2 * limit for turn in turns):
        return False
    distance, share = _distances(density)
    # Shells at quantiles that crowd towards both ends, so that the core and the tail are seen too.
    ticks = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 97))
    radii = np.interp((ticks[1:] + ticks[:-1]) / 2, share, distance)
    rho, weights = _on_spheres(density, radii, degree=17)  # it sees the harmonics of g orbitals
    mean = rho @ weights
    deviation = np.where(mean > 0, np.abs(rho - mean[:, None]) @ weights / np.maximum(mean, 1e-300), 1)
    return bool(np.diff(ticks) @ deviation < limit)


def _pass_on_orbitals(atom: Density, average: Round, r: Array) -> None:
    """The means of tau and of the spin density go with the average, if the atom's orbitals define them."""
    directions, weights = sphere(11)  # exact for h orbitals
    rho, _, tau, zeta = local_terms(atom, (atom.centroid + r[:, None, None] * directions).reshape(-1, 3))
    if tau is not None and zeta is not None:
        keep_orbitals(average, r, *(part.reshape(len(r), -1) @ weights for part in (rho, tau, rho * zeta)))


def spherical_average(density: Density) -> Round:
    """A radial table of the average. Each sphere's angular rule is refined until its mean settles."""
    if isinstance(density, Round):
        return density
    if density.dim == 1:
        raise InputError("A density on a line has no spherical average.")
    distance, share = _distances(density)
    # The rows are even within a tenth of the radius that holds 1e-4 of the electrons.
    core = np.interp(1e-4, share, distance) / 10 + 1e-6 * distance[-1]
    rows = 3000  # steps of about 0.3% in r, which a cubic spline follows to 1e-9
    r = core * np.sinh(np.linspace(0, np.arcsinh(2 * distance[-1] / core), rows))
    volume = SOLID_ANGLES[density.dim] * r ** (density.dim - 1) * np.gradient(r)
    rho = np.zeros(rows)
    unsettled = np.arange(rows)
    degrees = 5, 11, 17, 29, 59, 131  # of the Lebedev rules, tried in turn; an atom settles by the third
    settled = 1e-8  # of the electrons, that a finer rule may still move over all spheres together
    for degree in degrees:
        values, weights = _on_spheres(density, r[unsettled], degree)
        change = np.abs(values @ weights - rho[unsettled])
        rho[unsettled] = values @ weights
        if degree > degrees[0]:
            unsettled = unsettled[change * volume[unsettled] > settled * density.electrons / rows]
        if not len(unsettled):
            break
    missed_limit = 3e-4  # of the electrons; a table that lacks more has missed a narrow peak
    if not abs(rho @ volume / density.electrons - 1) < missed_limit:
        raise InputError("The density is too far from spherical to be averaged about its centroid.")
    end = np.flatnonzero(rho * volume > 1e-22)[-1] + 2
    rho *= density.electrons_found / density.electrons
    average = ROUND[density.dim](r[:end], rho[:end], density.centroid)
    average.electrons = density.electrons
    if density.kind == "orbitals" and len(density.centres) == 1:
        _pass_on_orbitals(density, average, r[:end:3])
    # The table has one centre, which is an atom only if a nucleus lies within 0.01 bohr of it.
    central = np.linalg.norm(density.centres - density.centroid, axis=1) < 1e-2
    average.atomic_numbers = tuple(z for z, here in zip(density.atomic_numbers, central) if here)[:1]
    return average
