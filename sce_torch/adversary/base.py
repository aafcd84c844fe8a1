"""The inner minimiser's interface, and what it minimises."""

from typing import NamedTuple, Protocol

from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.interactions import Interaction, repulsion
from sce_torch.potentials.base import Potential, electron_sum, to_numpy


class Effort(NamedTuple):
    steps: int
    tolerance: float  # on the expected further decrease, relative to the repulsion
    exact: bool = False  # no float32, except on the table of a potential in 3D


TRAIN = Effort(60, 1e-8)  # from a minimum in the last step's potential
SEARCH = Effort(200, 1e-8)  # from any start
POLISH = Effort(600, 1e-12, exact=True)  # for a value that is reported
FINISH = Effort(60, 1e-11, exact=True)  # on the potential itself, from a minimum on its table


class Minima(NamedTuple):
    x: Tensor  # (M, N, dim)
    value: Tensor  # (M,): c(x) less the sum of v over the electrons that moved


class Adversary(Protocol):
    """Local minimisation of c(x) - sum_i v(r_i), for the potential as it was when this was made."""

    @property
    def tabulated(self) -> bool:
        """Whether its values are those of a table, whose error an audit must allow for."""

    def relax(self, starts: Tensor, effort: Effort, pinned: bool = True) -> Minima:
        """Relax each of starts (M, N, dim); electron 0 stays where it is if `pinned`."""


def slack(interaction: Interaction, potential: Potential, x: Tensor) -> Tensor:
    """c(x) - sum_i v(r_i), differentiable: (..., N, dim) -> (...)."""
    return repulsion(interaction, x) - electron_sum(potential, x)


def level(problem: Problem, potential: Potential, x: Tensor) -> Tensor:
    """What a node minimises: the slack, weighted and priced if the count is fractional."""
    return problem.count.level(slack(problem.interaction, potential, x), x, potential.prices.sum())


def exact_slack(problem: Problem, potential: Potential, x: Array) -> Array:
    """`slack` for many configurations (M, N, dim), in full precision and with no gradient."""
    y = problem.tensor(x)
    v = potential.values(y.flatten(0, 1)).view(x.shape[:2])
    return to_numpy(repulsion(problem.interaction, y) - v.sum(1))


def exact_level(problem: Problem, potential: Potential, x: Array) -> Array:
    """The same for `level`."""
    return problem.count.level(exact_slack(problem, potential, x), x, float(potential.prices.sum()))
