"""What every potential offers. Potentials live in the solver's frame (see `problem`)."""

from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from sce_torch.arrays import Array

CHUNK = 2048  # points at a time: a layer's activations then stay in the cache


class Potential(nn.Module):
    """v: (..., dim) -> (...), which tends to (N - 1) / |r| whatever its parameters are.

    The constructor's arguments are the keys of `state_dict()`, so a checkpoint rebuilds it whole.
    """

    kind: ClassVar[str]
    linear: ClassVar[bool] = True  # in `head`
    local: ClassVar[bool] = False  # each feature covers a stretch of its own, so no large weights cancel
    head: nn.Parameter  # (P,): what the bundle and Nelder-Mead move

    def features(self, x: Tensor) -> Tensor:
        """dv / dhead, (M, dim) -> (M, P)."""
        raise NotImplementedError

    def feature_gradients(self, x: Tensor) -> Tensor:
        """The spatial derivatives of `features`, (M, dim, P)."""
        steps = 1e-6 * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return torch.stack([self.features(x + h) - self.features(x - h) for h in steps], 1) / 2e-6

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """v and its gradient at (M, dim), detached."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self(x)
            return value.detach(), torch.autograd.grad(value.sum(), x)[0]

    def breakpoints(self) -> Array:
        """Coordinates at which a table of v must have a knot."""
        return np.empty(0)

    def copy(self) -> Self:
        return type(self)(**{name: value.clone() for name, value in self.state_dict().items()})


def parameter(value: Tensor) -> nn.Parameter:
    """Parameters ask for gradients only while an optimiser needs them."""
    return nn.Parameter(value, requires_grad=False)


def electron_sum(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The sum of a function of points over each configuration's electrons: (..., N, dim) -> (..., *)."""
    n = x.shape[-2]
    parts = x.reshape(-1, n, x.shape[-1]).split(max(1, CHUNK // n))
    sums = torch.cat([function(part.flatten(0, 1)).unflatten(0, (-1, n)).sum(1) for part in parts])
    return sums.view((*x.shape[:-2], *sums.shape[1:]))


def average(function: Callable[[Tensor], Tensor], points: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum of a function of points."""
    return torch.stack([w @ function(p) for p, w in zip(points.split(CHUNK), weights.split(CHUNK))]).sum(0)
