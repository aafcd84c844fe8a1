"""The first guess of v: Plummer charges q / sqrt(|r - R|^2 + a^2) of total N - 1.

They are placed with the density's symmetry, and fitted to (N - 1) / N of the Hartree potential.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from sce_torch.arrays import Array
from sce_torch.densities.symmetry import principal_axes
from sce_torch.problem import Problem, SpatialProblem

SAME = 1e-3  # centres closer than this, in the solver's frame, are one


@dataclass(frozen=True)
class Sites:
    centres: Array  # (K, dim)
    scales: Array  # (K,)
    orbits: Array  # (K, O): each column averages over sites that the symmetry maps onto each other

    def fields(self, points: Array) -> Array:
        """The potential (M, O) of a unit charge shared by each orbit."""
        return (cdist(points, self.centres, "sqeuclidean") + self.scales**2) ** -0.5 @ self.orbits


def centre_orbits(problem: Problem, points: Array) -> list[Array]:
    """The distinct orbits of some points under the symmetry."""
    orbits: list[Array] = []
    for point in points:
        if not any(cdist(point[None], orbit).min() < SAME for orbit in orbits):
            orbits.append(problem.symmetry.orbit(point, SAME))
    return orbits


def _ghosts(problem: SpatialProblem, centres: Array, largest: int) -> list[Array]:
    """Orbits of extra sites, whose distances tell apart the points that those to the centres do not."""
    axis = problem.symmetry.axis
    axes = principal_axes(problem.density) if axis is None else axis[None]
    reach = 1 + np.abs(centres @ axes.T).max(0)[:, None]
    points = [np.zeros((1, 3)), reach * axes, -reach * axes]
    if largest > 2:
        points.append(-centres)
    return [o for o in centre_orbits(problem, np.concatenate(points)) if len(o) <= max(2, largest)]


def place_sites(problem: Problem, rng: np.random.Generator) -> Sites:
    """A ladder of scales on each centre, from the size of its core to that of its surroundings."""
    spatial = isinstance(problem, SpatialProblem)
    centres = problem.inward(problem.density.centres) if spatial else np.zeros((1, problem.dim))
    orbits, points = centre_orbits(problem, centres), problem.draw(4096, rng)
    distance = np.stack([cdist(points, orbit).min(1) for orbit in orbits], 1)
    groups = []
    for k, orbit in enumerate(orbits):
        own = np.sort(distance[distance.argmin(1) == k, k])
        own = own if len(own) > 20 else np.sort(distance[:, k])[:20]
        inner, outer = own[len(own) // 16], 1.5 * own[9 * len(own) // 10]
        inner = np.clip(inner, 1e-3 * outer, outer / 4) if problem.dim == 3 else outer / 8
        rungs = 1 + int(np.ceil(np.log(outer / inner) / np.log(2.5)))
        groups += [(orbit, scale) for scale in np.geomspace(inner, outer, rungs)]
    if isinstance(problem, SpatialProblem):
        groups += [(orbit, 1.0) for orbit in _ghosts(problem, centres, max(map(len, orbits)))]
    sizes = np.array([len(orbit) for orbit, _ in groups])
    return Sites(
        np.concatenate([orbit for orbit, _ in groups]),
        np.repeat([scale for _, scale in groups], sizes),
        np.repeat(np.diag(1 / sizes), sizes, 0),
    )


def fit_charges(problem: Problem, sites: Sites, rng: np.random.Generator) -> Array:
    """The charge (K,) of each site."""
    points = np.concatenate([problem.draw(384, rng), problem.far_nodes(128, rng)])
    if problem.dim == 1:  # the Coulomb integral diverges on a line: soften it by the electrons' spacing
        x, weights = problem.quadrature(0)
        hartree = ((points - x.T) ** 2 + (4 / problem.electrons) ** 2) ** -0.5 @ weights
    else:
        hartree = problem.density.hartree_potential(problem.outward(points))
    charges = nnls(sites.fields(points) / hartree[:, None], np.ones(len(points)), maxiter=10_000)[0]
    return sites.orbits @ charges * ((problem.electrons - 1) / charges.sum())
