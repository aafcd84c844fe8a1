"""The audits of a run: a light check after each cycle, and a deep one for the bound that is reported."""

import math
from dataclasses import dataclass

import numpy as np

from sce_torch.adversary import build_adversary, tabulator_for
from sce_torch.adversary.base import Adversary
from sce_torch.arrays import Array
from sce_torch.bounds.audit import Audit, Depth, audit
from sce_torch.geometry.base import Problem
from sce_torch.potentials.base import Potential
from sce_torch.ranks import Ranks

# of the precision: restarts double while that gains more
CHECK_GAIN = 0.1
FINAL_GAIN = 0.01
# of the bracket's width: the error of the table that is searched on
CHECK_TABLE = 0.03
FINAL_TABLE = 0.01
FEWEST_NODES = 128  # of a final audit, however short the time


@dataclass(frozen=True)
class Auditor:
    problem: Problem
    adversary_kind: str
    ranks: Ranks
    splined: bool = False

    def depth(self, nodes: int, precision: float, final: bool, share: float = 1.0) -> Depth:
        """For a run that trains on `nodes`. With a smaller `share` errors grow, but the search is as deep."""
        tuning = self.problem.tuning
        size = ((self.splined and tuning.splined_final) or tuning.final) if final else tuning.check
        count = max(int(share * max(size.nodes, nodes)), FEWEST_NODES)
        return Depth(count, size.restarts, (FINAL_GAIN if final else CHECK_GAIN) * precision, math.inf, final)

    def adversary(self, potential: Potential, width: float, final: bool) -> Adversary:
        error = (FINAL_TABLE if final else CHECK_TABLE) * width
        tabulator = tabulator_for(
            self.adversary_kind, self.problem, potential, error, self.splined and not final
        )
        return build_adversary(self.adversary_kind, self.problem, potential, tabulator)

    def audit(
        self, potential: Potential, pool: Array, depth: Depth, width: float, key: tuple[int, ...]
    ) -> Audit:
        """`width` is about that of the bracket."""
        if self.problem.electrons == 1:  # no repulsion, and v = 0
            x = pool[:1]
            return Audit(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, x, np.zeros(1), np.ones(1), x, 0.0)
        adversary = self.adversary(potential, width, depth.reported)
        return audit(self.problem, potential, adversary, pool, depth, self.ranks, key)
