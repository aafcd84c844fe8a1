"""Keeping electrons out of thin density, where the flow has few and so learns little.

A well that v has there lowers the bound by its whole depth, while lowering v there costs only as much as
there is density. So v is lowered in the tails, and gets a step at the edge of the vacuum.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH, exact_slack
from sce_torch.adversary.fractional import set_price
from sce_torch.adversary.search import relax
from sce_torch.arrays import Array
from sce_torch.bounds.audit import linear_term
from sce_torch.bounds.plan import spread_of
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials.splined import Splined
from sce_torch.ranks import Ranks


@dataclass(frozen=True)
class Seal:
    """How far v is lowered, and where. A spread is that of the plan's slack: about a quarter of the bracket.

    Attributes:
        wall: Before the flow, the vacuum begins where this share of rho is left: beyond any plan's points.
        outside: After it, where all configurations together have this many electrons left.
        probes: Configurations that send an electron into the vacuum, to find its deepest well.
        safety: A step is this many times that depth, since an audit searches longer.
        tails: In this share of rho, v is lowered as rho^(-1/2), as the noise of what was learnt grows.
        cost: Spreads of the bound that this may cost. Methanol's wells needed less; more only loses.
        thinner: Where rho is this much below the vacuum's, v returns to its tail.
        margin: Spreads by which an electron there stays worse off, as the probes miss the least slack.
    """

    wall: float = 2e-6
    outside: float = 8.0
    probes: int = 256
    safety: float = 2.0
    tails: float = 5e-3
    cost: float = 0.2
    thinner: float = 100.0
    margin: float = 20.0

    def walled(
        self, problem: SampledProblem, potential: Splined, x: Array, ranks: Ranks, key: tuple[int, ...]
    ) -> Splined:
        """A potential from which the configurations x cannot evaporate, for the flow to start with."""
        vacuum = _Vacuum(problem, potential, x, self.probes, ranks, np.random.default_rng(key))
        return vacuum.stepped(potential, vacuum.edge(self.wall), self.safety)

    def sealed(
        self, problem: SampledProblem, potential: Splined, x: Array, ranks: Ranks, key: tuple[int, ...]
    ) -> Splined:
        """The flow's potential, ready for an audit. x holds the configurations of its plan."""
        vacuum = _Vacuum(problem, potential, x, self.probes, ranks, np.random.default_rng(key))
        edge = vacuum.edge(min(self.outside / (len(x) * problem.count.mean), self.tails / 2))
        spread = spread_of(vacuum.above_typical(potential, vacuum.some))
        potential = vacuum.lowered(potential, vacuum.edge(self.tails), edge, self.cost * spread)
        potential = vacuum.stepped(potential, edge, self.safety)
        potential = vacuum.levelled(potential, edge / self.thinner, self.margin * spread)
        potential = vacuum.stepped(potential, edge, self.safety).copy()  # in case that opened a well
        set_price(problem, potential, vacuum.some)
        return potential


