"""The paper's optimiser: Nelder-Mead on int v rho + g[v], for a potential with a few parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from sce_torch.adversary.search import FreeSearch
from sce_torch.arrays import Array
from sce_torch.ascent.base import Cycle, Step
from sce_torch.config.schema import NelderMeadConfig

MOST_PARAMETERS = 64  # a simplex is hopeless beyond


@dataclass(frozen=True)
class SimplexTuning:
    """The simplex's size and end, and what the search for g remembers.

    Attributes:
        first_edge: Of the first cycle's simplex.
        halvings: The edge halves in so many cycles, as the optimum comes nearer.
        moves: Of the simplex in one step.
        flat: It has collapsed once its values lie within this share of the precision.
        smallest_edge: ... or its corners within this distance.
        kept_minima: Followed from one evaluation of g to the next, since any may become the lowest.
        kept_pool: Configurations handed on from earlier cycles, as starts for the audit.
    """

    first_edge: float = 0.2
    halvings: int = 4
    moves: int = 10
    flat: float = 1e-3
    smallest_edge: float = 1e-6
    kept_minima: int = 24
    kept_pool: int = 2048


class NelderMead:
    """Each cycle starts a new simplex, since the last may have collapsed on a kink of g."""

    tuning = SimplexTuning()

    def __init__(self, config: NelderMeadConfig, cycle: Cycle) -> None:
        self.config = config
        self.cycle = cycle
        self.done = False
        self.steps = 0
        self.search = FreeSearch(cycle.problem, cycle.rng, self.tuning.kept_minima)
        self.starts = max(2, cycle.nodes // 8 // cycle.ranks.count)
        self.search.restart(cycle.adversary(), 4 * self.starts, cycle.pool[-4 * self.starts :])
        head = cycle.potential.head.cpu().numpy().copy()
        edges = np.linalg.qr(cycle.shared_rng.standard_normal((len(head),) * 2))[0]
        size = self.tuning.first_edge * 0.5 ** min(cycle.index, self.tuning.halvings)
        self.simplex = np.vstack([head, head + size * edges])

    def _objective(self, head: Array) -> float:
        cycle = self.cycle
        search = self.search
        cycle.potential.head.copy_(cycle.problem.tensor(head))
        adversary = cycle.adversary()
        search.polish(adversary)
        known = search.values[0]
        search.restart(adversary, self.starts, search.x[:0])
        self.improved.append(search.values[0] < known - 1e-6)
        return -cycle.ranks.total(float(cycle.integral(cycle.potential))) - cycle.ranks.min(search.values[0])

    def step(self) -> Step:
        self.improved: list[bool] = []  # for each evaluation, whether its restarts found a lower minimum
        options = {"initial_simplex": self.simplex, "maxiter": self.tuning.moves + len(self.simplex)}
        options |= {"adaptive": len(self.simplex) > 4, "xatol": 0, "fatol": 0}
        result = minimize(self._objective, self.simplex[0], method="Nelder-Mead", options=options)
        self.simplex, values = result.final_simplex
        self.cycle.potential.head.copy_(self.cycle.problem.tensor(result.x))
        g = self.cycle.ranks.min(self.search.values[0])
        self.cycle.potential.prices.fill_(self.cycle.problem.count.fair_price(g, g))
        self.steps += 1
        flat = np.ptp(values) < self.tuning.flat * self.cycle.precision
        small = np.ptp(self.simplex, axis=0).max() < self.tuning.smallest_edge
        self.done = bool(flat or small) or self.steps >= self.config.steps
        return Step(-float(result.fun), float(np.mean(self.improved)))

    def pool_at_end(self) -> Array:
        return np.concatenate([self.cycle.pool[-self.tuning.kept_pool :], self.search.x])
