"""The first plan in a plane or in 3D, which the first potential and the flow start from.

It is annealed on a fixed sample of rho: electrons of different configurations swap near points.
It needs no potential, and every state is a plan. Under a symmetry only the folded points are fixed, and an
electron may also move to another image of its point, which multiplies the sample's worth.
"""

import itertools
import math
import time
from collections import deque
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from sce_torch.arrays import Array
from sce_torch.densities.symmetry import Symmetry
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.interactions import Coulomb, Interaction
from sce_torch.interactions.numerics import pair_energy
from sce_torch.kernels import swaps
from sce_torch.kernels.forms import ABSENT, in_space
from sce_torch.kernels.lanes import LANES, rows
from sce_torch.kernels.tree import kd_order
from sce_torch.threads import in_parts

NOISE = 4096  # random numbers that a sweep draws its thresholds from


def worth(symmetry: Symmetry, count: float) -> float:
    """How many configurations without symmetry make as fine a plan as `count` with it."""
    count *= len(symmetry.operations)
    if symmetry.axis is None and symmetry.operations.shape[-1] == 3:
        return count
    return 0.35 * count**1.5  # points in a plane, or about an axis, lie as close as so many in space


def count_worth(symmetry: Symmetry, plain: float) -> float:
    """The inverse of `worth`."""
    one = worth(symmetry, 1)
    return (plain / one) ** (1 / math.log2(worth(symmetry, 2) / one))


@lru_cache(maxsize=4)
def _pair_table(interaction: Interaction) -> Any:
    return None if isinstance(interaction, Coulomb) else swaps.pair_table(partial(pair_energy, interaction))


def _in_space(operations: Array) -> Array:
    """Matrices (..., dim, dim) as ones of three rows and columns. The added ones are 0."""
    return in_space(in_space(operations).mT).mT


def _rotations(symmetry: Symmetry, angles: Array) -> Array:
    assert symmetry.axis is not None
    return Rotation.from_rotvec(angles[:, None] * symmetry.axis).as_matrix()


def _offered_operations(symmetry: Symmetry, rng: np.random.Generator) -> Any:
    """Sixteen operations (9, LANES), the identity first. Turns about an axis come in all sizes."""
    count = len(symmetry.operations)
    if symmetry.axis is None:
        operations = _in_space(symmetry.operations)[np.resize(1 + rng.permutation(count - 1), LANES)]
    else:
        angles = np.pi * 0.002 ** np.sort(rng.random(LANES)) * (-1) ** np.arange(LANES)
        operations = _rotations(symmetry, angles)
        operations[-2:] = symmetry.operations[-1] @ operations[-2:]
    operations[0] = np.eye(3)
    packed = rows(9, dtype=np.float32)
    packed[:] = operations.reshape(LANES, 9).T
    return packed


def deal_of(problem: SampledProblem, x: Array, points: Array, slot: Any, strides: Any) -> swaps.Deal:
    """For the kernels: a plan x (K, N, dim), whose electron `slot[p]` holds the folded `points[p]`."""
    symmetry = problem.symmetry
    flat = x.reshape(-1, problem.dim)
    plain = symmetry.axis is None and len(symmetry.operations) == 1
    frames = np.empty((0, 3, 3), np.float32)
    if not plain:
        frames = in_parts(
            lambda part: _in_space(symmetry.frames(part.astype(float))).astype(np.float32, "C"), flat
        )
    records = np.column_stack([in_space(points).astype(np.float32), strides])
    places = in_space(flat).astype(np.float32)
    return swaps.Deal(places, frames, records, slot, x.shape[1], _pair_table(problem.interaction))


def random_order(chart: Array, rng: np.random.Generator) -> Any:
    """A k-d order of points, along axes of its own, so that each sweep has other blocks."""
    turn = np.linalg.qr(rng.standard_normal((chart.shape[1],) * 2))[0]
    return kd_order(chart @ turn, LANES, rng.uniform(0.35, 0.5), True, LANES)[0].astype(np.int32)


def _dealt(problem: SampledProblem, count: int, rng: np.random.Generator) -> Array:
    """A fresh sample, dealt so that each configuration has one electron in each of N compact cells."""
    n = problem.electrons
    symmetry = problem.symmetry
    absent = problem.count.lacking(count, rng)
    points = problem.even_sample(count * n - absent, rng, 2)
    images = symmetry.operations[rng.integers(len(symmetry.operations), size=len(points))]
    if symmetry.axis is not None:
        images = images @ _rotations(symmetry, 2 * np.pi * rng.random(len(points)))
    points = np.vstack([np.einsum("kij,kj->ki", images, points), np.full((absent, problem.dim), ABSENT)])
    cells = kd_order(points, count, 0.5, True, count)[0].reshape(n, count)
    return points[rng.permuted(cells, axis=1).T]


