"""Fitting a potential to forces. This trains a network's hidden layers between bundle cycles.

Adam moves the hidden layers, and the head is solved by least squares at every step.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sce_torch.ascent.curvature import gram, softness
from sce_torch.interactions import Interaction
from sce_torch.potentials.base import Potential
from sce_torch.ranks import Ranks

BATCH = 1024  # points of one step, at the least
RATE = 3e-3  # Adam's
RIDGE = 1e-9  # keeps the head's weights small enough for float32
VALUE_WEIGHT = 0.01  # against the forces, which leave the constant free
FAR_VALUE_WEIGHT = 0.3  # ... and outside the density, where the value is known
FAR_MASS = 0.01  # of the weight lies on the far nodes
EVEN_MASS = 0.3  # ... and this much is spread evenly over the others, so that thin regions count
OUTLIER = 3.0  # spreads of the slack, beyond which a far node moves all the way to its target
WARM_UP = 10  # steps


class Targets(NamedTuple):
    """What v and its gradient should be at M points, and the square roots of the rows' weights."""

    points: Tensor  # (M, dim)
    value: Tensor  # (M,)
    value_root: Tensor  # (M,)
    force: Tensor  # (M, dim)
    force_root: Tensor  # (M,)

    def rows(self, index: Tensor) -> "Targets":
        return Targets(*(array[index] for array in self))

    def loss(self, value: Tensor, force: Tensor) -> Tensor:
        forces = ((force - self.force) * self.force_root[:, None]).square().sum()
        return forces + ((value - self.value) * self.value_root).square().sum()


def residual_targets(potential: Potential, aim: Targets) -> Targets:
    """What is left for features . head to fit."""
    base = potential.copy()
    base.head.zero_()
    value, force = map(torch.cat, zip(*map(base.gradient, aim.points.split(BATCH))))
    return aim._replace(value=aim.value - value, force=aim.force - force)


def pair_field(interaction: Interaction, x: Tensor) -> tuple[Tensor, Tensor]:
    """The potential of the other electrons at electron 0, and its gradient."""
    offset = x[:, :1] - x[:, 1:]
    distance = offset.norm(dim=-1, keepdim=True).clamp_min(1e-9)
    return interaction(distance).sum((1, 2)), (interaction.derivative(distance) / distance * offset).sum(1)


def slack_targets(
    interaction: Interaction,
    potential: Potential,
    x: Tensor,
    slack: Tensor,
    weights: Tensor,
    offset: float,
    ranks: Ranks,
) -> Targets:
    """From pinned minima x and their slack s: v + s/2, which is nearer the best potential than v.

    Outside the density (nodes of weight 0) nothing else moves, and the target is v + s - s(infinity).
    """
    far = weights == 0
    (value, force) = potential.gradient(x[:, 0])
    excess = slack - ranks.total(float(weights @ slack))
    spread = ranks.total(float(weights @ excess**2)) ** 0.5
    step = torch.where(far & (excess > OUTLIER * spread), 1.0, 0.5)
    force = force + step[:, None] * (pair_field(interaction, x)[1] - force)
    real = ranks.total(float((~far).sum()))
    mass = torch.where(
        far, FAR_MASS / ranks.total(float(far.sum())), (1 - EVEN_MASS) * weights + EVEN_MASS / real
    )
    value_root = (mass * torch.where(far, FAR_VALUE_WEIGHT, VALUE_WEIGHT)).sqrt()
    force_root = (mass * softness(interaction, x, ranks)).sqrt()
    return Targets(x[:, 0], value + step * excess - offset, value_root, force, force_root)


def _normal_equations(features: Tensor, gradients: Tensor, aim: Targets) -> Tensor:
    design = (gradients * aim.force_root[:, None, None]).flatten(0, 1)
    design = torch.cat([design, features * aim.value_root[:, None]])
    wanted = torch.cat([(aim.force * aim.force_root[:, None]).flatten(), aim.value * aim.value_root])
    return torch.cat([gram(design), (wanted @ design)[None]])


def _solve(equations: Tensor, ridge: float) -> Tensor:
    matrix = equations[:-1]
    diagonal = equations[:-1].diagonal()
    return torch.linalg.solve(
        matrix + torch.diag(ridge * (diagonal + 1e-3 * diagonal.median())), equations[-1]
    )


def _train_hidden(
    network: Potential, aim: Targets, steps: int, ridge: float, ranks: Ranks, rng: np.random.Generator
) -> None:
    hidden = network.hidden_parameters()
    at = network.inputs(aim.points)
    adam = torch.optim.Adam(hidden, RATE, betas=(0.9, 0.99))
    size = min(len(aim.points), max(BATCH, 4 * len(network.head)) // ranks.count)
    for step in range(steps):
        rows = torch.as_tensor(rng.choice(len(aim.points), size, replace=False), device=aim.points.device)
        part = [array[rows] for array in at]
        batch = aim.rows(rows)
        head = _solve(ranks.sum(_normal_equations(*network.design(part), batch)), ridge)
        with torch.enable_grad():
            network.requires_grad_(True)
            loss = batch.loss(*network.correction(part, head))
            gradients = torch.autograd.grad(loss, hidden, materialize_grads=True)
            network.requires_grad_(False)
        sums = ranks.sum(torch.cat([loss.detach()[None], *(g.flatten() for g in gradients)]))
        for parameter, gradient in zip(hidden, (sums[1:] / sums[0]).split([p.numel() for p in hidden])):
            parameter.grad = gradient.view_as(parameter)  # of the logarithm of the loss
        warm_up = min(1, (step + 1) / WARM_UP)
        decay = (1 + math.cos(math.pi * step / steps)) / 2
        adam.param_groups[0]["lr"] = RATE * warm_up * decay
        adam.step()
    network.zero_grad()


def fit(
    potential: Potential,
    aim: Targets,
    steps: int,
    ranks: Ranks,
    rng: np.random.Generator,
    ridge: float = RIDGE,
) -> None:
    """Fit a potential that is linear in its head; a network's hidden layers take `steps` steps first."""
    aim = residual_targets(potential, aim)
    if potential.hidden_parameters() and steps:
        _train_hidden(potential, aim, steps, ridge, ranks, rng)
    parts = map(aim.rows, torch.arange(len(aim.value), device=aim.value.device).split(BATCH))
    equations = [
        _normal_equations(potential.features(p.points), potential.feature_gradients(p.points), p)
        for p in parts
    ]
    potential.head.copy_(_solve(ranks.sum(torch.stack(equations).sum(0)), ridge))
