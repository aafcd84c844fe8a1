"""Proximal bundle ascent on the head.

Every relaxed configuration is a cut: an upper bound on its node's slack that is linear in the head.
The model is a soft minimum over each node's cuts; Newton's method maximises it under a metric, and a
ratio test with the enlarged pool on both sides accepts the step or not. A rejected step keeps its cuts.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary.base import TRAIN
from sce_torch.adversary.base import level as level_of
from sce_torch.adversary.fractional import scanned_pairs
from sce_torch.adversary.starts import Pool, explore
from sce_torch.arrays import Array
from sce_torch.ascent.base import FAR_KNEE, FAR_WEIGHT, Cycle, Step, found_lower
from sce_torch.ascent.curvature import gram, response
from sce_torch.config.schema import BundleConfig
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions import repulsion
from sce_torch.kernels.forms import ABSENT

EXPLORERS = 2  # new starts for each node and step
STEPS_EACH = 3  # of a relaxation, for each electron: an explorer cut shorter cannot beat a settled cut
RESPONSE_NODES = 6000  # divided by N: how many nodes estimate the curvature
RESPONSE_EVERY = 3  # steps; the curvature changes slowly
FIRST_REACHES = 1, 4, 12  # how far each of a node's first three starts is borrowed from
WHITENING_FLOOR = 1e-9  # see `Cycle.whitening`
FIRST_DAMPING = 0.1
LEAST_DAMPING = 1e-6
# ratios of the gain to the predicted one
ACCEPTED = 0.05
GOOD = 0.5
# the damping, after a good step and after a rejected one
LOOSEN = 0.4
TIGHTEN = 3.0
HEAT = 0.3  # the temperature, over the first slack's spread and then over the predicted gain
# ... but no less than these shares of the precision
FIRST_HEAT = 0.1
LEAST_HEAT = 0.02
IDLE_STEPS = 2  # of negligible gain end a cycle
# on the model; the second is relative to the step's cost
NEWTON_STEPS = 10
NEWTON_TOLERANCE = 0.02
# of Newton's line search
LENGTHS = 0.4 ** np.arange(12)
ARMIJO = 0.1
ACTIVE = 1e-4  # a cut with less weight adds nothing to the model's curvature
DISTINCT = 1e-3  # temperatures by which a node's second new cut must differ from its first
# a node hands on so many cuts, within so many temperatures of its best
KEPT_CUTS = 3
KEPT_HEAT = 3.0


class Tail(NamedTuple):
    """The penalty at the far nodes, as a quadratic in the step."""

    gradient: Tensor
    curvature: Tensor


class Bundle:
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
        starts = [pool.borrow(nodes, cycle.rng, reach) for reach in FIRST_REACHES]
        if (
            isinstance(self.problem, ProfileProblem) and self.problem.pairing < 1
        ):  # a cut of each count at every node
            starts[1] = scanned_pairs(self.problem, self.potential, nodes)[0]
            starts[2][:, 1] = ABSENT
        self.x, _ = self._relax(starts)  # (M, K, N, dim)
        self.basis = cycle.whitening(self.x[:, 0], self.weights, WHITENING_FLOOR)
        self._linearise()
        least = self.level.amin(1)
        mean = self.ranks.total(float(self.weights @ least))
        spread = self.ranks.total(float(self.weights @ (least - mean) ** 2)) ** 0.5
        self.temperature = max(HEAT * spread, FIRST_HEAT * cycle.precision / self.problem.pairing)
        self.damping = max(
            self.problem.tuning.first_damping * min(self.problem.electrons / 10, 1) ** 2, FIRST_DAMPING
        )

    def _relax(self, starts: list[Array]) -> tuple[Tensor, Tensor]:
        effort = TRAIN._replace(steps=max(TRAIN.steps, STEPS_EACH * self.problem.electrons))
        x, value = self.cycle.adversary().relax(
            self.problem.tensor(np.stack(starts, 1)).flatten(0, 1), effort
        )
        return x.unflatten(0, (-1, len(starts))), value.view(-1, len(starts))

    def _cuts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The level of configurations, and by how much a step lowers it."""
        count = self.problem.count
        (v, features) = self.potential.sums(x)
        if count.vacancy:
            features = torch.cat([count.weight(x)[..., None] * features, -count.lever(x)[..., None]], -1)
        slack = repulsion(self.problem.interaction, x) - v
        return count.level(slack, x, self.potential.prices), features @ self.basis

    def _linearise(self) -> None:
        """The cuts (level - slope . step) and int v rho (linear + moments . step), at the head."""
        self.level, self.slope = self._cuts(self.x)
        self.linear, moments = self.cycle.moments()
        self.moments = moments @ self.basis

    def _soft(self, level: Tensor) -> float:
        soft = -self.temperature * torch.logsumexp(level / -self.temperature, 1)
        return self.ranks.total(float(self.weights @ soft))

    def _tail(self) -> Tail:
        least, best = self.level.min(1)
        far = self.weights == 0
        excess = least[far] - self.ranks.total(float(self.weights @ least))
        weight = (
            FAR_WEIGHT
            * self.problem.pairing
            / self.ranks.total(len(excess))
            / (excess.abs() / FAR_KNEE).clamp_min(1)
        )
        rows = self.slope[self.rows[far], best[far]] - self.moments
        return Tail(
            self.ranks.sum((weight * excess) @ rows), self.ranks.sum(rows.T @ (weight[:, None] * rows))
        )

    def _response(self) -> Tensor:
        count = max(1, RESPONSE_NODES // self.problem.electrons // self.ranks.count)
        rows = self.rows[self.weights > 0]
        rows = rows[self.steps % 2 :: -(-len(rows) // count)] if len(rows) > count else rows
        weights = self.weights[rows] * (self.weights.sum() / self.weights[rows].sum())
        best = self.x[rows, self.level[rows].argmin(1)]
        basis = self.basis[: len(self.potential.head)]
        total = self.basis.new_zeros(2 * [self.basis.shape[1]])
        for own, x, _ in self.problem.count.groups(best):
            if x.shape[1] > 1:
                total += response(self.problem.interaction, self.potential, x, weights[own], basis)
        return self.ranks.sum(total)

    def _propose(self, pull: Tensor, metric: Tensor) -> Tensor:
        """Maximise pull . step + soft minimum of the cuts - step' metric step / 2."""
        step = torch.zeros_like(pull)
        level = self.level
        value = self._soft(self.level)
        for _ in range(NEWTON_STEPS):
            share = torch.softmax(level / -self.temperature, 1)
            mean = (share[:, None] @ self.slope)[:, 0]
            node, cut = ((share > ACTIVE) & (share.amax(1, True) < 1 - ACTIVE)).nonzero().T
            spread = self.slope[node, cut] - mean[node]
            spread *= (self.weights[node] * share[node, cut] / self.temperature).sqrt()[:, None]
            sums = self.ranks.sum(torch.cat([gram(spread), (self.weights @ mean)[None]]))
            ascent = pull - sums[-1] - metric @ step
            move = torch.linalg.solve(sums[:-1] + metric, ascent)
            expected = float(ascent @ move)
            change = self.slope @ move
            start = value
            for length in LENGTHS:
                trial = step + length * move
                gain = self._soft(level - length * change) + float(trial @ (pull - 0.5 * metric @ trial))
                if gain >= value + ARMIJO * length * expected:
                    step = trial
                    level = level - length * change
                    value = gain
                    break
            if value == start or expected < NEWTON_TOLERANCE * float(step @ metric @ step):
                break
        return step

    def _new_cuts(self, level: Tensor) -> tuple[Tensor, float]:
        """Relax each node's best cut, another of its cuts and some explorers; keep two of the results."""
        order = level.argsort(1)
        rng = self.cycle.rng
        other = torch.as_tensor(rng.integers(1, level.shape[1], len(level)), device=level.device)
        best, known = (self.x[self.rows, k].cpu().numpy() for k in (order[:, 0], order[self.rows, other]))
        pool = Pool(self.problem, best)
        x, value = self._relax(
            [best, known, *(explore(self.problem, best, pool, rng) for _ in range(EXPLORERS))]
        )
        found = found_lower(
            self.cycle, value[:, :2].amin(1, True).expand(-1, EXPLORERS).flatten(), value[:, 2:].flatten()
        )
        least, first = value.min(1)
        second = torch.where(value > least[:, None] + DISTINCT * self.temperature, value, torch.inf).argmin(1)
        return x[self.rows[:, None], torch.stack([first, second], 1)], found

    def step(self) -> Step:
        if self.steps % RESPONSE_EVERY == 0:
            self.curvature = self._response()
        tail = self._tail()
        head = self.potential.variables()
        before = self._soft(self.level)
        pairing = self.problem.pairing  # gains and curvatures scale with it, but a node's levels do not
        damping = pairing * self.damping * torch.eye(len(self.moments), device=head.device)
        metric = self.curvature + tail.curvature + damping
        step = self._propose(self.moments + tail.gradient, metric)
        tail_gain = float(step @ (tail.gradient - 0.5 * tail.curvature @ step))
        moved = self.level - self.slope @ step
        linear = self.linear + float(self.moments @ step)
        predicted = self._soft(moved) - before + linear - self.linear + tail_gain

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
            linear = self.ranks.total(float(self.cycle.integral(self.potential)))
        self.potential.set_variables(head)
        if not self.potential.linear:
            self._linearise()
        now = self._soft(self.level)
        ratio = (self._soft(moved) - now + linear - self.linear + tail_gain) / max(predicted, 1e-300)

        rank = torch.minimum(self.level - self.level.amin(1, True), moved - moved.amin(1, True))
        if ratio > ACCEPTED:
            self.potential.set_variables(trial)
            self.level = moved
            self.linear = linear
        keep = self.rows[:, None], rank.topk(min(self.config.cuts, rank.shape[1]), largest=False).indices
        self.x, self.level, self.slope = self.x[keep], self.level[keep], self.slope[keep]
        if not self.potential.linear:
            self._linearise()

        self.damping = max(
            LEAST_DAMPING, self.damping * (LOOSEN if ratio > GOOD else 1.0 if ratio > ACCEPTED else TIGHTEN)
        )
        # A deeper minimum than any known shows as a drop at the old head: soften the model to match.
        gain = max(HEAT * predicted, LEAST_HEAT * self.cycle.precision) / pairing
        wanted = max(gain, before - now - self.temperature)
        self.temperature = float(np.clip(wanted, 0.5 * self.temperature, 2 * self.temperature))
        self.steps += 1
        self.idle = (
            self.idle + 1
            if max(predicted, pairing * (before - now))
            < self.problem.tuning.negligible * self.cycle.precision
            else 0
        )
        self.done = self.idle >= IDLE_STEPS or self.steps >= self.config.steps * (
            1 if self.cycle.index else 2
        )
        if self.done:
            self.cycle.settle_price()
        return Step(self.linear + self.ranks.total(float(self.weights @ self.level.amin(1))), found)

    def pool_at_end(self) -> Array:
        level, order = self.level.sort(1)
        active = level - level[:, :1] < KEPT_HEAT * self.temperature
        active[:, KEPT_CUTS:] = False
        return self.x[self.rows[:, None], order][active].cpu().numpy()
