"""The best value of V, with one standard error. It lies in the bracket, and is no bound."""

import math
from typing import NamedTuple

import numpy as np

# These are set on spherical densities solved in 3D (docs/method.md).
DISORDER = 0.6, 0.35  # times the spread of the slack: what disorder adds to the flow's cost, and its error
LOOSENESS = 0.45, 0.25  # times the last grid's rise in cost: what finer grids would add, and its error
POSTERIOR_POINTS = 2001


class Estimate(NamedTuple):
    value: float
    error: float


def flow_estimate(costs: list[float], spread: float) -> Estimate:
    """V from the costs of the flow's configurations on ever finer grids, and the last spread of their slack.

    A grid holds the density loosely, which makes the cost too low. Disorder makes it too high, and shows in
    the slack, which would be the same for all configurations of the best plan.
    """
    rise = costs[-1] - costs[-2]
    value = costs[-1] + LOOSENESS[0] * max(rise, 0) - DISORDER[0] * spread
    return Estimate(value, math.hypot(LOOSENESS[1] * rise, DISORDER[1] * spread))


def within(lower: float, upper: float, error: float, guess: Estimate | None = None) -> Estimate:
    """The mean and spread of `guess`, given that V lies in the bracket; without one, of the bracket itself.

    `error` is that of the bounds.
    """
    width = max(upper - lower, 0.0)
    if guess is None or width == 0:
        return Estimate((lower + upper) / 2, math.hypot(width / math.sqrt(12), error))
    # A guess that lies outside the bracket was off by at least that much.
    spread = max(guess.error, lower - guess.value, guess.value - upper, width / POSTERIOR_POINTS)
    v = np.linspace(lower, upper, POSTERIOR_POINTS)
    weights = np.exp(-0.5 * ((v - guess.value) / spread) ** 2)
    mean = np.average(v, weights=weights)
    return Estimate(float(mean), math.hypot(math.sqrt(np.average((v - mean) ** 2, weights=weights)), error))
