"""The adversaries in plain torch, for any device and any potential."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sce_torch.adversary.base import Effort, Minima
from sce_torch.interactions import Interaction
from sce_torch.interactions.numerics import pair_stiffness
from sce_torch.kernels.bfgs import ARMIJO, GROW, SHORTEST, SHRINK
from sce_torch.potentials.base import Potential


class Iterate(NamedTuple):
    x: Tensor  # (M, N, dim)
    value: Tensor  # (M,)
    gradient: Tensor  # (M, N, dim), zero for a pinned electron
    cost: Tensor  # (M,) the repulsion
    softness: Tensor  # (M, N, 1): 1 / (2 sum_j d_ij^-3)
    nearest: Tensor  # (M, N)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1))


def _choose(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)


@dataclass(frozen=True)
class Batched:
    """Thousands of L-BFGS runs at once, each with its own line search.

    Attributes:
        memory: Past steps that shape the inverse Hessian: the usual number.
        compact: The unfinished rows are copied to a smaller batch once they are fewer than this share.
        pairs: Of electrons in one batch, so that its arrays take some hundred MB.
    """

    interaction: Interaction
    potential: Potential
    memory: int = 10
    compact: float = 0.8
    pairs: int = 2**22
    tabulated: bool = False

    def _evaluate(self, x: Tensor, first: int) -> Iterate:
        offset = x[:, :, None] - x[:, None]
        others = 1 - torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        distance = (offset.square().sum(-1) + 1e-24).sqrt() + 1e30 * (1 - others)
        cost = 0.5 * (self.interaction(distance) * others).sum((1, 2))
        gradient = ((self.interaction.derivative(distance) / distance)[..., None] * offset).sum(2)
        v, force = self.potential.gradient(x[:, first:].flatten(0, 1))
        value = cost - v.view(len(x), -1).sum(1)
        gradient[:, first:] -= force.view_as(x[:, first:])
        gradient[:, :first] = 0
        near = (distance + self.interaction.softening).reciprocal()
        softness = pair_stiffness(self.interaction, distance).sum(2, True).reciprocal()
        return Iterate(x, value, gradient, cost, softness, 1 / near.amax(2))

    @staticmethod
    def _direction(at: Iterate, scale: Tensor, history: list[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
        """H g, by the two-loop recursion. A row that made no update at some step has rate 0 there."""
        q = at.gradient
        alphas = []
        for step, change, rate in reversed(history):
            alphas.append(rate * _dot(step, q))
            q = torch.addcmul(q, alphas[-1][:, None, None], change, value=-1)
        q = q * at.softness * scale[:, None, None]
        for (step, change, rate), alpha in zip(history, reversed(alphas)):
            q = torch.addcmul(q, (alpha - rate * _dot(change, q))[:, None, None], step)
        return q

    def _minimise(self, starts: Tensor, effort: Effort, first: int) -> Minima:
        at = self._evaluate(starts, first)
        result = Minima(starts.clone(), at.value.clone())
        rows = torch.arange(len(starts), device=starts.device)
        length = torch.ones_like(at.value)
        scale = torch.ones_like(at.value)
        still = torch.zeros_like(rows)
        history: list[tuple[Tensor, Tensor, Tensor]] = []
        for _ in range(effort.steps):
            direction = self._direction(at, scale, history)
            still = (still + 1) * (_dot(direction, at.gradient) < effort.tolerance * at.cost)
            cap = (2 * direction.norm(dim=-1) / at.nearest).amax(1).clamp_min(1)
            step = -(length / cap)[:, None, None] * direction
            trial = self._evaluate(at.x + step, first)
            fall = -_dot(step, at.gradient)
            change = trial.gradient - at.gradient
            accept = trial.value <= at.value - ARMIJO * fall
            bend = _dot(step, change)
            bent = accept & (bend > ARMIJO * fall) & (bend > 1e-200)
            rate = torch.where(bent, bend.reciprocal(), 0.0)
            history = [*history[1 - self.memory :], (step, _choose(bent, change, step), rate)]
            grown = torch.where(accept & (cap <= 1), 2 * scale, scale)
            scale = torch.where(bent, bend / _dot(change, change * at.softness), grown)
            length = torch.where(accept, (GROW * length).clamp_max(1), SHRINK * length)
            at = Iterate(*(_choose(accept, new, old) for new, old in zip(trial, at)))
            result.x[rows] = at.x
            result.value[rows] = at.value
            going = (still < 2) & (length > SHORTEST)
            if (left := int(going.sum())) == 0:
                break
            if left < self.compact * len(rows):
                keep = going.nonzero()[:, 0]
                at = Iterate(*(part[keep] for part in at))
                history = [(a[keep], b[keep], c[keep]) for a, b, c in history]
                rows = rows[keep]
                length = length[keep]
                scale = scale[keep]
                still = still[keep]
        return result

    @torch.no_grad()
    def relax(self, starts: Tensor, effort: Effort, pinned: bool = True) -> Minima:
        n = starts.shape[1]
        size = max(16, self.pairs // (n * max(n, len(self.potential.head))))
        parts = [self._minimise(part, effort, int(pinned)) for part in starts.split(size)]
        return Minima(torch.cat([p.x for p in parts]), torch.cat([p.value for p in parts]))


@dataclass(frozen=True)
class Reference:
    """One `torch.optim.LBFGS` for each start: slow, plain, and what the others are tested against."""

    interaction: Interaction
    potential: Potential
    tabulated: bool = False

    def _minimise(self, start: Tensor, effort: Effort, first: int) -> tuple[Tensor, Tensor]:
        moving = start[first:].clone().requires_grad_()
        change = effort.tolerance * float(self.interaction(torch.pdist(start)).sum().clamp_max(1e3))
        optimizer = torch.optim.LBFGS(
            [moving], max_iter=effort.steps, tolerance_change=change, line_search_fn="strong_wolfe"
        )

        def energy() -> Tensor:
            x = torch.cat([start[:first], moving])
            value = self.interaction(torch.pdist(x)).sum() - self.potential(moving).sum()
            (moving.grad,) = torch.autograd.grad(value, moving)
            return value.detach()

        with torch.enable_grad():
            optimizer.step(energy)
            return torch.cat([start[:first], moving.detach()]), energy()

    def relax(self, starts: Tensor, effort: Effort, pinned: bool = True) -> Minima:
        x, values = zip(*(self._minimise(start, effort, int(pinned)) for start in starts))
        return Minima(torch.stack(x), torch.stack(values))
