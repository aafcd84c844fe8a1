"""Becke's fuzzy cells. Most of them vanish at any one point, and are passed over."""

import numpy as np

from sce_torch.arrays import Array, Mask
from sce_torch.kernels.caching import njit

FAINT = 1e-11  # of the nearest centre's cell: a cell below this counts as 0


@njit(nogil=True, inline="always")
def _side(mu: float, shift: float, sharp: bool) -> float:
    """Near 1 on this centre's side of a boundary, and near 0 on the other's."""
    mu += shift * (1 - mu * mu)
    for _ in range(3):
        mu *= 1.5 - 0.5 * mu * mu
    if sharp:
        mu *= 1.5 - 0.5 * mu * mu
    return max(1 - mu, 0.0) / 2


@njit(nogil=True)
def cell_shares(distances: Array, owner: int, inverse: Array, shift: Array, sharp: Mask) -> Array:
    """The owner's share of each point, from its distances (M, A) to the centres.

    For each pair of centres, `inverse` is 1 / their distance, `shift` moves their boundary, and `sharp`
    steepens it.
    """
    shares = np.zeros(len(distances))
    for row in range(len(distances)):
        distance = distances[row]
        order = np.argsort(distance)
        floor = total = 0.0
        for a in order:
            cell = 1.0
            for b in order:
                if b != a:
                    cell *= _side((distance[a] - distance[b]) * inverse[a, b], shift[a, b], sharp[a, b])
                    if cell < floor:
                        cell = 0.0
                        break
            floor = max(floor, FAINT * cell)
            total += cell
            if a == owner:
                shares[row] = cell
        shares[row] /= total
    return shares
