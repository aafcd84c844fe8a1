"""The dot's v while the loop runs, and its configurations of least slack. Hartree and bohr."""

from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import slack
from sce_torch.adversary.search import PinnedSearch
from sce_torch.arrays import Array
from sce_torch.ascent.newton import SparseSoftMinimum
from sce_torch.geometry.sphere import DiscProblem
from sce_torch.kernels.forms import cubic_pieces
from sce_torch.potentials.base import electron_sum
from sce_torch.potentials.grid import GridPotential


class BoxSpline(GridPotential):
    """B-splines in r that sum to 1 in the orbitals' box. Outside it v falls, so that no electron leaves."""

    @classmethod
    def on(cls, knots: Array, head: Array) -> Self:
        """The knots ascend from 0 to the box's radius. There is one more coefficient than knots."""
        pieces = cubic_pieces(np.pad(knots, 3, mode="edge")) * np.vander(np.diff(knots), 4, True)[..., None]
        index = (np.arange(len(pieces))[:, None] + np.arange(-1, 3)).clip(0)  # two are one, so v'(0) = 0
        state = {"knots": knots, "pieces": pieces, "index": index, "head": head, "fixed": np.empty(0)}
        return cls(**{name: torch.tensor(value) for name, value in state.items()})

    def _coordinate(self, x: Tensor) -> Tensor:
        return super()._coordinate(x).clamp_max(self.knots[-1])

    def _base(self, x: Tensor, inside: Tensor) -> Tensor:
        depth = 10 * (self.head.max() - self.head.min())  # far more than the repulsion can push against
        return -depth * (1 - self.knots[-1] / (x.norm(dim=-1) + 1e-100)).relu()


class Sector:
    """The configurations x (K, n, 2) of one whole count, which has the share `mass` of the ensemble.

    `problem` gives the adversary its frame and its random starts, for which a rough density will do.
    """

    def __init__(self, problem: DiscProblem, mass: float, x: Array) -> None:
        self.problem = problem
        self.mass = mass
        self.x = x

    def slack(self, v: BoxSpline, x: Array) -> Array:
        return slack(self.problem.bare_interaction, v, torch.from_numpy(x)).numpy()

    def cuts(self, v: BoxSpline, temperature: float) -> SparseSoftMinimum:
        """This count's part of the least slack, as a function of a change of v's head."""
        level = torch.from_numpy(self.slack(v, self.x))[None]
        slope = sparse.csr_array(electron_sum(v.features, torch.from_numpy(self.x)).numpy())
        return SparseSoftMinimum(level, slope, level.new_tensor([self.mass]), temperature, active=1e-8)

    def _minima(
        self, v: BoxSpline, seeds: Array, radii: Array, starts: int, rng: np.random.Generator
    ) -> Array:
        """(M, starts, n, 2) inside the box, with electron 0 at the radii (M,). Spare places hold NaN."""
        problem = self.problem
        nodes = problem.on_axis(radii)
        if problem.electrons == 1:
            return nodes[:, None, None]
        knots = v.knots.numpy()
        framed = BoxSpline.on(knots / problem.length, problem.hartree * v.head.numpy())
        adversary = build_adversary("auto", problem, framed)
        search = PinnedSearch(problem, adversary, problem.inward(nodes), problem.inward(seeds), rng, starts)
        for _ in range(starts - 1):
            search.restart()
        x = problem.outward(search.x)
        x[np.isinf(search.values)] = np.nan
        return x * (knots[-1] / np.linalg.norm(x, axis=-1, keepdims=True).clip(knots[-1]))

    def explore(
        self, v: BoxSpline, radii: Array, starts: int, kept: int, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Add minima pinned at ascending radii (M,) to the `kept` best. Returns the slack there, and g."""
        known = self.slack(v, self.x)
        ranked = self.x[known.argsort()]
        cells = np.searchsorted(radii, np.linalg.norm(ranked[:, 0], axis=-1))
        seeds = ranked[np.unique(cells, return_index=True)[1]]  # the best near each node
        x = self._minima(v, seeds, radii, starts, rng)
        found = self.slack(v, x)
        self.x = np.concatenate([ranked[:kept], x[np.isfinite(found)]])
        least = np.nanmin(found, 1)
        return least, min(known.min(), least.min())
