"""The best value of V, with one standard error. It lies in the bracket, and is no bound."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True)
class FlowBias:
    """By how much the cost of the flow's configurations misses V.

    Each factor has its error. They are set on spherical densities solved in 3D (docs/method.md).

    Attributes:
        looseness: A grid holds the density loosely, so the cost is too low by this times its last rise.
        disorder: Disorder makes it too high, by this times the spread of the slack, 0 in the best plan.
        typical: Electrons. With more, that factor grows as the root of N, since defects add up as N.
        unresolved: The misfit from which the cost says no more than that V lies between it and the plan's.
            Grids that resolve rho give a tenth of this, and thin hollow shells up to four times it.
    """

    looseness: tuple[float, float] = (0.45, 0.25)
    disorder: tuple[float, float] = (0.6, 0.35)
    typical: int = 10
    unresolved: float = 0.1

    def estimate(
        self, costs: list[float], spread: float, upper: float, misfit: float, electrons: int
    ) -> Estimate:
        """From the costs on ever finer grids, the last spread, and the cost of the plan that they became.

        `misfit` is the mean of log rho over the flow's electrons, less that over the plan's.
        """
        spread *= math.sqrt(max(electrons / self.typical, 1))
        rise = costs[-1] - costs[-2]
        value = costs[-1] + self.looseness[0] * max(rise, 0) - self.disorder[0] * spread
        doubt = min((misfit / self.unresolved) ** 2, 1) * max(upper - value, 0) / 2
        return Estimate(value + doubt, math.hypot(self.looseness[1] * rise, self.disorder[1] * spread, doubt))


def within(lower: float, upper: float, error: float, guess: Estimate | None = None) -> Estimate:
    """The mean and spread of `guess`, given that V lies in the bracket; without one, of the bracket itself.

    `error` is that of the bounds.
    """
    width = max(upper - lower, 0.0)
    if guess is None or width == 0:
        return Estimate((lower + upper) / 2, math.hypot(width / math.sqrt(12), error))
    v = np.linspace(lower, upper, 2001)
    # A guess that lies outside the bracket was off by at least that much.
    spread = max(guess.error, lower - guess.value, guess.value - upper, width / len(v))
    weights = np.exp(-0.5 * ((v - guess.value) / spread) ** 2)
    mean = np.average(v, weights=weights)
    return Estimate(float(mean), math.hypot(math.sqrt(np.average((v - mean) ** 2, weights=weights)), error))
