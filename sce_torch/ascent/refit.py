"""Fitting a potential to forces: its start, and a network's hidden layers between bundle cycles."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from sce_torch.arrays import Array, Mask
from sce_torch.ascent.base import mean_and_spread
from sce_torch.ascent.curvature import gram, softness
from sce_torch.geometry.base import Problem
from sce_torch.interactions import Interaction
from sce_torch.potentials.base import Potential
from sce_torch.ranks import Ranks


class Targets(NamedTuple):
    """What v and its gradient should be at M points, and the square roots of the rows' weights."""

    points: Tensor  # (M, dim)
    value: Tensor  # (M,)
    value_root: Tensor  # (M,)
    force: Tensor  # (M, dim)
    force_root: Tensor  # (M,)

    def rows(self, index: Tensor | slice) -> "Targets":
        return Targets(*(array[index] for array in self))

    def loss(self, value: Tensor, force: Tensor) -> Tensor:
        forces = ((force - self.force) * self.force_root[:, None]).square().sum()
        return forces + ((value - self.value) * self.value_root).square().sum()


def pair_field(interaction: Interaction, x: Tensor) -> tuple[Tensor, Tensor]:
    """The potential of the other electrons at electron 0, and its gradient."""
    offset = x[:, :1] - x[:, 1:]
    distance = offset.norm(dim=-1, keepdim=True).clamp_min(1e-9)
    return interaction(distance).sum((1, 2)), (interaction.derivative(distance) / distance * offset).sum(1)


