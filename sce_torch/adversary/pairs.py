"""The price of a vacancy where few electrons have a partner: N just above 1, along one coordinate.

A lone electron does as well with a partner at infinity. So if the price is a little low, every node takes
one, and the bound loses far more than V. One partner moves along one coordinate, so a scan finds it.
"""

import numpy as np

from sce_torch.arrays import Array
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions.numerics import pair_energy
from sce_torch.potentials.base import TABLE_TAIL, Potential, to_numpy

NODES = 2048  # some hundreds of them have a partner
KNOTS = 64  # of the scan, each cut into
PARTS = 16  # cells, which then miss about 1e-6 of a minimum


def scanned_pairs(problem: ProfileProblem, potential: Potential, nodes: Array) -> tuple[Array, Array]:
    """The best pair (M, 2, dim) at each node (M, dim), and its w less v at the partner (M,)."""
    places = problem.fine_knots(KNOTS, PARTS)
    places = np.concatenate([places[0] * TABLE_TAIL, places, places[-1] * TABLE_TAIL])
    partners = problem.on_axis(-places if problem.even else places)  # across the centre of a sphere
    values = pair_energy(problem.interaction, np.abs(nodes[:, -1:] - partners[:, -1]))
    values -= to_numpy(potential.values(problem.tensor(partners)))
    return np.stack([nodes, partners[values.argmin(1)]], 1), values.min(1)


def set_best_price(problem: ProfileProblem, potential: Potential, allowance: float = 0.0) -> None:
    """The highest price whose bound is within the energy `allowance` of the best.

    The best one is at the brink: between these nodes, a dip of v would make lone electrons take a partner.
    """
    nodes, weights = problem.nodes(NODES, np.random.default_rng(0))
    own = to_numpy(potential.values(problem.tensor(nodes)))
    prices = -(scanned_pairs(problem, potential, nodes)[1] + own) / 2  # below its own, a node takes a partner
    order = prices.argsort()[::-1]
    prices = prices[order]
    paired = problem.count.mean * weights[order].cumsum()
    wanted = 2 * (problem.count.mean - 1)
    best = np.searchsorted(paired, wanted)
    # Upwards from there, the bound falls by the electrons that lack a partner, times the rise of the price.
    steps = np.append(prices[best::-1], prices[0] + allowance / wanted)
    losses = (np.diff(steps) * (wanted - np.append(paired[:best][::-1], 0))).cumsum()
    potential.prices.fill_(np.interp(allowance, np.append(0, losses), steps))
