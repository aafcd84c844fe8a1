"""A density known only on a quadrature grid in 3D, such as PySCF's."""

from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sce_torch.arrays import Array
from sce_torch.densities.sampling import stratify
from sce_torch.densities.spatial import Spatial


def cancel_negative(points: Array, charges: Array, reach: int = 8, last_reach: int = 256) -> Array:
    """Let the nearest positive charges absorb the negative ones, which some Lebedev rules give.

    At first only `reach` neighbours do, so that the change stays local; each further round doubles them.
    """
    charges = charges.copy()
    while (negative := np.flatnonzero(charges < 0)).size:
        positive = np.flatnonzero(charges > 0)
        ranks = np.arange(min(reach, len(positive))) + 1
        near = positive[KDTree(points[positive]).query(points[negative], ranks)[1]]
        moved = charges[negative, None] * (charges[near] / charges[near].sum(1, keepdims=True))
        charges[negative] = 0.0
        reach = min(2 * reach, last_reach)
        np.add.at(charges, near, moved)
    return charges


class PointCharges(Spatial):
    """Charges, none negative, that sum to a whole number. They have no symmetry to use."""

    kind = "point_charges"

    def __init__(self, points: Array, charges: Array, centres: Array) -> None:
        self.electrons_found = float(charges.sum())
        self.electrons = round(self.electrons_found)
        self.centres = centres
        held = charges > 1e-14  # points with less change no sum
        self._rule = points[held], charges[held] / charges[held].sum()

    def __call__(self, points: Array) -> Array:
        """A rough estimate, from the charge in the ball that holds the nearest sites."""
        sites, shares = self._rule
        distance, near = KDTree(sites).query(points, min(16, len(sites)))  # enough to smooth uneven weights
        return self.electrons * shares[near].sum(1) / (4 / 3 * np.pi * distance[:, -1] ** 3)

    def quadrature(self, level: int) -> tuple[Array, Array]:
        """Exact at any level."""
        return self._rule

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points, shares = self._rule
        return points[stratify(points, shares, count, rng)], np.full(count, 1 / count)

    def hartree_potential(self, points: Array) -> Array:
        """Each charge is smeared over about its own cell."""
        sites, shares = self._rule
        widths = KDTree(sites).query(sites, 2)[0][:, 1] / 2
        pairs_in_memory = 2**22
        parts = np.array_split(points, 1 + len(points) * len(sites) // pairs_in_memory)
        fields = [(cdist(part, sites, "sqeuclidean") + widths**2) ** -0.5 @ shares for part in parts]
        return self.electrons * np.concatenate(fields)

    def hartree_energy(self) -> float:
        return np.inf

    def state(self) -> dict[str, Any]:
        return {"points": self._rule[0], "charges": self.electrons * self._rule[1], "centres": self.centres}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)
