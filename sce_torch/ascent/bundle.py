"""Proximal bundle ascent on the head.

Every relaxed configuration is a cut: an upper bound on its node's slack that is linear in the head.
The model is a soft minimum over each node's cuts; Newton's method maximises it under a metric, and a
ratio test with the enlarged pool on both sides accepts the step or not. A rejected step keeps its cuts.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary.base import TRAIN
from sce_torch.adversary.base import level as level_of
from sce_torch.adversary.fractional import scanned_pairs
from sce_torch.adversary.starts import Pool, explore
from sce_torch.arrays import Array
from sce_torch.ascent.base import Cycle, Step, Whitening, mean_and_spread
from sce_torch.ascent.curvature import response
from sce_torch.ascent.newton import Concave, Linear, Newton, SoftMinimum
from sce_torch.config.schema import BundleConfig
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions import repulsion
from sce_torch.kernels.forms import ABSENT


@dataclass(frozen=True)
class RatioTest:
    """Judges a step by its gain over the predicted one, and sets the next step's damping.

    Attributes:
        accepted: The least ratio of a step that is taken.
        good: Above this ratio the model is trusted farther.
        loosen: The damping's factor after a good step.
        tighten: ... and after a rejected one.
        first: The least damping of a cycle's first step. The geometry may ask for more.
        least: Keeps the metric definite where the electrons give it no curvature.
    """

    accepted: float = 0.05
    good: float = 0.5
    loosen: float = 0.4
    tighten: float = 3.0
    first: float = 0.1
    least: float = 1e-6

    def damping(self, before: float, ratio: float) -> float:
        factor = self.loosen if ratio > self.good else 1.0 if ratio > self.accepted else self.tighten
        return max(self.least, factor * before)


@dataclass(frozen=True)
class BundleTuning:
    """How the bundle finds its cuts, and how closely it models them.

    Attributes:
        first_reaches: How far each of a node's first starts is borrowed from: the nearest, and other kinds.
        explorers: New starts for each node and step.
        steps_each: Of a relaxation, for each electron: an explorer cut shorter cannot beat a settled cut.
        distinct: Temperatures by which a node's second new cut must differ from its first, to add anything.
        response_electrons: Those of the nodes that estimate the curvature, which need not be exact.
        response_every: Steps between those estimates; the curvature changes slowly.
        heat: The temperature over the first slack's spread, and later over the predicted gain.
        first_heat: The least first temperature, over the precision.
        least_heat: The least later one. A colder model would resolve gains that do not matter.
        idle_steps: So many in a row with a negligible gain end a cycle.
        kept_cuts: The most that a node hands on to the next cycle.
        kept_heat: Temperatures above its best within which those lie; higher ones have little share.
    """

    first_reaches: tuple[int, ...] = (1, 4, 12)
    explorers: int = 2
    steps_each: int = 3
    distinct: float = 1e-3
    response_electrons: int = 6000
    response_every: int = 3
    heat: float = 0.3
    first_heat: float = 0.1
    least_heat: float = 0.02
    idle_steps: int = 2
    kept_cuts: int = 3
    kept_heat: float = 3.0


class Bundle:
    """`gain` is int v rho, as a function of a step. Kohn-Sham SCE puts the sum of the levels in its place."""

    gain: Concave
    tuning = BundleTuning()
    ratio_test = RatioTest()
    whitening = Whitening(floor=1e-9)
    newton = Newton(steps=10, tolerance=0.02)  # the model itself is only rough

    def __init__(self, config: BundleConfig, cycle: Cycle) -> None:
        self.config = config
        self.cycle = cycle
        self.done = False
        self.problem = cycle.problem
        self.potential = cycle.potential
        self.ranks = cycle.ranks
        self.steps = 0
        self.idle = 0
        nodes, self.weights = cycle.draw_nodes()
        self.rows = torch.arange(len(nodes), device=self.weights.device)
        pool = Pool(self.problem, cycle.pool)
        starts = [pool.borrow(nodes, cycle.rng, reach) for reach in self.tuning.first_reaches]
        if isinstance(self.problem, ProfileProblem) and self.problem.pairing < 1:
            # A cut of each count at every node.
            starts[1] = scanned_pairs(self.problem, self.potential, nodes)[0]
            starts[2][:, 1] = ABSENT
        self.effort = TRAIN._replace(steps=max(TRAIN.steps, self.tuning.steps_each * self.problem.electrons))
        self.x, _ = cycle.relax(starts, self.effort)  # (M, K, N, dim)
        self.basis = self.whitening.basis(cycle, self.x[:, 0], self.weights)
        self._linearise()
        _, spread = mean_and_spread(self.level.amin(1), self.weights, self.ranks)
        coldest = self.tuning.first_heat * cycle.precision / self.problem.pairing
        self.temperature = max(self.tuning.heat * spread, coldest)
        damping = self.problem.tuning.first_damping * min(self.problem.electrons / 10, 1) ** 2
        self.damping = max(damping, self.ratio_test.first)

    def _cuts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The level of configurations, and by how much a step lowers it."""
        count = self.problem.count
        v, features = self.potential.sums(x)
        if count.vacancy:
            features = torch.cat([count.weight(x)[..., None] * features, -count.lever(x)[..., None]], -1)
        slack = repulsion(self.problem.interaction, x) - v
        return count.level(slack, x, self.potential.prices), features @ self.basis

    def _linearise(self) -> None:
        """The cuts (level - slope . step) and int v rho, at the head."""
        self.level, self.slope = self._cuts(self.x)
        value, moments = self.cycle.moments()
        self.moments = moments @ self.basis
        self.gain = Linear(value, self.moments)

    def _model(self, level: Tensor) -> SoftMinimum:
        return SoftMinimum(level, self.slope, self.weights, self.temperature, self.ranks)

    def _far_penalty(self) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature that it adds to the model."""
        least, best = self.level.min(1)
        far = self.weights == 0
        excess = least[far] - self.ranks.total(float(self.weights @ least))
        weight = (
            self.cycle.far_penalty.stiffness(excess) * self.problem.pairing / self.ranks.total(len(excess))
        )
        rows = self.slope[self.rows[far], best[far]] - self.moments
        return self.ranks.sum((weight * excess) @ rows), self.ranks.sum(rows.T @ (weight[:, None] * rows))

    def _response(self) -> Tensor:
        count = max(1, self.tuning.response_electrons // self.problem.electrons // self.ranks.count)
        rows = self.rows[self.weights > 0]
        rows = rows[self.steps % 2 :: -(-len(rows) // count)] if len(rows) > count else rows
        weights = self.weights[rows] * (self.weights.sum() / self.weights[rows].sum())
        best = self.x[rows, self.level[rows].argmin(1)]
        basis = self.basis[: len(self.potential.head)]
        total = self.basis.new_zeros(2 * [self.basis.shape[1]])
        for own, x, _ in self.problem.count.groups(best):
            if x.shape[1] > 1:
                total += response(self.problem, self.potential, x, weights[own], basis)
        return self.ranks.sum(total)

    def _new_cuts(self, level: Tensor) -> tuple[Tensor, float]:
        """Relax each node's best cut, another of its cuts and some explorers; keep two of the results."""
        order = level.argsort(1)
        rng = self.cycle.rng
        other = torch.as_tensor(rng.integers(1, level.shape[1], len(level)), device=level.device)
        best, known = (self.x[self.rows, k].cpu().numpy() for k in (order[:, 0], order[self.rows, other]))
        pool = Pool(self.problem, best, level.amin(1).cpu().numpy())
        explorers = [explore(self.problem, best, pool, rng) for _ in range(self.tuning.explorers)]
        x, value = self.cycle.relax([best, known, *explorers], self.effort)
        found = self.cycle.found_lower(value[:, :2].amin(1, True), value[:, 2:])
        least, first = value.min(1)
        distinct = value > least[:, None] + self.tuning.distinct * self.temperature
        second = torch.where(distinct, value, torch.inf).argmin(1)
        return x[self.rows[:, None], torch.stack([first, second], 1)], found

    def step(self) -> Step:
        if self.steps % self.tuning.response_every == 0:
            self.curvature = self._response()
        far_pull, far_curvature = self._far_penalty()
        head = self.potential.variables()
        model = self._model(self.level)
        before = model.value()
        pairing = self.problem.pairing  # gains and curvatures scale with it, but a node's levels do not
        damping = pairing * self.damping * torch.eye(len(far_pull), device=head.device)
        step = self.newton.maximise([model, self.gain], far_pull, self.curvature + far_curvature + damping)
        far_gain = float(step @ (far_pull - 0.5 * far_curvature @ step))
        moved = self.level - self.slope @ step
        gain = self.gain.along(step)(1.0)
        rise = gain.value() - self.gain.value()
        predicted = self._model(moved).value() - before + rise + far_gain

        trial = head + self.basis @ step
        self.potential.set_variables(trial)
        cuts, found = self._new_cuts(moved)
        self.x = torch.cat([self.x, cuts], 1)
        if self.potential.linear:
            level, slope = self._cuts(cuts)
            moved = torch.cat([moved, level], 1)
            self.slope = torch.cat([self.slope, slope], 1)
            self.level = torch.cat([self.level, level + slope @ step], 1)
        else:
            moved = level_of(self.problem, self.potential, self.x)
            rise = self.ranks.total(float(self.cycle.integral(self.potential))) - self.gain.value()
        self.potential.set_variables(head)
        if not self.potential.linear:
            self._linearise()
        now = self._model(self.level).value()
        ratio = (self._model(moved).value() - now + rise + far_gain) / max(predicted, 1e-300)

        rank = torch.minimum(self.level - self.level.amin(1, True), moved - moved.amin(1, True))
        if ratio > self.ratio_test.accepted:
            self.potential.set_variables(trial)
            self.level = moved
            self.gain = gain
        keep = self.rows[:, None], rank.topk(min(self.config.cuts, rank.shape[1]), largest=False).indices
        self.x = self.x[keep]
        self.level = self.level[keep]
        self.slope = self.slope[keep]
        if not self.potential.linear:
            self._linearise()

        self.damping = self.ratio_test.damping(self.damping, ratio)
        self._conclude(predicted, before - now)
        return Step(self.gain.value() + self.ranks.total(float(self.weights @ self.level.amin(1))), found)

    def _conclude(self, predicted: float, drop: float) -> None:
        """Set the next temperature, or end the cycle. New cuts lowered the old head's value by `drop`."""
        pairing = self.problem.pairing
        precision = self.cycle.precision
        wanted = max(self.tuning.heat * predicted, self.tuning.least_heat * precision) / pairing
        wanted = max(wanted, drop - self.temperature)  # soften the model to match a much deeper minimum
        self.temperature = float(np.clip(wanted, 0.5 * self.temperature, 2 * self.temperature))
        self.steps += 1
        idle = max(predicted, pairing * drop) < self.problem.tuning.negligible * precision
        self.idle = self.idle + 1 if idle else 0
        most = self.config.steps * (1 if self.cycle.index else 2)
        self.done = self.idle >= self.tuning.idle_steps or self.steps >= most
        if self.done:
            self.cycle.settle_price()

    def pool_at_end(self) -> Array:
        level, order = self.level.sort(1)
        active = level - level[:, :1] < self.tuning.kept_heat * self.temperature
        active[:, self.tuning.kept_cuts :] = False
        return self.x[self.rows[:, None], order][active].cpu().numpy()
