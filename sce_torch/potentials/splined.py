"""A network plus a spline that vanishes far away: the potential that the flow learns.

Where the spline lies, it also takes over the network's hidden layers, which cost ten times as much to
evaluate. There the network is only its tail T = (N - 1) / sqrt(1 + r^2), and so the adversary can search in
this very potential:

    v = T + fade(|r|) (network - T) + spline,      with a fade that rises from 0 to 1 outside the density.
"""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.grid import Axis, Grid
from sce_torch.kernels.forms import CompiledPotential, Hollow, Shaped, Sum, Tail, cubic_pieces
from sce_torch.potentials.base import ROUNDING, Potential, to_numpy
from sce_torch.potentials.neural import Neural

KNOTS = "knots_x", "knots_y", "knots_z"
PIECES = "pieces_x", "pieces_y", "pieces_z"


class Splined(Potential):
    kind = "neural"
    network: Potential  # a `Neural`, with its taper if it has one
    spline: Tensor  # all coefficients on `grid`, in float32
    radii: Tensor  # (2,): between which the fade rises
    frames: Tensor

    def __init__(self, network: Potential, **state: Tensor) -> None:
        torch.nn.Module.__init__(self)
        self.network = network
        for name, value in state.items():
            self.register_buffer(name, value)

    @classmethod
    def around(cls, potential: Potential, grid: Grid, radii: tuple[float, float]) -> Self:
        """The same v but for the error of this grid. A spline that it has already is carried over."""
        network = potential.unsplined.copy()
        new = network.head.new_tensor
        state = {name: new(axis.knots) for name, axis in zip(KNOTS, grid.axes)}
        state |= {name: new(cubic_pieces(axis.padded)) for name, axis in zip(PIECES, grid.axes)}
        state |= {"frames": new(grid.frames), "radii": new(radii)}
        splined = cls(network, **state)
        free = splined._hidden_part(grid)
        if isinstance(potential, Splined):
            learnt = potential.grid.free(to_numpy(potential.spline)) - potential._hidden_part(potential.grid)
            free += grid.from_grid(potential.grid, learnt)
        return splined.with_spline(grid.tied(free))

    def with_spline(self, coefficients: Array) -> Self:
        spline = torch.tensor(coefficients, dtype=torch.float32, device=self.head.device)
        return type(self)(self.network, **dict(self.named_buffers(recurse=False)) | {"spline": spline})

    def copy(self) -> Self:
        state = {name: value.clone() for name, value in self.named_buffers(recurse=False)}
        return type(self)(self.network.copy(), **state)

    @property
    def head(self) -> Tensor:  # type: ignore[override]
        return self.network.head

    @property
    def prices(self) -> Tensor:
        return self.network.prices

    @property
    def unsplined(self) -> Potential:
        return self.network

    @property
    def grid(self) -> Grid:
        return Grid(to_numpy(self.frames), tuple(Axis(to_numpy(getattr(self, name))) for name in KNOTS))

    # Values

    def _fade(self, x: Tensor) -> Tensor:
        start, end = self.radii
        t = (((x.square().sum(-1) + 1e-300).sqrt() - start) / (end - start)).clamp(0, 1)
        return t**3 * (10 + t * (6 * t - 15))

    def _tail(self, x: Tensor) -> Tensor:
        return self.network.taper_at(x) * self.network.bare.charges.sum() * (1 + x.square().sum(-1)).rsqrt()

    def _hidden_part(self, grid: Grid) -> Array:
        """The free coefficients of what the fade takes from the network."""

        def taken(points: Array) -> Array:
            x = self.head.new_tensor(points[:, : self.network.bare.centres.shape[1]])
            return to_numpy((1 - self._fade(x)) * (self.network.values(x) - self._tail(x)))

        return grid.interpolate(taken)

    def _spline(self, x: Tensor, frame: Tensor) -> Tensor:
        u, v, w = (x @ frame[:, : x.shape[-1]].T).unbind(-1)
        if len(self.knots_y) == 2:
            u = (u * u + v * v + 1e-24).sqrt()
        cells, weights = [], []
        for s, *names in zip((u, v, w), KNOTS, PIECES):
            knots, powers = (getattr(self, name) for name in names)
            # Unlike abs, this keeps the second derivative on the mirror itself.
            s = (torch.where(s < 0, -s, s) if knots[0] == 0 else s).clamp(knots[0], knots[-1])
            cell = torch.searchsorted(knots[1:-1], s.detach().contiguous(), right=True)
            t, (a, b, c, d) = (s - knots[cell])[:, None], powers[cell].unbind(1)
            cells.append(cell)
            weights.append(a + t * (b + t * (c + t * d)))
        near = self.spline.unfold(0, 4, 1).unfold(1, 4, 1).unfold(2, 4, 1)[tuple(cells)].to(x.dtype)
        lines = (weights[0][:, None] @ near.flatten(2)).view(-1, 4, 4)
        return ((weights[1][:, None] @ lines)[:, 0] * weights[2]).sum(1)

    def forward(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        value, fade = self._tail(flat), self._fade(flat)
        if len(outside := (fade > 0).nonzero()[:, 0]):
            value = value.index_add(0, outside, fade[outside] * (self.network(flat[outside]) - value[outside]))
        value = value + sum(self._spline(flat, frame) for frame in self.frames) / len(self.frames)
        return value.view(x.shape[:-1])

    def field(self, problem: Problem, frames: int | None = None) -> Sum:
        """The compiled form, as the mean over the first so many of the grid's frames."""
        bare, grid = self.network.bare, self.grid
        assert isinstance(bare, Neural)
        inner: Any = Hollow(Tail(float(bare.charges.sum())), bare.packed(np.float32), *self.radii.tolist())
        compiled = self.network.compiled(problem)
        if compiled is not None and isinstance(compiled.quick, Shaped):
            inner = compiled.quick._replace(inner=inner)
        coefficients = to_numpy(self.spline) / len(grid.frames[:frames])
        return Sum(inner, grid.form(coefficients, frames))

    def compiled(self, problem: Problem) -> CompiledPotential:
        """In float32, which moves a minimum by 1e-7 and so changes its value by next to nothing."""
        field = self.field(problem)
        return CompiledPotential(field, field, ROUNDING * problem.electrons**1.5)
