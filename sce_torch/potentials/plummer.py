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


@dataclass(frozen=True)
class Placement:
    """Charges of several widths on each centre, from the size of its core to that of its surroundings.

    Attributes:
        ratio: Of one width to the next, at the most. Closer ones would be nearly dependent.
        points: Of rho, which show how far it reaches around each centre.
        fewest: Of those that a faint centre is judged by.
        flat: The relative change of rho that counts as a feature.
    """

    ratio: float = 2.5
    points: int = 4096
    fewest: int = 20
    flat: float = 0.1

    def _flat_radii(self, problem: Problem, orbits: list[Array], points: Array, distance: Array) -> Array:
        """How far rho stays as it is at each orbit's centres, by `points` at `distance` (M, O) from them.

        A centre that others hem in has a tiny cell. Charges that fine would let v grow spikes between nodes.
        """
        if len(orbits) == 1:
            return np.zeros(1)
        rho, own = (problem.density_at(x) for x in (points, np.stack([o[0] for o in orbits])))
        differs = abs(rho[:, None] - own) > self.flat * own
        return np.where(differs, distance, np.median(distance, 0)).min(0)

    def sites(self, problem: Problem, rng: np.random.Generator) -> Sites:
        orbits = problem.orbits(problem.centres)
        points = problem.draw(self.points, rng)
        distance = np.stack([cdist(points, orbit).min(1) for orbit in orbits], 1)
        groups = []
        flat = self._flat_radii(problem, orbits, points, distance)
        for k, orbit in enumerate(orbits):
            own = np.sort(distance[distance.argmin(1) == k, k])
            own = own if len(own) > self.fewest else np.sort(distance[:, k])[: self.fewest]
            outer = max(1.5 * own[9 * len(own) // 10], 4 * flat[k])
            inner = problem.finest_scale(max(own[len(own) // 16], flat[k]), outer)
            widths = 1 + int(np.ceil(np.log(outer / inner) / np.log(self.ratio)))
            groups += [(orbit, scale) for scale in np.geomspace(inner, outer, widths)]
        groups += [(orbit, 1.0) for orbit in problem.extra_sites()]
        sizes = np.array([len(orbit) for orbit, _ in groups])
        return Sites(
            np.concatenate([orbit for orbit, _ in groups]),
            np.repeat([scale for _, scale in groups], sizes),
            np.repeat(np.diag(1 / sizes), sizes, 0),
        )


def fit_charges(problem: Problem, sites: Sites, rng: np.random.Generator) -> Array:
    """The charge (K,) of each site."""
    points = np.concatenate([problem.draw(384, rng), problem.far_nodes(128, rng)])
    hartree = problem.mean_field(points)
    charges = nnls(sites.fields(points) / hartree[:, None], np.ones(len(points)), maxiter=10_000)[0]
    return sites.orbits @ charges * ((problem.electrons - 1) / charges.sum())
