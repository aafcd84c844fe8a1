"""Proximal bundle ascent on the head.

Every relaxed configuration is a cut: an upper bound on its node's slack that is linear in the head.
The model is a soft minimum over each node's cuts; Newton's method maximises it under a metric, and a
ratio test with the enlarged pool on both sides accepts the step or not. A rejected step keeps its cuts.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary.base import TRAIN, slack
from sce_torch.adversary.starts import Donors, explore
from sce_torch.arrays import Array
from sce_torch.ascent.base import FAR_KNEE, FAR_WEIGHT, Cycle, Step, found_lower
from sce_torch.ascent.curvature import response
from sce_torch.config.schema import BundleConfig
from sce_torch.potentials.base import electron_sum

EXPLORERS = 2  # new starts for each node and step
RESPONSE_NODES = 6000  # divided by N: how many nodes estimate the curvature


class Tail(NamedTuple):
    """The penalty at the far nodes, as a quadratic in the step."""

    gradient: Tensor
    curvature: Tensor


class Bundle:
    def __init__(self, config: BundleConfig, cycle: Cycle) -> None:
        self.config, self.cycle, self.done = config, cycle, False
        self.problem, self.potential, self.ranks = cycle.problem, cycle.potential, cycle.ranks
        self.steps, self.calm = 0, 0
        nodes, self.weights = cycle.draw_nodes()
        self.rows = torch.arange(len(nodes), device=self.weights.device)
        donors = Donors(self.problem, cycle.donors)
        starts = [donors.borrow(nodes, cycle.rng, reach) for reach in (1, 4, 12)]
        self.pool, _ = self._relax(starts)  # (M, K, N, dim)
        self.basis = cycle.whitening(self.pool[:, 0], self.weights, 1e-9)
        self._linearise()
        least = self.level.amin(1)
        mean = self.ranks.total(float(self.weights @ least))
        spread = self.ranks.total(float(self.weights @ (least - mean) ** 2)) ** 0.5
        self.temperature = max(0.3 * spread, 0.1 * cycle.precision)
        self.damping = 0.1

    def _relax(self, starts: list[Array]) -> tuple[Tensor, Tensor]:
        x, value = self.cycle.adversary().relax(self.problem.tensor(np.stack(starts, 1)).flatten(0, 1), TRAIN)
        return x.unflatten(0, (-1, len(starts))), value.view(-1, len(starts))

    def _slack(self, x: Tensor) -> Tensor:
        return slack(self.problem.interaction, self.potential, x)

    def _slopes(self, x: Tensor) -> Tensor:
        return electron_sum(self.potential.features, x) @ self.basis

    def _linearise(self) -> None:
        """The cuts (level - slope . step) and int v rho (linear + moments . step), at the head."""
        self.level, self.slope = self._slack(self.pool), self._slopes(self.pool)
        self.linear = self.ranks.total(float(self.cycle.integral(self.potential)))
        self.moments = self.ranks.sum(self.cycle.integral(self.potential.features) @ self.basis)

    def _soft(self, level: Tensor) -> float:
        soft = -self.temperature * torch.logsumexp(level / -self.temperature, 1)
        return self.ranks.total(float(self.weights @ soft))

    def _tail(self) -> Tail:
        least, best = self.level.min(1)
        far = self.weights == 0
        excess = least[far] - self.ranks.total(float(self.weights @ least))
        weight = FAR_WEIGHT / self.ranks.total(len(excess)) / (excess.abs() / FAR_KNEE).clamp_min(1)
        rows = self.slope[self.rows[far], best[far]] - self.moments
        return Tail(
            self.ranks.sum((weight * excess) @ rows), self.ranks.sum(rows.T @ (weight[:, None] * rows))
        )

    def _response(self) -> Tensor:
        count = max(1, RESPONSE_NODES // self.problem.electrons // self.ranks.count)
        rows = self.rows[self.weights > 0]
        rows = rows[self.steps % 2 :: -(-len(rows) // count)] if len(rows) > count else rows
        weights = self.weights[rows] * (self.weights.sum() / self.weights[rows].sum())
        best = self.pool[rows, self.level[rows].argmin(1)]
        return self.ranks.sum(response(self.problem.interaction, self.potential, best, weights, self.basis))

    def _propose(self, pull: Tensor, metric: Tensor) -> Tensor:
        """Maximise pull . step + soft minimum of the cuts - step' metric step / 2."""
        step, level, value = torch.zeros_like(pull), self.level, self._soft(self.level)
        for _ in range(10):
            share = torch.softmax(level / -self.temperature, 1)
            mean = (share[:, None] @ self.slope)[:, 0]
            node, cut = ((share > 1e-4) & (share.amax(1, True) < 1 - 1e-4)).nonzero().T
            spread = self.slope[node, cut] - mean[node]
            spread *= (self.weights[node] * share[node, cut] / self.temperature).sqrt()[:, None]
            sums = self.ranks.sum(torch.cat([spread.T @ spread, (self.weights @ mean)[None]]))
            ascent = pull - sums[-1] - metric @ step
            move = torch.linalg.solve(sums[:-1] + metric, ascent)
            expected, change, start = float(ascent @ move), self.slope @ move, value
            for length in 0.4 ** np.arange(12):
                trial = step + length * move
                gain = self._soft(level - length * change) + float(trial @ (pull - 0.5 * metric @ trial))
                if gain >= value + 0.1 * length * expected:
                    step, level, value = trial, level - length * change, gain
                    break
            if value == start or expected < 0.02 * float(step @ metric @ step):
                break
        return step

    def _new_cuts(self, level: Tensor) -> tuple[Tensor, float]:
        """Relax each node's best cut, another of its cuts and some explorers; keep two of the results."""
        order, rng = level.argsort(1), self.cycle.rng
        other = torch.as_tensor(rng.integers(1, level.shape[1], len(level)), device=level.device)
        best, known = (self.pool[self.rows, k].cpu().numpy() for k in (order[:, 0], order[self.rows, other]))
        donors = Donors(self.problem, best)
        x, value = self._relax(
            [best, known, *(explore(self.problem, best, donors, rng) for _ in range(EXPLORERS))]
        )
        found = found_lower(
            self.cycle, value[:, :2].amin(1, True).expand(-1, EXPLORERS).flatten(), value[:, 2:].flatten()
        )
        least, first = value.min(1)
        second = torch.where(value > least[:, None] + 1e-3 * self.temperature, value, torch.inf).argmin(1)
        return x[self.rows[:, None], torch.stack([first, second], 1)], found

    def step(self) -> Step:
        if self.steps % 3 == 0:
            self.curvature = self._response()
        tail, head, before = self._tail(), self.potential.head.clone(), self._soft(self.level)
        metric = (
            self.curvature + tail.curvature + self.damping * torch.eye(len(self.moments), device=head.device)
        )
        step = self._propose(self.moments + tail.gradient, metric)
        tail_gain = float(step @ (tail.gradient - 0.5 * tail.curvature @ step))
        moved, linear = self.level - self.slope @ step, self.linear + float(self.moments @ step)
        predicted = self._soft(moved) - before + linear - self.linear + tail_gain

        self.potential.head.add_(self.basis @ step)
        cuts, found = self._new_cuts(moved)
        self.pool = torch.cat([self.pool, cuts], 1)
        if self.potential.linear:
            level, slope = self._slack(cuts), self._slopes(cuts)
            moved, self.slope = torch.cat([moved, level], 1), torch.cat([self.slope, slope], 1)
            self.level = torch.cat([self.level, level + slope @ step], 1)
        else:
            moved, linear = (
                self._slack(self.pool),
                self.ranks.total(float(self.cycle.integral(self.potential))),
            )
        trial = self.potential.head.clone()
        self.potential.head.copy_(head)
        if not self.potential.linear:
            self._linearise()
        now = self._soft(self.level)
        ratio = (self._soft(moved) - now + linear - self.linear + tail_gain) / max(predicted, 1e-300)

        rank = torch.minimum(self.level - self.level.amin(1, True), moved - moved.amin(1, True))
        if ratio > 0.05:
            self.potential.head.copy_(trial)
            self.level, self.linear = moved, linear
        keep = self.rows[:, None], rank.topk(min(self.config.cuts, rank.shape[1]), largest=False).indices
        self.pool, self.level, self.slope = self.pool[keep], self.level[keep], self.slope[keep]
        if not self.potential.linear:
            self._linearise()

        self.damping = max(1e-6, self.damping * (0.4 if ratio > 0.5 else 1.0 if ratio > 0.05 else 3.0))
        # A deeper minimum than any known shows as a drop at the old head: soften the model to match.
        wanted = max(0.3 * predicted, before - now - self.temperature, 0.02 * self.cycle.precision)
        self.temperature = float(np.clip(wanted, 0.5 * self.temperature, 2 * self.temperature))
        self.steps += 1
        self.calm = self.calm + 1 if max(predicted, before - now) < 0.01 * self.cycle.precision else 0
        self.done = self.calm >= 2 or self.steps >= self.config.steps * (1 if self.cycle.index else 2)
        return Step(self.linear + self.ranks.total(float(self.weights @ self.level.amin(1))), found)

    def donors(self) -> Array:
        level, order = self.level.sort(1)
        active = level - level[:, :1] < 3 * self.temperature
        active[:, 3:] = False
        return self.pool[self.rows[:, None], order][active].cpu().numpy()
