"""v and S from the co-motion functions, where those are the best plan. v is the integral of their force."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline

from sce_torch.arrays import Array
from sce_torch.densities.rules import gauss_panels
from sce_torch.geometry.profile import ProfileProblem


@dataclass(frozen=True)
class ExactFields:
    """v is a spline, whose knots lie wherever the force may change fast.

    Attributes:
        problem: One whose co-motion functions are optimal.
        panels: Knots that follow the density. A quarter as many place each partner, which may move fast.
        knots: Further ones, placed as a grid potential's are, and so at the kinks of v.
        parts: Each interval between those is cut into so many.
        order: Gauss points in each interval. Two integrate a cubic exactly, as suits the spline.
        edge: Quantiles stay this far inside (0, 1), where they are finite.
    """

    problem: ProfileProblem
    panels: int = 1024
    knots: int = 128
    parts: int = 8
    order: int = 2
    edge: float = 1e-15

    def _all_knots(self) -> Array:
        problem = self.problem
        density = problem.density
        own = problem.coordinate(density.edges(self.panels))
        own = np.union1d(own, problem.fine_knots(self.knots, self.parts))
        tails = 0.1 ** np.arange(2, 13, 0.125)  # within these shares a partner runs through the whole tail
        shares = np.concatenate([density.cdf(density.edges(self.panels // 4)), tails, 1 - tails])
        shares = density.partners(shares).ravel()
        knots = np.union1d(own, problem.at_shares(shares[shares <= 1], self.edge))
        return knots[np.diff(knots, prepend=-np.inf) > 1e-10]

    @cached_property
    def _potential(self) -> CubicHermiteSpline:
        """The force, integrated inwards from the last knot, where v is S."""
        knots = self._all_knots()
        x, lengths = gauss_panels(knots, self.order)
        rises = (self._pairs(x.ravel())[1].reshape(x.shape) * lengths).sum(1)
        repulsion, force = self._pairs(knots)
        v = repulsion[-1] - np.append(rises[::-1].cumsum()[::-1], 0)
        if not self.problem.even:  # v is S at both ends; what the sum misses goes where the density is
            v -= (v[0] - repulsion[0]) * (1 - self.problem.share(knots))
        return CubicHermiteSpline(knots, v, force)

    def _pairs(self, x: Array) -> tuple[Array, Array]:
        """S at coordinates (M,), and the slope of v. In a sphere or a disc the partner is opposite."""
        partners = self.problem.comotion_coordinates(x, self.edge)[:, 1:]
        offset = torch.from_numpy(x[:, None] + (partners if self.problem.even else -partners))
        w = self.problem.interaction
        distance = offset.abs().clamp_min(self.edge)
        return w(distance).sum(1).numpy(), (w.derivative(distance) * offset.sign()).sum(1).numpy()

    def __call__(self, points: Array) -> tuple[Array, Array]:
        x = self.problem.coordinates_of(points)
        repulsion = self._pairs(x)[0]
        inside = x.clip(self._potential.x[0], self._potential.x[-1])
        return np.where(x == inside, self._potential(inside), repulsion), repulsion