class _Vacuum:
    """Changes to a spline. It ends far out, so lowering v in the vacuum means raising it inside."""

    def __init__(
        self,
        problem: SampledProblem,
        potential: Splined,
        x: Array,
        probes: int,
        ranks: Ranks,
        rng: np.random.Generator,
    ) -> None:
        self.problem = problem
        self.ranks = ranks
        self.grid = potential.grid
        self.rho = self.grid.at_peaks(lambda points: problem.density_at(points[:, : problem.dim]))
        self.rho_nearby = maximum_filter(self.rho, 3, mode="nearest")
        # Both counts of a fractional N get as many, however rare one is.
        groups = [np.flatnonzero(rows) for rows, _, _ in problem.count.groups(x)]
        self.some = x[np.concatenate([rng.choice(rows, probes // len(groups)) for rows in groups])]
        # In each probe one electron, more often an outer one, becomes electron 0 and moves far out.
        radii = np.where(problem.count.absent(self.some), 0, np.linalg.norm(self.some, axis=-1))
        leaving = (radii * rng.random(radii.shape)).argmax(1)
        self.probes = self.some.copy()
        self.probes[np.arange(len(leaving)), leaving] = self.some[:, 0]
        self.probes[:, 0] = problem.far_nodes(len(leaving), rng)

    def edge(self, share: float) -> float:
        """The value of rho below which this share of it lies."""
        return float(self.problem.density_quantiles(share)) + 1e-100

    def above_typical(self, potential: Splined, x: Array) -> Array:
        """The slack of configurations, less that of the plan's with as many electrons."""
        count = self.problem.count
        slack = exact_slack(self.problem, potential, x)
        typical = exact_slack(self.problem, potential, self.some)
        for rows, _, _ in count.groups(self.some):
            slack[count.short(x) == count.short(self.some[rows])[0]] -= np.median(typical[rows])
        return slack

    def _wells(self, potential: Splined, edge: float, pinned: bool) -> tuple[Array, Array]:
        """Of the relaxed probes with electrons beyond the edge: electron 0's radius, and their depth."""
        adversary = build_adversary("auto", self.problem, potential)
        minima = relax(self.problem, adversary, self.probes[self.ranks.share], SEARCH, pinned)[0]
        minima = np.concatenate(self.ranks.gather(minima))
        present = ~self.problem.count.absent(minima)
        thin = np.zeros(present.shape)
        thin[present] = self.problem.density_at(minima[present]) < edge
        depths = -self.above_typical(potential, minima) / thin.sum(1).clip(1)
        found = thin[:, 0] > 0 if pinned else thin.any(1)
        return np.linalg.norm(minima[found, 0], axis=1), depths[found]

    def _inside(self, edge: float) -> Array:
        """A step from 0 to 1. It keeps a cell's distance, so that a sharp edge of rho lies inside it."""
        return 1 - 1 / (1 + (self.rho_nearby / edge) ** 2)

    def _raised(self, potential: Splined, change: Array) -> Splined:
        return potential.with_spline(potential.coefficients() + self.grid.tied(change))

    def stepped(self, potential: Splined, edge: float, safety: float) -> Splined:
        """With no well beyond the edge."""
        depth = self._wells(potential, edge, pinned=False)[1].max(initial=0)
        return self._raised(potential, safety * depth * self._inside(edge))

    def levelled(self, potential: Splined, edge: float, margin: float) -> Splined:
        """With an electron beyond the edge worse off by just the `margin`. That gives v its true constant."""
        radii, depths = self._wells(potential, edge, pinned=True)
        end = float(potential.radii[1])
        if not (radii > end).any():
            return potential
        far = depths[radii > end].max()
        order = radii.argsort()
        beyond = np.maximum.accumulate(depths[order][::-1])[::-1]  # the deepest well outside each radius
        radius = self.grid.at_peaks(lambda points: np.linalg.norm(points, axis=1))
        outside = (far - np.interp(radius, radii[order], beyond)).clip(max=0)
        inside = self._inside(edge)
        return self._raised(potential, inside * (far + margin) + (1 - inside) * outside)

    def lowered(self, potential: Splined, start: float, edge: float, cost: float) -> Splined:
        """Lower as rho^(-1/2), from where rho is `start` to the `edge`, at this `cost` to the bound."""
        problem = self.problem

        def fall(rho: Array | float) -> Array | float:
            return (1 + (start / (rho + edge)) ** 2) ** 0.25 - 1

        shape = np.asarray(fall(0.0) - fall(self.rho))
        before = linear_term(problem, potential, self.ranks, levels=(0,))[0]
        after = linear_term(problem, self._raised(potential, shape), self.ranks, levels=(0,))[0]
        lost = problem.count.mean * fall(0.0) - (after - before)
        return self._raised(potential, cost / max(lost, 1e-6) * shape)
