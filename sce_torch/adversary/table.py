"""A tricubic table of a potential in 3D or in a plane, on which the adversary searches many times faster.

The table only proposes minima. Every value that enters a bound is that of the potential itself.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.grid import Axis, Grid, mirror_axes
from sce_torch.kernels.forms import Shaped, Sum, Tail, in_space
from sce_torch.kernels.network import values_of


@dataclass(frozen=True)
class Tabulation:
    """How the knots are chosen, from the fourth derivatives of v.

    Attributes:
        probes: Points at which those are measured: in the density, and far out.
        window: Neighbouring probes along an axis that set one spacing, since a single one may hit a zero.
        safety: Minima seek out the places where the table is worst, so its mean error is this much smaller.
        two_axes: A table that varies along two axes is cheap, and so many times as accurate.
        grading: How fast the spacing may grow with distance.
        reach: Beyond this, v is taken as its tail.
        most_points: Evaluations for one table, about a second's. Beyond them the spacing gives way.
        rough_points: The same where the flow, and not the network, decides the last digits.
    """

    probes: tuple[int, int] = (2048, 512)
    window: int = 12
    safety: float = 10.0
    two_axes: float = 10.0
    grading: float = 0.6
    reach: float = 400.0
    most_points: int = 3_000_000
    rough_points: int = 600_000

    def _march(self, places: Array, spacings: Array, start: float, sign: int) -> Array:
        """Knots from `start` outwards, as close as each of `places` asks."""
        knots = [start]
        while abs(x := knots[-1]) < self.reach:
            step = (spacings + self.grading * np.abs(x - places)).min()
            knots.append(x + sign * (spacings + self.grading * np.abs(x + sign * step / 2 - places)).min())
        return np.array(knots)

    def axis(self, places: Array, spacings: Array, mirrored: bool) -> Axis:
        if mirrored:
            return Axis(self._march(places, spacings, 0.0, 1))
        left, right = (self._march(places, spacings, places[spacings.argmin()], sign) for sign in (-1, 1))
        return Axis(np.concatenate([left[:0:-1], right]))

    def spacings(self, fourth: Array, error: float) -> Array:
        """For the fourth derivatives at ordered probes. A cubic spline's mean error is h^4 / 720 of them."""
        size = np.sqrt(np.convolve(fourth**2, np.ones(self.window) / self.window, "same"))
        return np.minimum((error / (size / 720 + 1e-300)) ** 0.25, self.reach / 4)


class Tabulator:
    """Knots that suit a compiled network to about `error` in a configuration's energy, and ones near it."""

    def __init__(self, problem: Problem, v: Any, error: float, rough: bool = False) -> None:
        tuning = Tabulation()
        self.charge = problem.electrons - 1.0
        axial = problem.symmetry.axis is not None
        varying = (0, 2) if axial else range(problem.dim)  # the axes along which v does
        frame, mirrored = mirror_axes(problem.symmetry)
        error /= tuning.safety * problem.electrons**0.5 * (tuning.two_axes if len(varying) == 2 else 1.0)
        rng = np.random.default_rng(0)
        near, far = tuning.probes
        probes = np.concatenate([problem.draw(near, rng), problem.far_nodes(far, rng)])
        probes = problem.symmetry.fold(probes) if axial else probes
        nearest = np.linalg.norm(probes[:, None] - problem.centres, axis=-1).min(1)
        step = 0.15 * (nearest + np.quantile(nearest, 0.1))
        probes = in_space(probes)
        needs = {}
        for k in varying:
            places = np.abs(probes @ frame[k]) if mirrored[k] else probes @ frame[k]
            order = places.argsort()
            needs[k] = places[order], tuning.spacings(self._fourth(v, probes, step, frame[k])[order], error)
        axes = [Axis.constant()] * 3
        for coarser in 1.15 ** np.arange(64):
            for k, (places, spacings) in needs.items():
                axes[k] = tuning.axis(places, coarser * spacings, mirrored[k])
            self.grid = Grid(frame[None], tuple(axes))
            if np.prod(self.grid.shape) <= (tuning.rough_points if rough else tuning.most_points):
                break

    def _remainder(self, v: Any, points: Array) -> Array:
        return values_of(v, points) - self.charge / np.sqrt(1 + np.einsum("ij,ij->i", points, points))

    def _fourth(self, v: Any, probes: Array, step: Array, direction: Array) -> Array:
        """The fourth derivative at each probe."""
        points = probes[:, None] + (step[:, None] * np.arange(-2, 3))[..., None] * direction
        return np.diff(self._remainder(v, points.reshape(-1, 3)).reshape(-1, 5), 4)[:, 0] / step**4

    def __call__(self, v: Any) -> Sum | Shaped:
        if isinstance(v, Shaped):
            return v._replace(inner=self(v.inner))
        free = self.grid.interpolate(lambda points: self._remainder(v, points))
        return Sum(Tail(self.charge), self.grid.form(self.grid.tied(free)))