@dataclass(frozen=True)
class TargetWeights:
    """Makes this rank's targets. Forces count by how far they move an electron.

    Attributes:
        value: Of v inside the density. It is small, and only fixes the constant that forces leave free.
        far_value: Of v outside the density, where it is known.
        outer_mass: The share of a plan's outermost points, which alone fix the constant there.
        far_mass: The share of an audit's far nodes.
        even_mass: ... and the share that is spread evenly over the others, so that thin regions count.
        outlier: Spreads of the slack, beyond which a far node moves all the way to its target.
        known_force: Of the forces of a known v, beside 1 for its values, on which levels depend directly.
        known_nodes: The near and far points at which that v is taken: several to each knot or unit.
    """

    value: float = 0.01
    far_value: float = 0.3
    outer_mass: float = 0.03
    far_mass: float = 0.01
    even_mass: float = 0.3
    outlier: float = 3.0
    known_force: float = 0.3
    known_nodes: tuple[int, int] = (2048, 256)

    def from_plan(self, problem: Problem, pinned: Array, outer: Mask, ranks: Ranks) -> Targets:
        """The forces on electron 0 in a plan's configurations (M, N, dim), which the best v balances."""
        x = problem.tensor(pinned)
        far = torch.as_tensor(outer, device=problem.device)
        value, force = pair_field(problem.interaction, x)
        mass = torch.where(far, self.outer_mass / max(outer.sum(), 1), 1 / len(x)).to(x)
        value_root = (self.far_value * mass * far).sqrt()
        force_root = (mass * softness(problem.interaction, x, Ranks())).sqrt()
        return Targets(x[:, 0], value, value_root, force, force_root).rows(ranks.share)

    def from_known(
        self,
        problem: Problem,
        v: Callable[[Array], tuple[Tensor, Tensor]],
        ranks: Ranks,
        rng: np.random.Generator,
    ) -> Targets:
        """`v` gives the values (M,) and gradients (M, dim) of a potential in the problem's frame."""
        near, far = self.known_nodes
        points = np.concatenate([problem.nodes(near, rng)[0], problem.far_nodes(far, rng)])[ranks.share]
        value, force = v(points)
        root = torch.ones_like(value)
        return Targets(problem.tensor(points), value, root, force, self.known_force * root)

    def from_slack(
        self,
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
        value, force = potential.gradient(x[:, 0])
        mean, spread = mean_and_spread(slack, weights, ranks)
        excess = slack - mean
        step = torch.where(far & (excess > self.outlier * spread), 1.0, 0.5)
        force = force + step[:, None] * (pair_field(interaction, x)[1] - force)
        near_mass = (1 - self.even_mass) * weights + self.even_mass / ranks.total(float((~far).sum()))
        mass = torch.where(far, self.far_mass / ranks.total(float(far.sum())), near_mass)
        value_root = (mass * torch.where(far, self.far_value, self.value)).sqrt()
        force_root = (mass * softness(interaction, x, ranks)).sqrt()
        return Targets(x[:, 0], value + step * excess - offset, value_root, force, force_root)


def _normal_equations(features: Tensor, gradients: Tensor, aim: Targets) -> Tensor:
    design = (gradients * aim.force_root[:, None, None]).flatten(0, 1)
    design = torch.cat([design, features * aim.value_root[:, None]])
    wanted = torch.cat([(aim.force * aim.force_root[:, None]).flatten(), aim.value * aim.value_root])
    return torch.cat([gram(design), (wanted @ design)[None]])


@dataclass(frozen=True)
class ForceFit:
    """Adam moves a network's hidden layers, and the head is solved by least squares at every step.

    Attributes:
        steps: Of Adam. With none, only the head is fitted.
        batch: The points of one step, at the least. It grows with the head, lest that fit single points.
        rate: Adam's, at its peak.
        warm_up: Steps in which the rate rises, while Adam learns the gradients' sizes.
        ridge: Keeps the head's weights small enough for float32.
    """

    steps: int = 0
    batch: int = 1024
    rate: float = 3e-3
    warm_up: int = 10
    ridge: float = 1e-9

    def _solve(self, equations: Tensor) -> Tensor:
        matrix = equations[:-1]
        ridge = self.ridge * (matrix.diagonal() + 1e-3 * matrix.diagonal().median())
        return torch.linalg.solve(matrix + torch.diag(ridge), equations[-1])

    def _train_hidden(self, network: Potential, aim: Targets, ranks: Ranks, rng: np.random.Generator) -> None:
        hidden = network.hidden_parameters()
        # The class Adam would import torch's compiler, which takes as long as a small run.
        means, squares = ([torch.zeros_like(parameter) for parameter in hidden] for _ in range(2))
        counts = [torch.zeros(()) for _ in hidden]
        options: Any = {"beta1": 0.9, "beta2": 0.99, "eps": 1e-8, "weight_decay": 0, "amsgrad": False}
        size = min(len(aim.points), max(self.batch, 4 * len(network.head)) // ranks.count)
        for step in range(self.steps):
            rows = torch.as_tensor(rng.choice(len(aim.points), size, replace=False), device=aim.points.device)
            batch = aim.rows(rows)
            inputs = network.inputs(batch.points)
            head = self._solve(ranks.sum(_normal_equations(*network.design(inputs), batch)))
            with torch.enable_grad():
                network.requires_grad_(True)
                loss = batch.loss(*network.correction(inputs, head))
                gradients = torch.autograd.grad(loss, hidden, materialize_grads=True)
                network.requires_grad_(False)
            sums = ranks.sum(torch.cat([loss.detach()[None], *(g.flatten() for g in gradients)]))
            # Those of the loss's logarithm: a batch with an outlier then counts no more than another.
            parts = (sums[1:] / sums[0]).split([parameter.numel() for parameter in hidden])
            slopes = [part.view_as(parameter) for parameter, part in zip(hidden, parts)]
            decay = (1 + math.cos(math.pi * step / self.steps)) / 2
            rate = self.rate * min(1, (step + 1) / self.warm_up) * decay
            adam(
                hidden, slopes, means, squares, [], counts, foreach=False, lr=rate, maximize=False, **options
            )

    def fit(self, potential: Potential, aim: Targets, ranks: Ranks, rng: np.random.Generator) -> None:
        """Change a potential that is linear in its head. `aim` holds this rank's points."""
        base = potential.copy()
        base.head.zero_()
        value, force = map(torch.cat, zip(*map(base.gradient, aim.points.split(self.batch))))
        aim = aim._replace(value=aim.value - value, force=aim.force - force)  # what is left for the head
        if potential.hidden_parameters() and self.steps:
            self._train_hidden(potential, aim, ranks, rng)
        equations = base.head.new_zeros(len(base.head) + 1, len(base.head))
        for first in range(0, len(aim.points), self.batch):
            part = aim.rows(slice(first, first + self.batch))
            equations += _normal_equations(*potential.design(potential.inputs(part.points)), part)
        potential.head.copy_(self._solve(ranks.sum(equations)))
