"""A network plus a spline that vanishes far away: the potential that the flow learns.

Where the spline lies, it also takes over the network's hidden layers, which cost ten times as much to
evaluate. There the network is only its tail T = (N - 1) / sqrt(1 + r^2), and so the adversary can search in
this very potential:

    v = T + fade(|r|) (network - T) + spline,      with a fade that rises from 0 to 1 outside the density.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.grid import Axis, Grid
from sce_torch.kernels.forms import CompiledPotential, Hollow, Shaped, Sum, Tail
from sce_torch.kernels.splines import spline_values
from sce_torch.potentials.base import ROUNDING, Potential, to_numpy
from sce_torch.potentials.neural import Neural

KNOTS = "knots_x", "knots_y", "knots_z"


class Splined(Potential):
    kind = "neural"
    network: Potential  # a `Neural`, with its taper if it has one
    spline: nn.Parameter  # the free coefficients on `grid`, which float32 holds exactly
    radii: Tensor  # (2,): between which the fade rises
    frames: Tensor

    def __init__(self, network: Potential, **state: Tensor) -> None:
        nn.Module.__init__(self)
        self.network = network
        self.spline = nn.Parameter(state.pop("spline"), requires_grad=False)
        for name, value in state.items():
            self.register_buffer(name, value)

    @classmethod
    def _empty(cls, potential: Potential, grid: Grid, radii: tuple[float, float]) -> Self:
        network = potential.unsplined.copy()
        new = network.head.new_tensor
        state = {name: new(axis.knots) for name, axis in zip(KNOTS, grid.axes)}
        state |= {"frames": new(grid.frames), "radii": new(radii), "spline": new(np.zeros(grid.shape))}
        return cls(network, **state)

    @classmethod
    def around(cls, potential: Potential, grid: Grid, radii: tuple[float, float]) -> Self:
        """The same v but for the error of this grid. A spline that it has already is carried over."""
        if isinstance(potential, cls) and potential.grid.equals(grid):
            return potential
        splined = cls._empty(potential, grid, radii)
        free = splined._hidden_part()
        if isinstance(potential, Splined):
            free += grid.from_grid(potential.grid, to_numpy(potential.spline) - potential._hidden_part())
        return splined.with_spline(grid.tied(free))

    @classmethod
    def through(
        cls, v: Callable[[Array], Array], network: Potential, grid: Grid, radii: tuple[float, float]
    ) -> Self:
        """The function v where the spline lies, and `network` far away."""
        splined = cls._empty(network, grid, radii)

        def rest(points: Array) -> Array:
            x = network.head.new_tensor(points[:, : splined._neural.centres.shape[1]])
            return to_numpy(1 - splined._fade(x)) * (v(to_numpy(x)) - to_numpy(splined._tail(x)))

        return splined.with_spline(grid.tied(grid.interpolate(rest)))

    def _with(self, network: Potential, free: Tensor) -> Self:
        state = {name: value.clone() for name, value in self.named_buffers(recurse=False)}
        return type(self)(network, spline=free, **state)

    def around_network(self, network: Potential) -> Self:
        """v, changed as much as its network is by taking this one's place."""
        changed = self._with(network, self.spline.detach())
        free = to_numpy(self.spline) + changed._hidden_part() - self._hidden_part()
        return changed.with_spline(self.grid.tied(free))

    def with_spline(self, coefficients: Array) -> Self:
        """The inverse of `coefficients`."""
        return self._with(
            self.network, self.spline.new_tensor(self.grid.free(coefficients).astype(np.float32))
        )

    def coefficients(self) -> Array:
        """All those of the spline, and not only the free ones."""
        return self.grid.tied(to_numpy(self.spline))

    def copy(self) -> Self:
        return self._with(self.network.copy(), self.spline.detach().clone())

    @property
    def head(self) -> Tensor:  # type: ignore[override]
        return self.network.head

    @property
    def prices(self) -> Tensor:
        return self.network.prices

    @property
    def unsplined(self) -> Potential:
        return self.network

    @cached_property
    def grid(self) -> Grid:
        return Grid(to_numpy(self.frames), tuple(Axis(to_numpy(getattr(self, name))) for name in KNOTS))

    @property
    def _neural(self) -> Neural:
        assert isinstance(self.network.bare, Neural)
        return self.network.bare

    # Values

    def _fade(self, x: Tensor) -> Tensor:
        start, end = self.radii
        t = (((x.square().sum(-1) + 1e-300).sqrt() - start) / (end - start)).clamp(0, 1)
        return t**3 * (10 + t * (6 * t - 15))

    def _tail(self, x: Tensor) -> Tensor:
        return self.network.taper_at(x) * self._neural.charges.sum() * (1 + x.square().sum(-1)).rsqrt()

    def _hidden_part(self) -> Array:
        """The free coefficients of what the fade takes from the network."""

        def taken(points: Array) -> Array:
            x = self.head.new_tensor(points[:, : self._neural.centres.shape[1]])
            return to_numpy((1 - self._fade(x)) * (self.network.values(x) - self._tail(x)))

        return self.grid.interpolate(taken)

    def _spline(self, x: Tensor, frame: Tensor) -> Tensor:
        u, v, w = (x @ frame[:, : x.shape[-1]].T).unbind(-1)
        if self.grid.axial:
            u = (u * u + v * v + 1e-24).sqrt()
        rows = []
        weights = []
        for s, axis in zip((u, v, w), self.grid.axes):
            knots = x.new_tensor(axis.knots)
            near = torch.arange(4, device=x.device)
            # Unlike abs, this keeps the second derivative on the mirror itself.
            s = (torch.where(s < 0, -s, s) if axis.mirrored else s).clamp(knots[0], knots[-1])
            cell = torch.searchsorted(knots[1:-1], s.detach().contiguous(), right=True)
            t = (s - knots[cell])[:, None]
            a, b, c, d = x.new_tensor(axis.pieces)[cell].unbind(1)
            held, row = x.new_tensor(axis.ties).max(1)
            rows.append(row[cell[:, None] + near])
            weights.append((a + t * (b + t * (c + t * d))) * held[cell[:, None] + near])
        block = self.spline[rows[0][:, :, None, None], rows[1][:, None, :, None], rows[2][:, None, None]]
        lines = (weights[0][:, None] @ block.flatten(2)).view(-1, 4, 4)
        return ((weights[1][:, None] @ lines)[:, 0] * weights[2]).sum(1)

    def outer(self, x: Tensor) -> Tensor:
        """v less the spline, at points (M, dim)."""
        tail = self._tail(x)
        fade = self._fade(x)
        far = (fade > 0).nonzero()[:, 0]
        return tail.index_add(0, far, fade[far] * (self.network(x[far]) - tail[far])) if len(far) else tail

    def forward(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        spline = torch.stack([self._spline(flat, frame) for frame in self.frames]).mean(0)
        return (self.outer(flat) + spline).view(x.shape[:-1])

    def values(self, x: Tensor) -> Tensor:
        grid = self.grid
        axes = [(axis.knots, axis.pieces, axis.ties) for axis in grid.axes]
        spline = spline_values(to_numpy(self.spline), axes, grid.frames, grid.axial, to_numpy(x))
        return torch.cat([self.outer(part) for part in x.split(2**15)]) + x.new_tensor(spline)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """By central differences of `values`, which is several times as fast as autograd."""
        dim = x.shape[1]
        x = x.detach()
        step = 1e-5  # far below a cell, and still good for a second difference
        steps = step * torch.eye(dim, dtype=x.dtype, device=x.device)[:, None]
        with torch.no_grad():
            points = torch.cat([x[None], x + steps, x - steps])
            values = self.values(points.flatten(0, 1)).view(2 * dim + 1, -1)
        return values[0], (values[1 : 1 + dim] - values[1 + dim :]).T / (2 * step)

    def field(self, problem: Problem, frames: int | None = None) -> Sum:
        """The compiled form, as the mean over the first so many of the grid's frames."""
        bare = self._neural
        grid = self.grid
        inner: Any = Hollow(Tail(float(bare.charges.sum())), bare.packed(np.float32), *self.radii.tolist())
        compiled = self.network.compiled(problem)
        if compiled is not None and isinstance(compiled.quick, Shaped):
            inner = compiled.quick._replace(inner=inner)
        coefficients = self.coefficients() / len(grid.frames[:frames])
        return Sum(inner, grid.form(coefficients, frames))

    def compiled(self, problem: Problem) -> CompiledPotential:
        """In float32, which moves a minimum by 1e-7 and so changes its value by next to nothing."""
        field = self.field(problem)
        return CompiledPotential(field, field, ROUNDING * problem.electrons**1.5)
