"""The adversary for a fractional count: configurations of each whole count are relaxed apart."""

import torch
from torch import Tensor

from sce_torch.adversary.base import Adversary, Effort, Minima
from sce_torch.geometry.base import Problem
from sce_torch.kernels.forms import ABSENT, GONE
from sce_torch.potentials.base import Potential

FARTHEST = 1e-3 * GONE  # an electron that escapes stops here, and so does not pass for an absent one
# of a lone electron, up the potential
CLIMBS = 60
FIRST_STEP = 0.1


class Mixed:
    """A pinned value is the configuration's level, plus v at the node. A free one is the plain slack."""

    def __init__(self, inner: Adversary, problem: Problem, potential: Potential) -> None:
        self.inner = inner
        self.count = problem.count
        self.potential = potential
        self.tabulated = inner.tabulated

    def _climb(self, x: Tensor) -> Minima:
        (value, slope) = self.potential.gradient(x)
        step = x.new_full((len(x), 1), FIRST_STEP)
        for _ in range(CLIMBS):
            y = x + step * torch.nn.functional.normalize(slope, dim=-1, eps=1e-300)
            new, ahead = self.potential.gradient(y)
            up = (new > value)[:, None]
            x = torch.where(up, y, x)
            slope = torch.where(up, ahead, slope)
            value = value.maximum(new)
            step = step * torch.where(up, 1.5, 0.3)
        return Minima(x[:, None], -value)

    def relax(self, starts: Tensor, effort: Effort, pinned: bool = True) -> Minima:
        # At most one electron is absent; any other that a move has flung as far comes back.
        absent = self.count.absent(starts)
        absent[:, 0] = False
        absent &= absent.cumsum(1) == 1
        starts = torch.where(absent[..., None], ABSENT, starts.clamp(-FARTHEST, FARTHEST))
        x = torch.full_like(starts, ABSENT)
        values = starts.new_zeros(len(starts))
        for rows, group in self.count.groups(starts):
            if group.shape[1] > 1:
                group, values[rows] = self.inner.relax(group, effort, pinned)
            elif not pinned:
                group, values[rows] = self._climb(group[:, 0])
            x[rows, : group.shape[1]] = group.clamp(-FARTHEST, FARTHEST)
        if not pinned:
            return Minima(x, values)
        own = self.potential.values(x[:, 0])
        return Minima(x, self.count.level(values - own, x, self.potential.prices) + own)
