"""Adam on all weights. By the envelope theorem the dual's gradient holds the minimisers fixed."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from sce_torch.adversary.base import TRAIN, Effort
from sce_torch.adversary.base import level as level_of
from sce_torch.adversary.starts import Pool, explore
from sce_torch.arrays import Array
from sce_torch.ascent.base import Cycle, Step, Whitening, mean_and_spread
from sce_torch.config.schema import EnvelopeConfig


@dataclass(frozen=True)
class EnvelopeTuning:
    """Adam's rates, and the soft minimum that it climbs.

    Attributes:
        follow: The relaxation after a step, which is short since v changes little.
        near: The spread of the slack that the config's rate suits.
        decay: Of the rate from one cycle to the next, at the fastest.
        hidden_rate: Of the hidden layers, which are not whitened, over the head's.
        betas: Little momentum, since the minimisers jump.
        heat: The first temperature over the slack's spread.
        cooling: The temperature's fall in a cycle.
        active: Configurations with a smaller share are not worth backpropagating.
    """

    follow: Effort = field(default=Effort(20, 1e-7))
    near: float = 1e-3
    decay: float = 0.6
    hidden_rate: float = 0.1
    betas: tuple[float, float] = (0.5, 0.99)
    heat: float = 0.2
    cooling: float = 0.1
    active: float = 1e-3


def backpropagate(cycle: Cycle, x: Tensor, weights: Tensor) -> None:
    """Add to each parameter's `grad` this rank's part of d/dw of int v rho + sum_k weights_k slack(x_k)."""
    with torch.enable_grad():
        slacks = level_of(cycle.problem, cycle.potential, x)
        (cycle.integral(cycle.potential) + weights @ slacks).backward()


class Envelope:
    tuning = EnvelopeTuning()
    whitening = Whitening(floor=1e-4)  # Adam's noise would blow up in weaker directions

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
        self.x, _ = cycle.relax([pool.borrow(nodes, cycle.rng, reach) for reach in (1, 12)], TRAIN)
        self.basis = self.whitening.basis(cycle, self.x[:, 0], self.weights)
        _, spread = mean_and_spread(level_of(problem, potential, self.x).amin(1), self.weights, cycle.ranks)
        self.heat = max(self.tuning.heat * spread, cycle.precision)
        # The distance to the best potential goes as the root of the slack's spread.
        self.rate = config.rate * max(self.tuning.decay**cycle.index, (spread / self.tuning.near) ** 0.5)
        self.move = self.basis.new_zeros(self.basis.shape[1])  # of the head, in whitened coordinates
        self.hidden = potential.hidden_parameters()
        groups: list[dict[str, Any]] = [{"params": [self.move]}, {"params": self.hidden}]
        self.adam = torch.optim.Adam(groups, betas=self.tuning.betas, maximize=True)

    def step(self) -> Step:
        cycle = self.cycle
        problem = cycle.problem
        potential = cycle.potential
        ranks = cycle.ranks
        progress = self.steps / self.config.steps
        temperature = self.heat * self.tuning.cooling**progress
        level = level_of(problem, potential, self.x)
        best = self.x[self.rows, level.argmin(1)].cpu().numpy()
        explorer = explore(problem, best, Pool(problem, best), cycle.rng)
        x, value = cycle.relax([best, explorer], self.tuning.follow)
        self.x = torch.cat([self.x, x], 1)[:, -self.config.cuts :]
        self.level = torch.cat([level, level_of(problem, potential, x)], 1)[:, -self.config.cuts :]

        least = self.level.amin(1)
        far = self.weights == 0
        mean = ranks.total(float(self.weights @ least))
        pull = (
            cycle.far_penalty.stiffness(least - mean) * (mean - least) * far / ranks.total(float(far.sum()))
        )
        weights = self.weights * (1 - ranks.total(float(pull.sum()))) + pull
        share = torch.softmax(self.level / -temperature, 1)
        share = share * (share > self.tuning.active)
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
        self.adam.param_groups[1]["lr"] = self.tuning.hidden_rate * rate
        self.adam.step()
        potential.set_variables(potential.variables() + self.basis @ self.move)
        self.move.zero_()
        potential.zero_grad()
        self.steps += 1
        self.done = self.steps >= self.config.steps
        if self.done:
            cycle.settle_price()
        return Step(linear + mean, cycle.found_lower(value[:, :1], value[:, 1:]))

    def pool_at_end(self) -> Array:
        order = self.level.topk(2, largest=False).indices
        return self.x[self.rows[:, None], order].flatten(0, 1).cpu().numpy()
