"""Keeping electrons out of the vacuum, where the flow has none and so learns nothing.

Any well that v has there lowers the bound by its whole depth. Raising v over all the density costs the bound
next to nothing, and puts those wells out of reach.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH
from sce_torch.adversary.search import relax
from sce_torch.arrays import Array
from sce_torch.bounds.audit import exact_slack
from sce_torch.geometry.grid import Grid
from sce_torch.geometry.space import SpaceProblem
from sce_torch.potentials.splined import Splined
from sce_torch.ranks import Ranks


@dataclass(frozen=True)
class Seal:
    """Attributes:
    outside: The vacuum begins where all configurations together have this many electrons left.
    probes: Configurations that send an electron into the vacuum, to find its deepest well.
    safety: v rises by this many times that depth, since an audit searches longer.
    """

    outside: float = 8.0
    probes: int = 512
    safety: float = 2.0

    def _threshold(self, problem: SpaceProblem, count: int) -> float:
        points, weights = problem.quadrature(0)
        share = min(self.outside / (count * problem.count.mean), 0.01)
        rho = problem.density(problem.outward(points))
        return float(np.quantile(rho, share, weights=np.abs(weights), method="inverted_cdf"))

    def _inside(self, problem: SpaceProblem, grid: Grid, threshold: float) -> Array:
        """The coefficients of a smooth step, from 0 in the vacuum to 1 in the density."""
        rho = grid.at_peaks(lambda x: problem.density(problem.outward(x[:, : problem.dim])))
        rho = maximum_filter(rho, 3, mode="nearest")  # so that a sharp edge of rho lies inside
        return grid.tied(1 - 1 / (1 + (rho / (threshold + 1e-100)) ** 2))

    def sealed(
        self, problem: SpaceProblem, potential: Splined, x: Array, ranks: Ranks, key: tuple[int, ...]
    ) -> Splined:
        """`potential` with no well in the vacuum that is deeper than the flow's configurations x."""
        threshold, rng = self._threshold(problem, len(x)), np.random.default_rng(key)
        starts = x[rng.integers(len(x), size=self.probes)].astype(float)
        typical = exact_slack(problem, potential, starts)
        for rows, _ in problem.count.groups(starts):
            typical[rows] = np.median(typical[rows])
        radii = np.where(problem.count.absent(starts), 0, np.linalg.norm(starts, axis=-1))
        leaving = (radii * rng.random(radii.shape)).argmax(1)
        starts[np.arange(len(starts)), leaving] = problem.far_nodes(len(starts), rng)
        adversary = build_adversary("auto", problem, potential)
        minima, slack = relax(problem, adversary, starts[ranks.share], SEARCH, pinned=False)
        present = ~problem.count.absent(minima)
        thin = np.zeros(present.shape)
        thin[present] = problem.density(problem.outward(minima[present])) < threshold
        depth = ranks.max(
            np.where(thin.any(1), (typical[ranks.share] - slack) / thin.sum(1).clip(1), 0).max()
        )
        if not depth > 0:
            return potential
        step = self._inside(problem, potential.grid, threshold)
        return potential.with_spline(potential.coefficients() + self.safety * depth * step)
