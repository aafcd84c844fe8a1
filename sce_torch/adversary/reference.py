"""One `torch.optim.LBFGS` for each start: slow, plain, and what the other adversaries are tested against."""

import torch
from torch import Tensor

from sce_torch.adversary.base import Effort, Minima
from sce_torch.interactions import Interaction
from sce_torch.potentials.base import Potential


class Reference:
    tabulated = False

    def __init__(self, interaction: Interaction, potential: Potential) -> None:
        self.interaction = interaction
        self.potential = potential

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
