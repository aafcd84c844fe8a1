"""v and S from the co-motion functions, where those are the best plan. v is the integral of their force."""

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline

from sce_torch.arrays import Array
from sce_torch.densities.rules import gauss_panels
from sce_torch.geometry.profile import ProfileProblem

# of the density; of v's knots, and their cuts; Gauss points
PANELS = 1024
KNOTS = 128
PARTS = 8
ORDER = 2
EDGE = 1e-15  # quantiles stay this far inside (0, 1)
TAILS = 0.1 ** np.arange(2, 13, 0.125)  # shares at each end: a partner runs through the tail within them


class Exact:
    def __init__(self, problem: ProfileProblem) -> None:
        self.problem = problem
        density = problem.density
        own = np.union1d(problem.coordinate(density.edges(PANELS)), problem.fine_knots(KNOTS, PARTS))
        # The force changes fast wherever a partner moves fast, so the partners' places are knots too.
        shares = np.concatenate([density.cdf(density.edges(PANELS // 4)), TAILS, 1 - TAILS])
        shares = density.partners(shares).ravel()
        knots = np.union1d(own, problem.at_shares(shares[shares <= 1], EDGE))
        self.knots = knots = knots[np.diff(knots, prepend=-np.inf) > 1e-10]
        x, lengths = gauss_panels(knots, ORDER)
        rises = (self._pairs(x.ravel())[1].reshape(x.shape) * lengths).sum(1)
        repulsion, force = self._pairs(knots)
        v = repulsion[-1] - np.append(rises[::-1].cumsum()[::-1], 0)
        if not problem.even:  # v is S at both ends; what the sum misses of that goes where the density is
            v -= (v[0] - repulsion[0]) * (1 - problem.share(knots))
        self.v = CubicHermiteSpline(knots, v, force)

    def _pairs(self, x: Array) -> tuple[Array, Array]:
        """S at coordinates (M,), and the slope of v. In a sphere or a disc the partner is opposite."""
        partners = self.problem.comotion_coordinates(x, EDGE)[:, 1:]
        offset = torch.from_numpy(x[:, None] + (partners if self.problem.even else -partners))
        w = self.problem.interaction
        distance = offset.abs().clamp_min(EDGE)
        return w(distance).sum(1).numpy(), (w.derivative(distance) * offset.sign()).sum(1).numpy()

    def __call__(self, points: Array) -> tuple[Array, Array]:
        x = self.problem.coordinates_of(points)
        repulsion = self._pairs(x)[0]
        inside = x.clip(self.knots[0], self.knots[-1])
        return np.where(x == inside, self.v(inside), repulsion), repulsion
