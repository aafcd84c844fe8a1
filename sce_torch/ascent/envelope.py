"""Adam on all weights. By the envelope theorem the dual's gradient holds the minimisers fixed."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary.base import TRAIN, Effort
from sce_torch.adversary.base import level as level_of
from sce_torch.adversary.starts import Pool, explore
from sce_torch.arrays import Array
from sce_torch.ascent.base import FAR_KNEE, FAR_WEIGHT, Cycle, Step, found_lower
from sce_torch.config.schema import EnvelopeConfig

FOLLOW = Effort(20, 1e-7)  # v changes little in a step
NEAR = 1e-3  # the spread of the slack that the config's rate suits
DECAY = 0.6  # of the rate from one cycle to the next, at the fastest
HIDDEN_RATE = 0.1  # of the hidden layers, which are not whitened, over the head's
BETAS = 0.5, 0.99  # little momentum, since the minimisers jump
WHITENING_FLOOR = 1e-4  # see `Cycle.whitening`; Adam's noise would blow up in weaker directions
# the first temperature over the slack's spread, and its fall in a cycle
HEAT = 0.2
COOLING = 0.1
ACTIVE = 1e-3  # configurations with less weight are left out of the gradient


def backpropagate(cycle: Cycle, x: Tensor, weights: Tensor) -> None:
    """Add to each parameter's `grad` this rank's part of d/dw of int v rho + sum_k weights_k slack(x_k)."""
    with torch.enable_grad():
        slacks = level_of(cycle.problem, cycle.potential, x)
        (cycle.integral(cycle.potential) + weights @ slacks).backward()


class Envelope:
    def __init__(self, config: EnvelopeConfig, cycle: Cycle) -> None:
        self.config = config
        self.cycle = cycle
        self.done = False
        self.steps = 0
        problem = cycle.problem
        potential = cycle.potential
        nodes, self.weights = cycle.draw_nodes()
        self.rows = torch.arange(len(nodes), device=self.weights.device)
        pool = Pool(problem, cycle.pool)
        self.x, _ = self._relax([pool.borrow(nodes, cycle.rng, reach) for reach in (1, 12)], TRAIN)
        self.basis = cycle.whitening(self.x[:, 0], self.weights, WHITENING_FLOOR)
        least = level_of(problem, potential, self.x).amin(1)
        mean = cycle.ranks.total(float(self.weights @ least))
        spread = cycle.ranks.total(float(self.weights @ (least - mean) ** 2)) ** 0.5
        self.heat = max(HEAT * spread, cycle.precision)
        # The distance to the best potential goes as the root of the slack's spread.
        self.rate = config.rate * max(DECAY**cycle.index, (spread / NEAR) ** 0.5)
        self.move = self.basis.new_zeros(self.basis.shape[1])  # of the head, in whitened coordinates
        self.hidden = potential.hidden_parameters()
        groups: list[dict[str, Any]] = [{"params": [self.move]}, {"params": self.hidden}]
        self.adam = torch.optim.Adam(groups, betas=BETAS, maximize=True)

    def _relax(self, starts: list[Array], effort: Effort) -> tuple[Tensor, Tensor]:
        stacked = self.cycle.problem.tensor(np.stack(starts, 1))
        x, value = self.cycle.adversary().relax(stacked.flatten(0, 1), effort)
        return x.view_as(stacked), value.view(-1, len(starts))

    def step(self) -> Step:
        cycle = self.cycle
        problem = cycle.problem
        potential = cycle.potential
        ranks = cycle.ranks
        progress = self.steps / self.config.steps
        self.temperature = self.heat * COOLING**progress
        level = level_of(problem, potential, self.x)
        best = self.x[self.rows, level.argmin(1)].cpu().numpy()
        x, value = self._relax([best, explore(problem, best, Pool(problem, best), cycle.rng)], FOLLOW)
        self.x = torch.cat([self.x, x], 1)[:, -self.config.cuts :]
        self.level = torch.cat([level, level_of(problem, potential, x)], 1)[:, -self.config.cuts :]

        least = self.level.amin(1)
        far = self.weights == 0
        mean = ranks.total(float(self.weights @ least))
        pull = -FAR_WEIGHT * (least - mean).clamp(-FAR_KNEE, FAR_KNEE) * far / ranks.total(float(far.sum()))
        weights = self.weights * (1 - ranks.total(float(pull.sum()))) + pull
        share = torch.softmax(self.level / -self.temperature, 1)
        share = share * (share > ACTIVE)
        share = share / share.sum(1, True)
        linear = ranks.total(float(cycle.integral(potential)))
        potential.requires_grad_(True)
        active = self.x[share > 0]
        mass = (weights[:, None] * share)[share > 0]
        backpropagate(cycle, active, mass)
        lever = ranks.sum((mass @ problem.count.lever(active))[None])[: len(potential.prices)]
        potential.requires_grad_(False)
        for parameter in (*self.hidden, potential.head):
            if parameter.grad is None:  # a user's network may hold weights that it does not use
                continue
            parameter.grad = total = ranks.sum(parameter.grad)
            if parameter is potential.head:
                self.move.grad = torch.cat([total, lever]) @ self.basis
        rate = self.rate * (1 + math.cos(math.pi * progress)) / 2
        self.adam.param_groups[0]["lr"] = rate
        self.adam.param_groups[1]["lr"] = HIDDEN_RATE * rate
        self.adam.step()
        potential.set_variables(potential.variables() + self.basis @ self.move)
        self.move.zero_()
        potential.zero_grad()
        self.steps += 1
        self.done = self.steps >= self.config.steps
        if self.done:
            cycle.settle_price()
        return Step(linear + mean, found_lower(cycle, value[:, 0], value[:, 1]))

    def pool_at_end(self) -> Array:
        order = self.level.topk(2, largest=False).indices
        return self.x[self.rows[:, None], order].flatten(0, 1).cpu().numpy()
