"""The search's part in a fractional count: starts of both whole counts, their relaxation, and their price."""

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary.base import Adversary, Effort, Minima, exact_slack
from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions.numerics import pair_energy
from sce_torch.kernels.forms import ABSENT, GONE
from sce_torch.potentials.base import Potential, to_numpy


def recounted(problem: Problem, x: Array, rng: np.random.Generator, chance: float = 1 / 3) -> Array:
    """By this chance a configuration gets its absent electron back, or loses one: any, or the outermost."""
    if not problem.count.vacancy or problem.electrons == 1:
        return x
    x = x.copy()
    absent = problem.count.absent(x)
    chosen = rng.random(len(x)) < chance
    filled = absent & chosen[:, None]
    rows = np.flatnonzero(chosen & ~absent.any(1))
    x[filled] = problem.draw(int(filled.sum()), rng) * rng.uniform(1, 3, (filled.sum(), 1))
    outermost = 1 + np.linalg.norm(x[rows, 1:], axis=-1).argmax(1)
    x[rows, np.where(rng.random(len(rows)) < 0.5, outermost, rng.integers(1, x.shape[1], len(rows)))] = ABSENT
    return x


class Mixed:
    """An adversary that relaxes the configurations of each whole count apart.

    A pinned value is the configuration's level, plus v at the node. A free one is the plain slack.
    """

    def __init__(self, inner: Adversary, problem: Problem, potential: Potential) -> None:
        self.inner = inner
        self.count = problem.count
        self.potential = potential
        self.tabulated = inner.tabulated

    def _climb(self, x: Tensor, steps: int = 60) -> Minima:
        """Lone electrons (M, dim), up the potential."""
        value, slope = self.potential.gradient(x)
        step = x.new_full((len(x), 1), 0.1)
        for _ in range(steps):
            y = x + step * torch.nn.functional.normalize(slope, dim=-1, eps=1e-300)
            new, ahead = self.potential.gradient(y)
            up = (new > value)[:, None]
            x = torch.where(up, y, x)
            slope = torch.where(up, ahead, slope)
            value = value.maximum(new)
            step = step * torch.where(up, 1.5, 0.3)
        return Minima(x[:, None], -value)

    def relax(self, starts: Tensor, effort: Effort, pinned: bool = True) -> Minima:
        farthest = 1e-3 * GONE  # an electron that escapes stops here, and so does not pass for an absent one
        # At most one electron is absent; any other that a move has flung as far comes back.
        absent = self.count.absent(starts)
        absent[:, 0] = False
        absent &= absent.cumsum(1) == 1
        starts = torch.where(absent[..., None], ABSENT, starts.clamp(-farthest, farthest))
        x = torch.full_like(starts, ABSENT)
        values = starts.new_zeros(len(starts))
        for rows, group, _ in self.count.groups(starts):
            if group.shape[1] > 1:
                group, values[rows] = self.inner.relax(group, effort, pinned)
            elif not pinned:
                group, values[rows] = self._climb(group[:, 0])
            x[rows, : group.shape[1]] = group.clamp(-farthest, farthest)
        if not pinned:
            return Minima(x, values)
        own = self.potential.values(x[:, 0])
        return Minima(x, self.count.level(values - own, x, self.potential.prices) + own)


def set_price(problem: Problem, potential: Potential, x: Array) -> None:
    """That of a vacancy, so that neither count is the cheaper everywhere among the configurations x."""
    if isinstance(problem, ProfileProblem) and problem.pairing < 1:
        set_best_price(problem, potential)
    elif problem.count.vacancy and problem.electrons > 1:
        slack = exact_slack(problem, potential, x)
        short = problem.count.short(x)
        typical = (float(np.median(slack[rows] if rows.any() else slack)) for rows in (short, ~short))
        potential.prices.fill_(problem.count.fair_price(*typical))


def scanned_pairs(problem: ProfileProblem, potential: Potential, nodes: Array) -> tuple[Array, Array]:
    """The best pair (M, 2, dim) at each node (M, dim), and its w less v at the partner (M,).

    One partner moves along one coordinate, so a scan finds it, to about 1e-6.
    """
    places = problem.fine_knots(64, 16)
    tail = np.geomspace(1, 1e3, 60)
    places = np.concatenate([places[0] * tail, places, places[-1] * tail])
    partners = problem.on_axis(-places if problem.even else places)  # across the centre of a sphere
    values = pair_energy(problem.interaction, np.abs(nodes[:, -1:] - partners[:, -1]))
    values -= to_numpy(potential.values(problem.tensor(partners)))
    return np.stack([nodes, partners[values.argmin(1)]], 1), values.min(1)


def set_best_price(problem: ProfileProblem, potential: Potential, allowance: float = 0.0) -> None:
    """For an N just above 1: the highest price whose bound is within the energy `allowance` of the best.

    A lone electron does as well with a partner at infinity. So if the price is a little low, every node takes
    one, and the bound loses far more than V. The best price is at that brink.
    """
    nodes, weights = problem.nodes(2048, np.random.default_rng(0))  # some hundreds have a partner
    own = to_numpy(potential.values(problem.tensor(nodes)))
    prices = -(scanned_pairs(problem, potential, nodes)[1] + own) / 2  # below its own, a node takes a partner
    order = prices.argsort()[::-1]
    prices = prices[order]
    paired = problem.count.mean * weights[order].cumsum()
    wanted = 2 * (problem.count.mean - 1)
    best = np.searchsorted(paired, wanted)
    # Upwards from there, the bound falls by the electrons that lack a partner, times the rise of the price.
    steps = np.append(prices[best::-1], prices[0] + allowance / wanted)
    losses = (np.diff(steps) * (wanted - np.append(paired[:best][::-1], 0))).cumsum()
    potential.prices.fill_(np.interp(allowance, np.append(0, losses), steps))