@dataclass(frozen=True)
class Annealing:
    """Temperatures are in units of d |w'(d)| across the hole that holds one electron.

    Its mean sets the hot ones, as cores freeze first, and its median the cold ones.

    Attributes:
        molten: The first temperature, at which the deal is forgotten.
        hot: Where configurations begin to order,
        cold: and where they have. Most sweeps are spent between the two.
        shares: Of the sweeps, at which those three are reached, and a tenth of the last.
        points: Of the least plan that is reported, without symmetry: smooth averages to about 1e-3.
        fewest: Configurations, so that their mean has an error that can be trusted.
        sweeps_each: For each configuration, at ten electrons: disorder then costs as much as the spacing.
        sweeps: The fewest and the most. The flow removes disorder faster than more would.
        hastiest: Sweeps, however short the time.
        orders: Of the points, that the sweeps take in turn.
        reorder: Sweeps between two new k-d orders, each of which costs about as much as two.
        leap: One sweep in so many swaps across any distance, which moves electrons between fragments.
        turn: Sweeps between two offers of other images. About an axis, the angles need four times as many.
    """

    molten: float = 0.1
    hot: float = 0.0052
    cold: float = 0.0012
    shares: tuple[float, ...] = (0.0, 0.06, 0.85, 1.0)
    points: int = 2**15
    fewest: int = 128
    sweeps_each: float = 0.1
    sweeps: tuple[int, int] = (48, 256)
    hastiest: int = 16
    orders: int = 4
    reorder: int = 16
    leap: int = 12
    turn: int = 12

    def first_count(self, problem: SampledProblem) -> int:
        """The configurations of the least plan that is reported."""
        count = self.points / problem.electrons / math.sqrt(len(problem.symmetry.operations))
        return int(max(count if problem.symmetry.axis is None else count / 2, self.fewest))

    def _temperatures(self, problem: SampledProblem) -> Array:
        valence = problem.hole_energy
        cores = max(float(problem.hole_energies.mean()), valence)
        cold = valence * self.cold
        return np.array([cores * self.molten, cores * self.hot, cold, cold / 10])

    def anneal(
        self,
        problem: SampledProblem,
        x: Array,
        sweeps: int,
        rng: np.random.Generator,
        seconds: float = math.inf,
    ) -> Array:
        """Configurations x (K, N, dim) after cooling, which goes faster if it would take more than `seconds`.

        An absent electron is no point of the sample, so each configuration keeps its count.
        """
        symmetry = problem.symmetry
        flat = x.reshape(-1, problem.dim)
        slot = problem.count.present(flat).astype(np.int32)
        points = symmetry.fold(flat[slot])
        deal = deal_of(problem, x, points, slot, np.full(len(slot), 3, np.float32))
        work = swaps.workspace(len(x))
        logs = np.log(self._temperatures(problem))
        noise = rng.exponential(size=NOISE + swaps.DRAWS).astype(np.float32)
        turn_every = self.turn if symmetry.axis is None else self.turn // 4
        orders: deque[Any] = deque(maxlen=self.orders)
        done = 0.0
        began = math.inf
        for k in itertools.count():
            if k % self.reorder == 0 or len(orders) < self.orders:
                orders.append(random_order(symmetry.chart(points), rng))
            allowed = np.float32(np.exp(np.interp(done, self.shares, logs))) * noise
            draws = rng.integers(NOISE, size=NOISE // 4 - 1)
            leap = int((len(flat) / LANES) ** rng.random()) if k % self.leap == 1 else 0
            swaps.sweep(deal, work, orders[k % len(orders)], allowed, draws, leap)
            if len(deal.frames) and k % turn_every == 0:
                swaps.turn(deal, work, _offered_operations(symmetry, rng), allowed, draws)
            if done >= 1:
                break
            began = min(began, time.monotonic())  # the first sweep may have compiled the kernels
            by_clock = (time.monotonic() - began) / max(seconds, 1e-9)
            done = max(done + 1 / sweeps, min(by_clock, done + 1 / self.hastiest))
        # The kernels round; here each electron gets its exact point back.
        exact = flat.copy()
        frames = symmetry.frames(deal.x[slot, : problem.dim].astype(float))
        exact[slot] = np.einsum("kji,kj->ki", frames, points)
        return exact.reshape(x.shape)

    def first_plan(
        self, problem: SampledProblem, count: int, rng: np.random.Generator, seconds: float = math.inf
    ) -> Array:
        """`count` configurations on an unbiased sample of rho."""
        tens = problem.electrons / 10
        gain = worth(problem.symmetry, count) / count
        sweeps = np.clip(self.sweeps_each * count * gain**0.6 * min(tens, math.sqrt(tens)), *self.sweeps)
        return self.anneal(problem, _dealt(problem, count, rng), int(sweeps), rng, seconds)
