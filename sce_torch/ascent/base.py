"""What the optimisers share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary import build_adversary, tabulator_for
from sce_torch.adversary.base import Adversary
from sce_torch.adversary.fractional import set_best_price
from sce_torch.arrays import Array
from sce_torch.ascent.curvature import distances_from_node, gram, softness
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.potentials.base import CHUNK, Potential, average
from sce_torch.ranks import Ranks

# The bracket does not fix v's constant. A penalty of this weight on the slack's departure from its
# mean at far nodes does, and it vanishes at the exact potential, whose slack is flat everywhere.
FAR_WEIGHT = 0.2
FAR_KNEE = 0.05  # departures beyond this count linearly, not squared
# far nodes, beside the others
FAR_SHARE = 1 / 16
FEWEST_FAR = 64
FAR_MASS = 0.05  # of the whitening norm lies on them
BEND_REACH = 0.2  # of the way to the nearest electron: the length over which second derivatives count
PROBE = 1e-3  # of that length: the step that measures them
SHIFT_WEIGHT = 0.1  # of v's value in that norm: a shift costs little
PRICE_STEP = 0.5  # the change of a vacancy's price that has norm 1
PRICE_MARGIN = 0.1  # of the precision: what the bound may give for a price that is clear of the brink
BEATEN = 0.1  # of the precision: by this a restart must beat the known minimum to be counted
# Of the precision. The knots are set at a cycle's start, and the ascent digs holes wherever they are too few.
TABLE_ERROR = 0.02


class Step(NamedTuple):
    value: float  # the training value: an estimate, never a bound
    found_lower: float | None  # the share of restarts that beat the best known minimum; None in the flow
    done: float = 0.0  # the share of a pass of the flow


@dataclass
class Cycle:
    """One cycle's setting. An optimiser changes `potential` in place."""

    problem: Problem
    potential: Potential
    adversary_kind: str
    ranks: Ranks
    index: int
    key: tuple[int, ...]  # of its random streams
    nodes: int  # over all ranks
    pool: Array  # (D, N, dim)
    precision: float  # an energy: gains far below it do not matter
    rough: bool = False  # the flow will refine the potential

    def __post_init__(self) -> None:
        self.rng = self.ranks.generator(*self.key)
        self.shared_rng = np.random.default_rng([*self.key, 0])
        self._tabulator = tabulator_for(
            self.adversary_kind, self.problem, self.potential, TABLE_ERROR * self.precision, self.rough
        )
        self.rule = tuple(self.problem.tensor(part[self.ranks.share]) for part in self.problem.quadrature(0))
        self.settle_price()  # a refit has moved v, and not the price

    def settle_price(self) -> None:
        """Where pairs are few, give the potential a price that is good on any nodes."""
        if isinstance(self.problem, ProfileProblem) and self.problem.pairing < 1:
            set_best_price(self.problem, self.potential, PRICE_MARGIN * self.precision)

    def adversary(self) -> Adversary:
        return build_adversary(self.adversary_kind, self.problem, self.potential, self._tabulator)

    def integral(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """This rank's part of the integral of a function times rho."""
        return self.problem.count.mean * average(function, *self.rule)

    def moments(self) -> tuple[float, Tensor]:
        """The integrals of v and of the features times rho, over all ranks. A price's feature is 0."""
        total = self.potential.head.new_zeros(1 + len(self.potential.head))
        for points, weights in zip(*(part.split(4 * CHUNK) for part in self.rule)):
            v, features = self.potential.sums(points[:, None])
            total += torch.cat([(weights @ v)[None], weights @ features])
        total = self.problem.count.mean * self.ranks.sum(total)
        return float(total[0]), torch.cat([total[1:], 0 * self.potential.prices])

    def draw_nodes(self) -> tuple[Array, Tensor]:
        """This rank's nodes and their weights; the far nodes come last, with weight 0.

        Where pairs are few, they replace `rule`: see `Problem.pairing`.
        """
        points, weights = self.problem.nodes(self.nodes, self.shared_rng)
        far = self.problem.far_nodes(
            max(min(FEWEST_FAR, self.nodes // 2), int(FAR_SHARE * self.nodes), self.ranks.count),
            self.shared_rng,
        )
        share = self.ranks.share
        if self.problem.pairing < 1:
            self.rule = self.problem.tensor(points[share]), self.problem.tensor(weights[share])
        weights = np.concatenate([weights[share], np.zeros(len(far[share]))])
        return np.concatenate([points[share], far[share]]), self.problem.tensor(weights)

    def whitening(self, x: Tensor, weights: Tensor, floor: float) -> Tensor:
        """A basis (P, P') of v's `variables`, orthonormal in a Sobolev norm at the nodes of minima x.

        Forces count by how far they move an electron. Second derivatives count too, as they open new
        minima, and so do places of low density, where a bump in v would trap an electron. Directions
        that need weights more than floor^(-1/2) times the usual are left out.
        """
        potential = self.potential
        total = self.ranks.total
        far = weights == 0
        nodes = x[:, 0]
        mass = torch.where(far, FAR_MASS / total(float(far.sum())), 0.5 * weights + 0.5 / self.nodes)
        soft = softness(self.problem.interaction, x, self.ranks)
        reach = BEND_REACH * (distances_from_node(x).amin(1, True) + self.problem.interaction.softening)
        probe = PROBE * reach * self.problem.tensor(self.problem.varying_directions(len(x), self.rng))
        norm = x.new_zeros(len(potential.head), len(potential.head))
        for rows in torch.arange(len(x), device=x.device).split(1024):
            force = potential.feature_gradients(nodes[rows])
            bend = (potential.feature_gradients(nodes[rows] + probe[rows]) - force) / PROBE
            root = (self.problem.electrons * mass * soft)[rows, None, None].sqrt()
            value = SHIFT_WEIGHT * mass[rows, None].sqrt() * potential.features(nodes[rows])
            design = torch.cat([(root * force).flatten(0, 1), (root * bend).flatten(0, 1), value])
            norm += gram(design)
        norm = self.ranks.sum(norm)
        unit = norm.diagonal().clamp_min(1e-3 * norm.diagonal().median()).clamp_min(1e-30).rsqrt()
        levels, modes = torch.linalg.eigh(unit[:, None] * norm * unit)
        kept = levels > (1e-15 if potential.local else floor)
        basis = unit[:, None] * modes[:, kept] / levels[kept].sqrt()
        return torch.block_diag(basis, torch.diag(torch.full_like(potential.prices, PRICE_STEP)))


class Ascent(Protocol):
    done: bool  # the cycle has no more steps

    def step(self) -> Step: ...

    def pool_at_end(self) -> Array:
        """The configurations (D, N, dim) that matter at the end of the cycle."""


def found_lower(cycle: Cycle, known: Tensor, explored: Tensor) -> float:
    beaten = explored < known - BEATEN * cycle.precision
    return cycle.ranks.total(float(beaten.sum())) / cycle.ranks.total(len(beaten))
