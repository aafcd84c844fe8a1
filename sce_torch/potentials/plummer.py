"""The first guess of v: Plummer charges q / sqrt(|r - R|^2 + a^2) of total N - 1.

They are placed with the density's symmetry, and fitted to (N - 1) / N of the Hartree potential.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem

RUNG = 2.5  # the ratio of one scale to the next on a centre, at the most
SAMPLE = 4096  # points that show how far the density reaches around each centre
FEWEST = 20  # ... and the fewest of them that a faint centre is judged by
FLAT = 0.1  # the relative change of rho that counts as a feature
FIT_POINTS = 384
FAR_FIT_POINTS = 128


def plummer_fields(x: Tensor, centres: Tensor, scales: Tensor) -> Tensor:
    """The potential of each unit charge: (..., dim) -> (..., K)."""
    return ((x[..., None, :] - centres).square().sum(-1) + scales**2).rsqrt()


@dataclass(frozen=True)
class Sites:
    centres: Array  # (K, dim)
    scales: Array  # (K,)
    orbits: Array  # (K, O): each column averages over sites that the symmetry maps onto each other

    def fields(self, points: Array) -> Array:
        """The potential (M, O) of a unit charge shared by each orbit."""
        return (cdist(points, self.centres, "sqeuclidean") + self.scales**2) ** -0.5 @ self.orbits

    @property
    def transfers(self) -> Array:
        """(K, O - 1): moves of charge between orbits, which leave the tail as it is."""
        return self.orbits[:, :-1] - self.orbits[:, -1:]


def _flat_radii(problem: Problem, orbits: list[Array], points: Array, distance: Array) -> Array:
    """How far rho stays as it is at each orbit's centres, as `points` at `distance` (M, O) from them show.

    A centre that others hem in has a tiny cell. Charges that fine would let v grow spikes between the nodes.
    """
    if len(orbits) == 1:
        return np.zeros(1)
    rho, own = (problem.density(problem.outward(x)) for x in (points, np.stack([o[0] for o in orbits])))
    differs = abs(rho[:, None] - own) > FLAT * own
    return np.where(differs, distance, np.median(distance, 0)).min(0)


def place_sites(problem: Problem, rng: np.random.Generator) -> Sites:
    """A ladder of scales on each centre, from the size of its core to that of its surroundings."""
    orbits = problem.orbits(problem.centres)
    points = problem.draw(SAMPLE, rng)
    distance = np.stack([cdist(points, orbit).min(1) for orbit in orbits], 1)
    groups = []
    flat = _flat_radii(problem, orbits, points, distance)
    for k, orbit in enumerate(orbits):
        own = np.sort(distance[distance.argmin(1) == k, k])
        own = own if len(own) > FEWEST else np.sort(distance[:, k])[:FEWEST]
        outer = max(1.5 * own[9 * len(own) // 10], 4 * flat[k])
        inner = problem.finest_scale(max(own[len(own) // 16], flat[k]), outer)
        rungs = 1 + int(np.ceil(np.log(outer / inner) / np.log(RUNG)))
        groups += [(orbit, scale) for scale in np.geomspace(inner, outer, rungs)]
    groups += [(orbit, 1.0) for orbit in problem.extra_sites()]
    sizes = np.array([len(orbit) for orbit, _ in groups])
    return Sites(
        np.concatenate([orbit for orbit, _ in groups]),
        np.repeat([scale for _, scale in groups], sizes),
        np.repeat(np.diag(1 / sizes), sizes, 0),
    )


def fit_charges(problem: Problem, sites: Sites, rng: np.random.Generator) -> Array:
    """The charge (K,) of each site."""
    points = np.concatenate([problem.draw(FIT_POINTS, rng), problem.far_nodes(FAR_FIT_POINTS, rng)])
    hartree = problem.mean_field(points)
    charges = nnls(sites.fields(points) / hartree[:, None], np.ones(len(points)), maxiter=10_000)[0]
    return sites.orbits @ charges * ((problem.electrons - 1) / charges.sum())
