"""Keeping electrons out of thin density, where the flow has few and so learns little.

A well that v has there lowers the bound by its whole depth, while lowering v there costs only as much as
there is density. So v gets a step at the edge of the vacuum, and a gentle slope in log rho within the tails.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH, exact_level, exact_slack
from sce_torch.adversary.fractional import set_price
from sce_torch.adversary.search import PinnedSearch, relax
from sce_torch.arrays import Array
from sce_torch.bounds.audit import linear_term
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials.splined import Splined
from sce_torch.ranks import Ranks


@dataclass(frozen=True)
class Seal:
    """The step and the slope.

    Attributes:
        outside: The vacuum begins where all configurations together have this many electrons left.
        wall: Before the flow, it begins where this share of the density is left: beyond any plan's points.
        probes: Configurations that send an electron into the vacuum, to find its deepest well.
        safety: The step is this many times that depth, since an audit searches longer.
        tails: The share of the density that the slope acts on. Wells were found out to 1 in 100.
        slopes: Those that are tried, in units of a hole's energy for each factor of e in rho.
        nodes: At which they are compared,
        restarts: with so many restarts each.
    """

    outside: float = 8.0
    wall: float = 2e-6
    probes: int = 256
    safety: float = 2.0
    tails: float = 0.02
    slopes: tuple[float, ...] = (0.0, 4e-5, 2e-4, 8e-4)
    nodes: int = 192
    restarts: int = 3

    def _depth(
        self,
        problem: SampledProblem,
        potential: Splined,
        x: Array,
        vacuum: float,
        ranks: Ranks,
        rng: np.random.Generator,
    ) -> float:
        """How far below the slack of the configurations x an electron gets where rho is under `vacuum`."""
        starts = x[rng.integers(len(x), size=self.probes)]
        typical = exact_slack(problem, potential, starts)
        for rows, _, _ in problem.count.groups(starts):
            typical[rows] = np.median(typical[rows])
        radii = np.where(problem.count.absent(starts), 0, np.linalg.norm(starts, axis=-1))
        leaving = (radii * rng.random(radii.shape)).argmax(1)
        starts[np.arange(len(starts)), leaving] = problem.far_nodes(len(starts), rng)
        adversary = build_adversary("auto", problem, potential)
        minima, slack = relax(problem, adversary, starts[ranks.share], SEARCH, pinned=False)
        present = ~problem.count.absent(minima)
        thin = np.zeros(present.shape)
        thin[present] = problem.density(problem.outward(minima[present])) < vacuum
        depths = (typical[ranks.share] - slack) / thin.sum(1).clip(1)
        return ranks.max(depths[thin.any(1)].max(initial=0))

    def _best(
        self,
        problem: SampledProblem,
        choices: list[Splined],
        x: Array,
        ranks: Ranks,
        rng: np.random.Generator,
    ) -> Splined:
        """The choice with the highest bound, by a short search whose finds all of them share."""
        nodes = problem.nodes(self.nodes, rng)[0][ranks.share]
        pool = x[: 8 * self.nodes]
        finds = []
        for potential in choices:
            set_price(problem, potential, pool)
            search = PinnedSearch(problem, build_adversary("auto", problem, potential), nodes, pool, rng)
            for _ in range(self.restarts):
                search.restart()
            finds.append(search.best)
        found = np.concatenate(finds)
        levels = [
            exact_level(problem, potential, found).reshape(len(finds), -1).min(0) for potential in choices
        ]
        ends = [linear_term(problem, choices[k], ranks, levels=(0,))[0] for k in (0, -1)]
        bounds = np.interp(self.slopes, [self.slopes[0], self.slopes[-1]], ends)
        bounds += [ranks.total(level.sum()) / self.nodes for level in levels]
        return choices[np.nan_to_num(bounds, nan=-np.inf).argmax()]

    def _stepped(
        self,
        problem: SampledProblem,
        potential: Splined,
        x: Array,
        share: float,
        ranks: Ranks,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """The coefficients with a step where this share of rho is left, and rho at the grid's peaks."""
        grid = potential.grid
        vacuum = float(problem.density_quantiles(share)) + 1e-100
        rho = grid.at_peaks(lambda points: problem.density(problem.outward(points[:, : problem.dim])))
        # The step keeps a cell's distance, so that a sharp edge of rho lies inside it.
        step = grid.tied(1 - 1 / (1 + (maximum_filter(rho, 3, mode="nearest") / vacuum) ** 2))
        depth = self._depth(problem, potential, x, vacuum, ranks, rng)
        return potential.coefficients() + self.safety * depth * step, rho

    def walled(
        self, problem: SampledProblem, potential: Splined, x: Array, ranks: Ranks, key: tuple[int, ...]
    ) -> Splined:
        """A potential from which the configurations x cannot evaporate, for the flow to start with."""
        return potential.with_spline(
            self._stepped(problem, potential, x, self.wall, ranks, np.random.default_rng(key))[0]
        )

    def sealed(
        self, problem: SampledProblem, potential: Splined, x: Array, ranks: Ranks, key: tuple[int, ...]
    ) -> Splined:
        """The flow's potential, ready for an audit. x holds the configurations of its plan."""
        rng = np.random.default_rng(key)
        share = min(self.outside / (len(x) * problem.count.mean), self.tails / 2)
        stepped, rho = self._stepped(problem, potential, x, share, ranks, rng)
        vacuum, thin = problem.density_quantiles([share, self.tails]) + 1e-100
        slope = potential.grid.tied(np.log1p(rho / vacuum) - np.log1p(rho / thin)) * problem.hole_energy
        choices = [potential.copy().with_spline(stepped + height * slope) for height in self.slopes]
        return self._best(problem, choices, x, ranks, rng)
