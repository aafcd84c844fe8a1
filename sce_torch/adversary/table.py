"""A tricubic table of a potential in 3D or in a plane, on which the adversary searches many times faster.

The table only proposes minima. Every value that enters a bound is that of the potential itself.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.grid import mirror_axes
from sce_torch.kernels.forms import Shaped, Sum, Tail, in_space, spline_form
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
    reach: float = 200.0
    most_points: int = 3_000_000
    rough_points: int = 600_000

    def march(self, places: Array, spacings: Array, start: float, sign: int) -> Array:
        """Knots from `start` outwards, as close as each of `places` asks."""
        knots = [start]
        while abs(x := knots[-1]) < self.reach:
            step = (spacings + self.grading * np.abs(x - places)).min()
            knots.append(x + sign * (spacings + self.grading * np.abs(x + sign * step / 2 - places)).min())
        return np.array(knots)

    def spacings(self, fourth: Array, error: float) -> Array:
        """For the fourth derivatives at ordered probes. A cubic spline's mean error is h^4 / 720 of them."""
        size = np.sqrt(np.convolve(fourth**2, np.ones(self.window) / self.window, "same"))
        return np.minimum((error / (size / 720 + 1e-300)) ** 0.25, self.reach / 4)


def _padded(knots: Array) -> Array:
    return np.pad(knots, 3, "edge")


def _interpolation(knots: Array) -> Array:
    """The map from values at the knots to the coefficients of a natural spline."""
    splines = BSpline(_padded(knots), np.eye(len(knots) + 2), 3)
    return np.linalg.inv(np.vstack([splines(knots), splines(knots[[0, -1]], 2)]))[:, : len(knots)]


class Tabulator:
    """Knots that suit a compiled network to about `error` in a configuration's energy, and ones near it."""

    def __init__(self, problem: Problem, v: Any, error: float, rough: bool = False) -> None:
        tuning = Tabulation()
        self.charge = problem.electrons - 1.0
        self.axial = problem.symmetry.axis is not None
        self.axes, self.mirrored = mirror_axes(problem.symmetry)
        rng = np.random.default_rng(0)
        error = error / (tuning.safety * problem.electrons**0.5)
        near, far = tuning.probes
        probes = np.concatenate([problem.draw(near, rng), problem.far_nodes(far, rng)])
        probes = problem.symmetry.fold(probes) if self.axial else probes
        nearest = np.linalg.norm(probes[:, None] - problem.centres, axis=-1).min(1)
        step = 0.15 * (nearest + np.quantile(nearest, 0.1))
        self.varying = (0, 2) if self.axial else range(problem.dim)  # the axes along which v does
        error /= tuning.two_axes if len(self.varying) == 2 else 1.0
        needs = {k: self._need(v, in_space(probes), step, k, error) for k in self.varying}
        most = tuning.rough_points if rough else tuning.most_points
        for coarser in 1.15 ** np.arange(64):
            self.knots = [np.arange(4.0)] * 3
            for k, (places, spacings) in needs.items():
                start = 0.0 if self.mirrored[k] else places[spacings.argmin()]
                right = tuning.march(places, coarser * spacings, start, 1)
                left = -right if self.mirrored[k] else tuning.march(places, coarser * spacings, start, -1)
                self.knots[k] = np.concatenate([left[:0:-1], right])
            if np.prod([len(self._sampled(k)[0]) for k in range(3)]) <= most:
                break

    def _remainder(self, v: Any, points: Array) -> Array:
        return values_of(v, points) - self.charge / np.sqrt(1 + np.einsum("ij,ij->i", points, points))

    def _need(self, v: Any, probes: Array, step: Array, k: int, error: float) -> tuple[Array, Array]:
        """Places along axis k, and the spacing that each needs."""
        points = probes[:, None] + (step[:, None] * np.arange(-2, 3))[..., None] * self.axes[k]
        fourth = np.diff(self._remainder(v, points.reshape(-1, 3)).reshape(-1, 5), 4)[:, 0] / step**4
        places = probes @ self.axes[k]
        places = np.abs(places) if self.mirrored[k] else places
        order = places.argsort()
        return places[order], Tabulation().spacings(fourth[order], error)

    def _sampled(self, k: int) -> tuple[Array, Array]:
        """The coordinates along axis k at which v is needed, and for each knot the one that it takes."""
        knots = self.knots[k]
        if k not in self.varying:
            knots = np.zeros(len(knots))
        return np.unique(np.abs(knots) if self.mirrored[k] else knots, return_inverse=True)  # type: ignore[return-value]

    def __call__(self, v: Any) -> Sum | Shaped:
        if isinstance(v, Shaped):
            return v._replace(inner=self(v.inner))
        (x, y, z), copies = zip(*map(self._sampled, range(3)))
        plane = (y[:, None, None] * self.axes[1] + z[:, None] * self.axes[2]).reshape(-1, 3)
        slabs = np.array_split(x, 1 + len(x) * len(plane) // 2**17)
        values = [self._remainder(v, (s[:, None, None] * self.axes[0] + plane).reshape(-1, 3)) for s in slabs]
        table = np.concatenate(values).reshape(len(x), len(y), len(z))
        for solver, index in zip(map(_interpolation, self.knots), copies):  # each moves its axis to the end
            table = np.tensordot(table, solver @ np.eye(index.max() + 1)[index], (0, 1))
        spline = spline_form(table, list(map(_padded, self.knots)), self.axes[None], [False] * 3, self.axial)
        return Sum(Tail(self.charge), spline)
