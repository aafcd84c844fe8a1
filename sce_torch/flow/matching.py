"""From the flow's configurations to a plan: each electron takes its own point of an unbiased sample of rho.

Both sets are halved alike for a first match, and cold swaps of near points mend it. Workers swap in
neighbouring cells at once. Few configurations have electrons in two of those, so little is out of date.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sce_torch.arrays import Array, Indices
from sce_torch.bounds.annealing import NOISE, deal_of, random_order, worth
from sce_torch.flow.samples import CELLS, cells_of, even_sample
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.kernels import swaps
from sce_torch.kernels.forms import ABSENT
from sce_torch.kernels.tree import halve_alike
from sce_torch.ranks import Ranks
from sce_torch.threads import in_parts, shared_map, thread_count


@dataclass(frozen=True)
class Mending:
    """The sample that a plan holds, and the swaps that mend its match.

    Attributes:
        surplus: Weighted points for each one of the sample. Eight make the plan no better.
        sweeps: In one round, after which the points are ordered anew. That costs as much as three sweeps.
        heat: The first temperature, over the energy of a hole times the squared spacing. It falls tenfold.
        cells: Of a round, for each worker beyond the first. Fewer go out of date, and more wall points in.
    """

    surplus: float = 1.5
    sweeps: int = 3
    heat: float = 0.4
    cells: int = 3


class Match(NamedTuple):
    """Electron `slot[p]`, counted through all configurations, lies at an image of the folded `points[p]`."""

    x: Any  # (K, N, dim) float32: the flow's configurations, which say at which image
    points: Array  # (P, dim)
    slot: Any  # (P,) int32
    strides: Any  # (P,) float32, as in `swaps.Deal`
    rounds: int

    @classmethod
    def first(
        cls, problem: SampledProblem, x: Any, mending: Mending, ranks: Ranks, key: tuple[int, ...]
    ) -> "Match":
        flat = x.reshape(-1, problem.dim)
        symmetry = problem.symmetry
        present = problem.count.present(flat)
        points = even_sample(problem, len(present), mending.surplus, ranks, key)
        folded = in_parts(symmetry.fold, flat[present].astype(float))
        charts = [np.ascontiguousarray(symmetry.chart(y)) for y in (points, folded)]
        # A cut through two distant fragments would leave each with electrons that belong to the other.
        labels = [in_parts(problem.fragment_of, y) for y in (points, folded)]
        ours, theirs = (label.argsort(kind="stable") for label in labels)
        ends = np.append(0, np.bincount(labels[0]).cumsum())
        cells = [(ours[a:b], theirs[a:b]) for a, b in pairwise(ends) if b > a]

        def halved(cell: tuple[Indices, Indices], leaf: int) -> tuple[Indices, Indices, Indices]:
            first, second, edges = halve_alike(charts[0][cell[0]], charts[1][cell[1]], leaf)
            return cell[0][first], cell[1][second], edges

        coarse = [halved(cell, -(-len(points) // CELLS)) for cell in cells]
        cells = [(first[a:b], second[a:b]) for first, second, edges in coarse for a, b in pairwise(edges)]
        ours, theirs = map(np.concatenate, zip(*shared_map(lambda cell: halved(cell, 1)[:2], cells, ranks)))
        return cls(x, points[ours], present[theirs].astype(np.int32), np.zeros(len(points), np.float32), 0)


class Mender:
    """Advances a match by rounds of swaps."""

    def __init__(self, problem: SampledProblem, match: Match, mending: Mending, ranks: Ranks) -> None:
        self.problem = problem
        self.start = match
        self.mending = mending
        self.ranks = ranks
        self.rounds = match.rounds
        self.chart = np.ascontiguousarray(problem.symmetry.chart(match.points))
        self.deal = deal_of(problem, match.x, match.points, match.slot.copy(), match.strides)
        swaps.place(self.deal, np.arange(len(match.slot), dtype=np.int32))
        self.workers = int(ranks.total(thread_count()))

    def match(self) -> Match:
        return self.start._replace(
            slot=self.deal.slot.copy(), strides=self.deal.points[:, 3].copy(), rounds=self.rounds
        )

    def configurations(self) -> Array:
        """The plan (K, N, dim). The kernels round; here each electron gets its exact point."""
        x = self.start.x
        slot = self.deal.slot
        flat = x.reshape(-1, x.shape[-1])
        frames = self.problem.symmetry.frames
        exact = np.full(flat.shape, ABSENT)
        exact[slot] = in_parts(
            lambda near, points: np.einsum("kji,kj->ki", frames(near.astype(float)), points),
            flat[slot],
            self.start.points,
        )
        return exact.reshape(x.shape)

    def _swept(self, rows: Indices, temperature: float, key: tuple[int, ...]) -> tuple[Any, Any, Any]:
        """One cell's points, with their new slots and strides. No other worker touches those."""
        rng = np.random.default_rng(key)
        deal = self.deal
        order = rows[random_order(self.chart[rows], rng)].astype(np.int32)
        deal = deal._replace(x=deal.x.copy()) if self.workers > 1 else deal
        work = swaps.workspace(len(self.start.x))
        allowed = (temperature * rng.exponential(size=NOISE + swaps.DRAWS)).astype(np.float32)
        for _ in range(self.mending.sweeps):
            swaps.sweep(deal, work, order, allowed, rng.integers(NOISE, size=NOISE // 4 - 1), 0)
        return rows, deal.slot[rows], deal.points[rows, 3]

    def step(self, done: float, key: tuple[int, ...]) -> None:
        """One round, when the share `done` of the mending is over."""
        problem = self.problem
        key = (*key, self.rounds)
        square_spacing = worth(problem.symmetry, len(self.start.x)) ** (-2 / 3)
        heat = self.mending.heat * 0.1**done * problem.hole_energy * square_spacing
        rng = np.random.default_rng(key)
        turn = np.linalg.qr(rng.standard_normal((self.chart.shape[1],) * 2))[0]
        count = min(1 + self.mending.cells * (self.workers - 1), 1 + len(self.chart) // 2**12)
        cells = cells_of(self.chart @ turn, count)
        for first in range(0, len(cells), self.workers):
            together = range(first, min(first + self.workers, len(cells)))
            found = shared_map(lambda k: self._swept(cells[k], heat, (*key, 1 + k)), together, self.ranks)
            for rows, slot, strides in found if self.workers > 1 else ():
                self.deal.slot[rows] = slot
                self.deal.points[rows, 3] = strides
                swaps.place(self.deal, rows)
        self.rounds += 1
