"""Configurations of least slack c - sum v in a radial potential, by the compiled adversary."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from sce_torch.adversary.base import Effort
from sce_torch.adversary.compiled import relax_pinned
from sce_torch.arrays import Array, Indices, Mask
from sce_torch.interactions import Interaction, repulsion
from sce_torch.interactions.numerics import framed, pair_energy, traits
from sce_torch.scf.dot.splines import Splines

EFFORT = Effort(150, 1e-9, exact=True)
NEIGHBOURS = 64  # electrons of the pool, nearest in radius, among which a node looks for its start
# Starts at each node: the best of so many of those neighbours, shaken by this share of the box's radius.
STARTS = ((NEIGHBOURS, 0.0), (8, 0.003), (2, 0.01), (4, 0.05), (4, 0.15), (1, 0.3))
DISTINCT = 1e-8  # of the repulsion: minima at one node that differ by less count as one


class Pool(NamedTuple):
    """Configurations of one count, inside the box."""

    x: Array  # (K, n, 2) in bohr
    cost: Array  # (K,) in hartree

    @property
    def radii(self) -> Array:
        return np.linalg.norm(self.x, axis=-1)

    def rows(self, index: Indices | Mask) -> "Pool":
        return Pool(self.x[index], self.cost[index])

    def joined(self, other: "Pool") -> "Pool":
        return Pool(np.concatenate([self.x, other.x]), np.append(self.cost, other.cost))


@dataclass(frozen=True)
class Search:
    """`length` is a usual distance between electrons: the adversary works in that unit."""

    interaction: Interaction
    splines: Splines
    length: float

    def cost(self, x: Array) -> Array:
        return repulsion(self.interaction, torch.from_numpy(x)).numpy()

    def _inside(self, x: Array) -> Array:
        radius = self.splines.knots[-1]
        return x * (radius / np.linalg.norm(x, axis=-1, keepdims=True).clip(radius))

    def pool(self, x: Array) -> Pool:
        x = self._inside(x[np.isfinite(x).all((1, 2))])
        pool = Pool(x, self.cost(x))
        return pool.rows(np.isfinite(pool.cost))

    def slack(self, pool: Pool, coefficients: Array) -> Array:
        return pool.cost - self.splines(coefficients)(pool.radii).sum(1)

    def _starts(self, pool: Pool, slack: Array, nodes: Array, rng: np.random.Generator) -> Array:
        """(len(STARTS), M, n, 2), with electron 0 at each node's radius."""
        radii = pool.radii.ravel()
        n = pool.x.shape[1]
        starts = []
        order = radii.argsort()
        first = np.searchsorted(radii[order], nodes) - NEIGHBOURS // 2
        for rivals, shake in STARTS:
            near = order[
                (first[:, None] + rng.integers(NEIGHBOURS, size=(len(nodes), rivals))).clip(0, len(order) - 1)
            ]
            row, label = np.divmod(near[np.arange(len(nodes)), slack[near // n].argmin(1)], n)
            x = pool.x[row[:, None], (label[:, None] + np.arange(n)) % n]
            angle = np.arctan2(x[:, 0, 1], x[:, 0, 0])
            x += shake * self.splines.knots[-1] * rng.normal(size=x.shape)
            x = self._inside(x)
            x[:, 0] = nodes[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)
            starts.append(x)
        return np.stack(starts)

    def minima(
        self, pool: Pool, coefficients: Array, nodes: Array, rng: np.random.Generator
    ) -> tuple[Pool, Array]:
        """With electron 0 pinned at the radii `nodes` (M,): all distinct minima, and a ceiling on v.

        The ceiling (M,) is the least repulsion less v of the other electrons: the highest that v may be at
        each node, but for a constant.
        """
        x = self._starts(pool, self.slack(pool, coefficients), nodes, rng)
        starts = x = x.reshape(-1, *pool.x.shape[1:])
        if x.shape[1] > 1:
            hartree = (
                self.length
                if traits(self.interaction).coulombic
                else 1 / max(float(pair_energy(self.interaction, self.length)), 1e-30)
            )
            frame = framed(self.interaction, self.length, hartree)
            field = self.splines.table(coefficients, self.length, hartree)
            x = self.length * relax_pinned(field, frame, starts / self.length, EFFORT)[0]
            x = np.where(np.isfinite(x).all((1, 2), keepdims=True), x, starts)
            x[:, 1:] = self._inside(x[:, 1:])
        found = Pool(x, self.cost(x))
        values = (found.cost - self.splines(coefficients)(found.radii[:, 1:]).sum(1)).reshape(-1, len(nodes))
        order = values.argsort(0)
        values = np.take_along_axis(values, order, 0)
        rows = order * len(nodes) + np.arange(len(nodes))
        distinct = np.diff(values, axis=0, prepend=-np.inf) > DISTINCT * found.cost[rows[0]]
        return found.rows(rows[distinct & np.isfinite(values)]), values[0]
