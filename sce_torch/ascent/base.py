"""What the optimisers share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary import build_adversary, tabulator_for
from sce_torch.adversary.base import Adversary, Effort
from sce_torch.adversary.fractional import set_best_price
from sce_torch.arrays import Array
from sce_torch.ascent.curvature import distances_from_node, gram, softness
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.potentials.base import CHUNK, Potential, average
from sce_torch.ranks import Ranks


class Step(NamedTuple):
    value: float  # the training value: an estimate, never a bound
    found_lower: float | None  # the share of restarts that beat the best known minimum; None in the flow
    done: float = 0.0  # the share of a pass of the flow


@dataclass(frozen=True)
class FarPenalty:
    """Fixes v's constant, which the bracket does not, by the slack's departure from its mean at far nodes.

    It vanishes at the exact potential, whose slack is flat everywhere.

    Attributes:
        weight: Of the squared departure. It is weak, so that it costs the bound little.
        knee: Departures beyond this count linearly, lest one deep well outweigh the density.
        share: The far nodes, over the others.
        fewest: The far nodes of a small run.
    """

    weight: float = 0.2
    knee: float = 0.05
    share: float = 1 / 16
    fewest: int = 64

    def count(self, nodes: int) -> int:
        return max(min(self.fewest, nodes // 2), int(self.share * nodes))

    def stiffness(self, departure: Tensor) -> Tensor:
        """The penalty's slope at each far node, over the departure there."""
        return self.weight / (departure.abs() / self.knee).clamp_min(1)


def mean_and_spread(values: Tensor, weights: Tensor, ranks: Ranks) -> tuple[float, float]:
    """Over the nodes of all ranks."""
    mean = ranks.total(float(weights @ values))
    return mean, ranks.total(float(weights @ (values - mean) ** 2)) ** 0.5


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
    far_penalty: FarPenalty = FarPenalty()

    def __post_init__(self) -> None:
        self.rng = self.ranks.generator(*self.key)
        self.shared_rng = np.random.default_rng([*self.key, 0])
        error = 0.02 * self.precision  # the knots stay, and the ascent digs holes where they are too few
        self._tabulator = tabulator_for(self.adversary_kind, self.problem, self.potential, error, self.rough)
        self.rule = tuple(self.problem.tensor(part[self.ranks.share]) for part in self.problem.quadrature(0))
        self.settle_price()  # a refit has moved v, and not the price

    def settle_price(self, margin: float = 0.1) -> None:
        """Where pairs are few, give up this share of the precision for a price that is good on any nodes."""
        if isinstance(self.problem, ProfileProblem) and self.problem.pairing < 1:
            set_best_price(self.problem, self.potential, margin * self.precision)

    def adversary(self) -> Adversary:
        return build_adversary(self.adversary_kind, self.problem, self.potential, self._tabulator)

    def relax(self, starts: list[Array], effort: Effort) -> tuple[Tensor, Tensor]:
        """The minima (M, K, N, dim) and their values (M, K), from K starts (M, N, dim) for each node."""
        stacked = self.problem.tensor(np.stack(starts, 1))
        x, value = self.adversary().relax(stacked.flatten(0, 1), effort)
        return x.view_as(stacked), value.view(-1, len(starts))

    def found_lower(self, known: Tensor, explored: Tensor, margin: float = 0.1) -> float:
        """The share of restarts (M, K) that beat the known minimum (M, 1) by a share of the precision."""
        beaten = explored < known - margin * self.precision
        return self.ranks.total(float(beaten.sum())) / self.ranks.total(beaten.numel())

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
        far_count = max(self.far_penalty.count(self.nodes), self.ranks.count)
        far = self.problem.far_nodes(far_count, self.shared_rng)
        share = self.ranks.share
        if self.problem.pairing < 1:
            self.rule = self.problem.tensor(points[share]), self.problem.tensor(weights[share])
        weights = np.concatenate([weights[share], np.zeros(len(far[share]))])
        return np.concatenate([points[share], far[share]]), self.problem.tensor(weights)


@dataclass(frozen=True)
class Whitening:
    """A Sobolev norm for changes of v, in which forces count by how far they move an electron.

    Attributes:
        floor: Directions that need weights more than floor^(-1/2) times the usual are left out.
        far_mass: The far nodes' share of the norm. A bump in v there would trap an electron.
        bend_reach: Second derivatives open new minima. They count over this share of the nearest distance.
        shift_weight: Of v's value: a shift costs little.
        price_step: The change of a vacancy's price that has norm 1.
    """

    floor: float
    far_mass: float = 0.05
    bend_reach: float = 0.2
    shift_weight: float = 0.1
    price_step: float = 0.5

    def basis(self, cycle: Cycle, x: Tensor, weights: Tensor) -> Tensor:
        """An orthonormal basis (P, P') of v's `variables`, from the nodes of minima x (M, N, dim)."""
        problem = cycle.problem
        potential = cycle.potential
        far = weights == 0
        nodes = x[:, 0]
        far_mass = self.far_mass / cycle.ranks.total(float(far.sum()))
        mass = torch.where(far, far_mass, 0.5 * weights + 0.5 / cycle.nodes)
        soft = softness(problem.interaction, x, cycle.ranks)
        reach = self.bend_reach * (distances_from_node(x).amin(1, True) + problem.interaction.softening)
        step = 1e-3  # of the reach: the difference that gives the second derivatives
        probe = step * reach * problem.tensor(problem.varying_directions(len(x), cycle.rng))
        norm = x.new_zeros(len(potential.head), len(potential.head))
        for rows in torch.arange(len(x), device=x.device).split(1024):
            force = potential.feature_gradients(nodes[rows])
            bend = (potential.feature_gradients(nodes[rows] + probe[rows]) - force) / step
            root = (problem.electrons * mass * soft)[rows, None, None].sqrt()
            value = self.shift_weight * mass[rows, None].sqrt() * potential.features(nodes[rows])
            design = torch.cat([(root * force).flatten(0, 1), (root * bend).flatten(0, 1), value])
            norm += gram(design)
        norm = cycle.ranks.sum(norm)
        unit = norm.diagonal().clamp_min(1e-3 * norm.diagonal().median()).clamp_min(1e-30).rsqrt()
        levels, modes = torch.linalg.eigh(unit[:, None] * norm * unit)
        kept = levels > (1e-15 if potential.local else self.floor)
        basis = unit[:, None] * modes[:, kept] / levels[kept].sqrt()
        return torch.block_diag(basis, torch.diag(torch.full_like(potential.prices, self.price_step)))


class Ascent(Protocol):
    done: bool  # the cycle has no more steps

    def step(self) -> Step: ...

    def pool_at_end(self) -> Array:
        """The configurations (D, N, dim) that matter at the end of the cycle."""
