"""Newton's method on soft minima of linear functions, as the bundle, the weighted plan and the dot need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from sce_torch.ascent.curvature import gram
from sce_torch.ranks import Ranks


class Concave(Protocol):
    """A concave function of a step (P,), near one point."""

    def value(self) -> float: ...

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """The gradient (P,), and minus the Hessian (P, P)."""

    def along(self, move: Tensor) -> Callable[[float], Self]:
        """For any length, the same function near the point that lies length * move away."""


@dataclass(frozen=True)
class Linear:
    """start + slope . step"""

    start: float
    slope: Tensor

    def value(self) -> float:
        return self.start

    def derivatives(self) -> tuple[Tensor, Tensor]:
        return self.slope, self.slope.new_zeros(())

    def along(self, move: Tensor) -> Callable[[float], Self]:
        rise = float(self.slope @ move)
        return lambda length: replace(self, start=self.start + length * rise)


@dataclass(frozen=True)
class SoftMinimum:
    """The weighted sum, over M nodes, of -T log sum_k exp(-(level_k - slope_k . step) / T)."""

    level: Tensor  # (M, K): each node's cuts
    slope: Any  # (M, K, P)
    weights: Tensor  # (M,)
    temperature: float
    ranks: Ranks = field(default_factory=Ranks)  # that hold the other nodes
    active: float = 1e-4  # a cut with a smaller share is left out of the Hessian

    def value(self) -> float:
        soft = -self.temperature * torch.logsumexp(self.level / -self.temperature, 1)
        return self.ranks.total(float(self.weights @ soft))

    def shares(self) -> Tensor:
        """(M, K): what each cut counts at its node."""
        return torch.softmax(self.level / -self.temperature, 1)

    def derivatives(self) -> tuple[Tensor, Tensor]:
        share = self.shares()
        mean = self._mean_slope(share)
        sums = self.ranks.sum(torch.cat([self._covariance(share, mean), (self.weights @ mean)[None]]))
        return -sums[-1], sums[:-1] / self.temperature

    def along(self, move: Tensor) -> Callable[[float], Self]:
        fall = self._fall(move)
        return lambda length: replace(self, level=self.level - length * fall)

    def _fall(self, move: Tensor) -> Tensor:
        return self.slope @ move

    def _mean_slope(self, share: Tensor) -> Tensor:
        return (share[:, None] @ self.slope)[:, 0]

    def _covariance(self, share: Tensor, mean: Tensor) -> Tensor:
        node, cut = ((share > self.active) & (share.amax(1, True) < 1 - self.active)).nonzero().T
        spread = self.slope[node, cut] - mean[node]
        return gram(spread.mul_((self.weights[node] * share[node, cut]).sqrt()[:, None]))


class SparseSoftMinimum(SoftMinimum):
    """For one node with very many cuts, whose `slope` is a SciPy sparse array (K, P)."""

    def _fall(self, move: Tensor) -> Tensor:
        return torch.from_numpy(self.slope @ move.numpy())

    def _mean_slope(self, share: Tensor) -> Tensor:
        return torch.from_numpy(share.numpy() @ self.slope)

    def _covariance(self, share: Tensor, mean: Tensor) -> Tensor:
        """Unless a row has very few entries, the product is faster in dense blocks."""
        active = (share[0] > self.active).numpy()
        roots = self.slope[active]
        roots.data = roots.data * share[0, active].sqrt().numpy().repeat(np.diff(roots.indptr))
        if roots.nnz < 16 * roots.shape[0]:
            product = (roots.T @ roots).toarray()
        else:
            blocks = (roots[k : k + 4096].toarray() for k in range(0, roots.shape[0], 4096))
            product = sum(block.T @ block for block in blocks)
        return self.weights * (torch.as_tensor(product) - mean.T @ mean)


@dataclass(frozen=True)
class Newton:
    """Newton's method with a backtracking line search.

    Attributes:
        steps: At the most. Each costs a Hessian.
        tolerance: It ends once a move promises less than this share of step' metric step.
        shrink: The factor from one trial length to the next.
        trials: Many, since a cold soft minimum is nearly a kink, which its Hessian does not foresee.
        armijo: The share of the promised gain that a trial must reach.
    """

    steps: int
    tolerance: float = 0.0
    shrink: float = 0.4
    trials: int = 24
    armijo: float = 0.1

    def maximise(
        self,
        terms: Sequence[Concave],
        pull: Tensor,
        metric: Tensor,
        start: Tensor | None = None,
        negligible: float = 0.0,
    ) -> Tensor:
        """The step (P,) that maximises the terms + pull . step - step' metric step / 2.

        The terms are given at step 0. The search begins at `start`, and ends at a `negligible` gain.
        """

        def total(terms: Sequence[Concave], step: Tensor) -> float:
            return sum(term.value() for term in terms) + float(step @ (pull - 0.5 * metric @ step))

        step = torch.zeros_like(pull) if start is None else start
        if start is not None:
            terms = [term.along(start)(1.0) for term in terms]
        value = total(terms, step)
        for _ in range(self.steps):
            gradients, curvatures = zip(*(term.derivatives() for term in terms))
            gradient = sum(gradients, pull - metric @ step)
            move = torch.linalg.solve(sum(curvatures, metric), gradient)
            promised = float(gradient @ move)
            if promised <= negligible:
                break
            lines = [term.along(move) for term in terms]
            for length in (self.shrink**k for k in range(self.trials)):
                terms = [line(length) for line in lines]
                reached = total(terms, step + length * move)
                if reached > value + self.armijo * length * promised:
                    break
            else:
                break
            step = step + length * move
            value = reached
            if promised < self.tolerance * float(step @ metric @ step):
                break
        return step
