"""The paper's optimiser: Nelder-Mead on int v rho + g[v], for a potential with a few parameters."""

import numpy as np
from scipy.optimize import minimize

from sce_torch.adversary.search import FreeSearch
from sce_torch.arrays import Array
from sce_torch.ascent.base import Cycle, Step
from sce_torch.config.schema import NelderMeadConfig

MOST_PARAMETERS = 64  # a simplex is hopeless beyond
KEPT_MINIMA = 24  # that are followed from one evaluation of g to the next
KEPT_POOL = 2048
# of a cycle's simplex, which halves in each of the first cycles
FIRST_EDGE = 0.2
HALVINGS = 4
MOVES = 10  # of the simplex in one step
# it has collapsed: its values within this share of the precision, or its size
FLAT = 1e-3
SMALLEST_EDGE = 1e-6


class NelderMead:
    """Each cycle starts a new simplex, since the last may have collapsed on a kink of g."""

    def __init__(self, config: NelderMeadConfig, cycle: Cycle) -> None:
        self.config = config
        self.cycle = cycle
        self.done = False
        self.steps = 0
        self.search = FreeSearch(cycle.problem, cycle.rng, KEPT_MINIMA)
        self.starts = max(2, cycle.nodes // 8 // cycle.ranks.count)
        self.search.restart(cycle.adversary(), 4 * self.starts, cycle.pool[-4 * self.starts :])
        head = cycle.potential.head.cpu().numpy().copy()
        edges = np.linalg.qr(cycle.shared_rng.standard_normal((len(head),) * 2))[0]
        self.simplex = np.vstack([head, head + FIRST_EDGE * 0.5 ** min(cycle.index, HALVINGS) * edges])
        self.calls = self.improved = 0

    def _objective(self, head: Array) -> float:
        cycle = self.cycle
        search = self.search
        cycle.potential.head.copy_(cycle.problem.tensor(head))
        adversary = cycle.adversary()
        search.polish(adversary)
        known = search.values[0]
        search.restart(adversary, self.starts, search.x[:0])
        self.calls, self.improved = self.calls + 1, self.improved + (search.values[0] < known - 1e-6)
        return -cycle.ranks.total(float(cycle.integral(cycle.potential))) - cycle.ranks.min(search.values[0])

    def step(self) -> Step:
        options = {
            "initial_simplex": self.simplex,
            "maxiter": MOVES + len(self.simplex),
            "xatol": 0,
            "fatol": 0,
        }
        options["adaptive"] = len(self.simplex) > 4
        self.calls = self.improved = 0
        result = minimize(self._objective, self.simplex[0], method="Nelder-Mead", options=options)
        self.simplex, values = result.final_simplex
        self.cycle.potential.head.copy_(self.cycle.problem.tensor(result.x))
        g = self.cycle.ranks.min(self.search.values[0])
        self.cycle.potential.prices.fill_(self.cycle.problem.count.fair_price(g, g))
        self.steps += 1
        collapsed = (
            np.ptp(values) < FLAT * self.cycle.precision or np.ptp(self.simplex, axis=0).max() < SMALLEST_EDGE
        )
        self.done = bool(collapsed) or self.steps >= self.config.steps
        return Step(-float(result.fun), self.improved / self.calls)

    def pool_at_end(self) -> Array:
        return np.concatenate([self.cycle.pool[-KEPT_POOL:], self.search.x])
