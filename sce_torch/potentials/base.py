"""What every potential offers. Potentials live in the solver's frame (see `geometry.base`)."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions.numerics import traits
from sce_torch.kernels.forms import GONE, CompiledPotential, Table, cubic_table

CHUNK = 2048  # points at a time: a layer's activations then stay in the cache
ROUNDING = 3e-7  # of float32, relative to the size of the terms that v is summed from


class Potential(nn.Module):
    """v: (..., dim) -> (...), which tends to (N - 1) / |r| whatever its parameters are, with N rounded up.

    A new form needs `kind`, `build` and `forward`; v must have the problem's symmetry. All its state is
    tensors, passed to the constructor by name, so that a checkpoint rebuilds it whole.
    """

    kind: ClassVar[str]  # its name in configs and checkpoints
    hidden: ClassVar[tuple[str, ...]] = ()  # the tensors that are trained beside `head`
    linear: ClassVar[bool] = False  # v is linear in `head`, so that it can be fitted by least squares
    local: ClassVar[bool] = False  # each feature covers a stretch of its own, so no large weights cancel
    head: nn.Parameter  # (P,): what the bundle and Nelder-Mead move

    def __init__(self, **state: Tensor) -> None:
        super().__init__()
        for name in (*self.hidden, "head"):  # they ask for gradients only while an optimiser needs them
            self.register_parameter(name, nn.Parameter(state.pop(name), requires_grad=False))
        for name, value in state.items():
            self.register_buffer(name, value)

    build: ClassVar[Callable[..., Any]]
    """A class method (problem, rng, size, **settings) that makes the first guess.

    `size` is the number of units or knots that the solver suggests, and `settings` are the other keys
    of the config's `potential` section.
    """

    def copy(self) -> Self:
        return type(self)(**{name: value.clone() for name, value in self.state_dict().items()})

    def check_weights(self) -> None:
        """Raise `InputError` unless all are finite: a search cannot say what is wrong with such a v."""
        for name, weights in (*self.named_parameters(), ("price", self.prices)):
            if not weights.isfinite().all():
                raise InputError(f"The potential's weights ({name}) hold a NaN or an infinity.")

    @property
    def prices(self) -> Tensor:
        """(1,): the dual's price of a vacancy, if the count is fractional (`geometry.count`); else (0,)."""
        return getattr(self, "price", self.head.new_zeros(0))

    def variables(self) -> Tensor:
        """The head, and then the prices."""
        return torch.cat([self.head, self.prices])

    def set_variables(self, values: Tensor) -> None:
        self.head.copy_(values[: len(self.head)])
        self.prices.copy_(values[len(self.head) :])

    @property
    def bare(self) -> "Potential":
        """This potential without its taper, if it has one."""
        return self

    @property
    def unsplined(self) -> "Potential":
        """This potential without the flow's spline, if it has one: what an ascent trains."""
        return self

    def taper_at(self, x: Tensor) -> Tensor | float:
        """v over that of `bare`, at points (..., dim)."""
        return 1.0

    def hidden_parameters(self) -> list[Tensor]:
        return [getattr(self, name) for name in self.hidden]

    def widened(self, extra: int, rng: np.random.Generator) -> Self | None:
        """The same v with `extra` more units; None if a larger one must be built afresh."""
        return None

    def features(self, x: Tensor) -> Tensor:
        """dv / dhead, (M, dim) -> (M, P)."""

        def value(head: Tensor) -> Tensor:
            return torch.func.functional_call(self, {"head": head}, (x,))

        step = 1e-4  # large, since `feature_gradients` takes differences of these differences
        steps = step * torch.eye(len(self.head), dtype=x.dtype, device=x.device)
        return torch.stack([value(self.head + h) - value(self.head - h) for h in steps], 1) / (2 * step)

    def values(self, x: Tensor) -> Tensor:
        """v at many points (M, dim), in full precision and with no gradient."""
        return torch.cat([self(part) for part in x.split(CHUNK)])

    def sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """v (...) and the features (..., P), summed over configurations (..., N, dim), for training."""
        return electron_sum(self, x), electron_sum(self.features, x)

    def feature_gradients(self, x: Tensor) -> Tensor:
        """The spatial derivatives of `features`, (M, dim, P)."""
        step = 1e-6
        steps = step * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return torch.stack([self.features(x + h) - self.features(x - h) for h in steps], 1) / (2 * step)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """v and its gradient at (M, dim), detached."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self(x)
            return value.detach(), torch.autograd.grad(value.sum(), x)[0]

    # Training the hidden parameters to forces. A form may override these three with faster ones.

    def inputs(self, x: Tensor) -> Sequence[Tensor]:
        """All that the weights do not change at points (M, dim), as arrays of M rows."""
        return (x,)

    def design(self, at: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The features (M, P) and their gradients (M, dim, P), from `inputs`."""
        return self.features(at[0]), self.feature_gradients(at[0])

    def correction(self, at: Sequence[Tensor], head: Tensor) -> tuple[Tensor, Tensor]:
        """features . head (M,) and its gradient (M, dim), differentiable by the hidden parameters."""
        x = at[0].detach().requires_grad_()
        value = self.features(x) @ head
        return value, torch.autograd.grad(value.sum(), x, create_graph=True)[0]

    def named_values(self, length: float) -> dict[str, float]:
        """The `parameters` of a result, with lengths in bohr; `length` is the frame's unit."""
        return {}

    def breakpoints(self) -> Array:
        """Coordinates at which a table of v must have a knot."""
        return np.empty(0)

    def compiled(self, problem: Problem) -> CompiledPotential | None:
        """v as it is now, for the compiled adversary. With None, the torch adversary does all the work.

        Along one coordinate any v is tabulated.
        """
        if not isinstance(problem, ProfileProblem):
            return None
        table = self._table(problem)
        n = problem.electrons
        largest = float(np.abs(table.cells[:, 1]).max())
        # From 16 electrons on, pairs take most of the time, and the search runs in float32.
        return CompiledPotential(table, table, ROUNDING * n**0.5 * largest if n >= 16 else 0.0)

    def _table(self, problem: ProfileProblem) -> Table:
        knots = problem.fine_knots(max(len(self.head), 64), 6)  # the table is then exact to about 1e-8
        # Only Coulomb's tail is known as a formula. Any other is tabulated to where v is 0.
        plain = traits(problem.interaction).coulombic
        farther = np.geomspace(1, 1e3, 60) if plain else np.geomspace(1, 1e11, 220)
        tails = np.outer(knots[[0, -1]], farther).ravel()
        knots = np.unique(np.r_[knots, tails[np.abs(tails) < GONE], self.breakpoints()])
        knots = knots[(np.diff(knots, prepend=-np.inf) > 1e-7) & ((knots >= 0) | (not problem.even))]
        value, gradient = map(to_numpy, self.gradient(problem.tensor(problem.on_axis(knots))))
        return cubic_table(knots, value, gradient[:, -1], (problem.electrons - 1.0) * plain, problem.even)


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def electron_sum(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The sum of a function of points over each configuration's electrons: (..., N, dim) -> (..., *)."""
    n = x.shape[-2]
    parts = x.reshape(-1, n, x.shape[-1]).split(max(1, CHUNK // n))
    sums = torch.cat([function(part.flatten(0, 1)).unflatten(0, (-1, n)).sum(1) for part in parts])
    return sums.view((*x.shape[:-2], *sums.shape[1:]))


def average(function: Callable[[Tensor], Tensor], points: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum of a function of points."""
    return torch.stack([w @ function(p) for p, w in zip(points.split(CHUNK), weights.split(CHUNK))]).sum(0)
