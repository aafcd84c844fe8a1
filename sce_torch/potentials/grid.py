"""Piecewise cubic potentials for spherical densities and lines."""

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.potentials.base import Potential
from sce_torch.potentials.plummer import Placement, fit_charges


class GridPotential(Potential):
    """Plummer charges plus a cubic spline that ends far out in the tail."""

    kind = "grid"
    linear = local = True
    scales: Tensor  # (K,) of the charges, which sit at the origin
    charges: Tensor  # (K,)
    knots: Tensor  # (C + 1,)
    pieces: Tensor  # (C, 4, 4): the powers of t in [0, 1] for the four coefficients that reach each cell
    index: Tensor  # (C, 4): their places in the head followed by `fixed`
    fixed: Tensor

    @classmethod
    def build(
        cls,
        problem: Problem,
        rng: np.random.Generator,
        size: int,
        *,
        knots: int | None,
        spacing: float | None,
        extent: float | None,
    ) -> "GridPotential":
        if not isinstance(problem, ProfileProblem):
            raise InputError(
                "A grid potential needs a spherical or circular density, or a line; "
                "use potential.kind=neural."
            )
        if spacing and extent:
            return _even_grid(problem, spacing, extent, rng)
        return _spline(problem, knots or size, rng)

    def _coordinate(self, x: Tensor) -> Tensor:
        return x[..., 0] if x.shape[-1] == 1 else (x.square().sum(-1) + 1e-300).sqrt()

    def _basis(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The places and values (..., 4) of the basis functions at x, and whether x is on the grid."""
        s = self._coordinate(x)
        inside = (self.knots[0] <= s) & (s <= self.knots[-1])
        cell = (torch.bucketize(s.detach().contiguous(), self.knots) - 1).clamp(0, len(self.pieces) - 1)
        t = ((s - self.knots[cell]) / self.knots.diff()[cell] * inside)[..., None]
        a, b, c, d = self.pieces[cell].unbind(-2)
        return self.index[cell], (a + t * (b + t * (c + t * d))) * inside[..., None], inside

    def _base(self, x: Tensor, inside: Tensor) -> Tensor:
        return (x.square().sum(-1, True) + self.scales**2).rsqrt() @ self.charges

    def forward(self, x: Tensor) -> Tensor:
        index, values, inside = self._basis(x)
        return self._base(x, inside) + (torch.cat([self.head, self.fixed])[index] * values).sum(-1)

    def features(self, x: Tensor) -> Tensor:
        index, values, _ = self._basis(x)
        size = len(self.head)
        return x.new_zeros(len(x), size + len(self.fixed)).scatter_add_(1, index, values)[:, :size]

    def breakpoints(self) -> Array:
        return self.knots.cpu().numpy()


class EvenGrid(GridPotential):
    """The paper's grid: an even v, free at evenly spaced points, and exactly the tail beyond them."""

    kind = "even_grid"

    def _coordinate(self, x: Tensor) -> Tensor:
        return (x.square().sum(-1) + 1e-300).sqrt()

    def _base(self, x: Tensor, inside: Tensor) -> Tensor:
        return self.charges.sum() * ~inside / self._coordinate(x).clamp_min(self.knots[-1])

    def breakpoints(self) -> Array:
        return np.concatenate([-super().breakpoints(), super().breakpoints()])


def _tensors(problem: ProfileProblem, state: dict[str, Array], index: Array) -> dict[str, Tensor]:
    tensors = {name: problem.tensor(value) for name, value in state.items()}
    return tensors | {"index": torch.as_tensor(index, dtype=torch.int64, device=problem.device)}


def _spline(problem: ProfileProblem, count: int, rng: np.random.Generator) -> GridPotential:
    """B-splines on knots that follow the density. The far knots let the inside shift against the tail."""
    sites = Placement().sites(problem, rng)
    knots = problem.knots(count)
    if problem.even:
        knots = np.concatenate([-knots[::-1], knots])
    cells = len(knots) - 1
    size = len(knots) - 4
    padded = np.concatenate([knots[0] - np.arange(3, 0, -1), knots, knots[-1] + np.arange(1, 4)])
    t = np.arange(1, 5) / 5
    samples = BSpline.design_matrix((knots[:-1, None] + np.diff(knots)[:, None] * t).ravel(), padded, 3)
    pieces = np.linalg.solve(np.vander(t, increasing=True), samples.data.reshape(cells, 4, 4))
    index = np.arange(cells)[:, None] + np.arange(-3, 1)
    free = (index >= 0) & (index < size)
    if problem.even:
        index = np.minimum(index, size - 1 - index)
        size = size // 2
    state = {"scales": sites.scales, "charges": fit_charges(problem, sites, rng), "knots": knots}
    state |= {"pieces": pieces, "fixed": np.zeros(1), "head": np.zeros(size)}
    return GridPotential(**_tensors(problem, state, np.where(free, index, size)))


def _even_grid(problem: ProfileProblem, spacing: float, extent: float, rng: np.random.Generator) -> EvenGrid:
    """Cubic Hermite interpolation of values at 0, spacing, ..., extent; slopes are central differences."""
    free = round(extent / spacing) + 1
    step = spacing / problem.length
    points = step * np.arange(free + 3)
    hermite = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
    sites = Placement().sites(problem, rng)
    charges = fit_charges(problem, sites, rng)
    state = {
        "scales": sites.scales,
        "charges": charges,
        "knots": points[:-1],
        "pieces": np.tile(hermite, (free + 1, 1, 1)),
        "fixed": (problem.electrons - 1) / points[free:],
        "head": (points[:free, None] ** 2 + sites.scales**2) ** -0.5 @ charges,
    }
    return EvenGrid(**_tensors(problem, state, np.abs(np.arange(free + 1)[:, None] + np.arange(-1, 3))))
