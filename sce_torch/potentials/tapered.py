"""The tail of any repulsion: v = G u, for a potential u with Coulomb's tail and a fixed factor G.

G is the repulsion that a distant electron feels from the others, over what Coulomb's would be. So v tends
to (N - 1) w(|r|) where w falls as a power, and decays as w does where that is exponential.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions.numerics import pair_energy
from sce_torch.kernels.forms import GONE, CompiledPotential, Shaped, cubic_table
from sce_torch.potentials.base import CHUNK, Potential, to_numpy

# log G is a cubic B-spline in asinh(x), with so many even steps to each side. A stored run depends on both.
STEP = 1 / 64
STEPS = 896


def taper_for(problem: Problem, steepest: float = 12.0) -> Array:
    """The coefficients of log G, which falls by at most `steepest` within a spacing: w may end abruptly."""
    n = problem.electrons
    spacing = problem.spacing
    shares = np.arange(1, max(n, 2)) / max(problem.count.mean, 1.0)
    points, weights = problem.quadrature(0)
    places = points[:, 0] if problem.dim == 1 else np.linalg.norm(points, axis=1)

    def quantiles(u: Array) -> Array:
        edge = 0.02 * problem.pairing
        return np.quantile(places, u.clip(edge, 1 - edge), weights=np.abs(weights), method="inverted_cdf")

    # Where the others stay when one electron has left, along the direction in which it left.
    if problem.dim == 1:
        sides = quantiles(1 - shares), -quantiles(shares)
    else:
        sides = (quantiles(shares) * np.cos(np.pi * np.arange(1, len(shares) + 1)),) * 2
    x = np.sinh(STEP * np.arange(-STEPS, STEPS + 1))
    logs = []
    for sites in sides:
        distance = spacing * (1 + np.logaddexp(0, 2 * ((x[:, None] - sites) / spacing - 1)) / 2)
        ratio = pair_energy(problem.interaction, distance).sum(1) / (1 / distance).sum(1)
        log = np.log(np.maximum(ratio, 1e-300))
        fall = steepest * np.diff(x) / spacing
        if ratio[0] < 0.5:  # w all but ends within the spacing, and v lives where electrons crowd
            log[x < sites.max() + spacing] = 0.0
        for k in range(1, len(x)):
            log[k] = max(log[k], log[k - 1] - fall[k - 1])
        logs.append(log)
    return (logs[0] + logs[1][::-1]).clip(-300.0)


class Tapered(Potential):
    inner: Potential
    taper: Tensor  # (2 STEPS + 1,), from `taper_for`

    def __init__(self, inner: Potential, **state: Tensor) -> None:
        torch.nn.Module.__init__(self)
        self.inner = inner
        vars(self).update({name: getattr(inner, name) for name in ("kind", "linear", "local")})
        for name, value in state.items():
            self.register_buffer(name, value)

    @property
    def head(self) -> Tensor:  # type: ignore[override]
        return self.inner.head

    @property
    def bare(self) -> Potential:
        return self.inner

    def _around(self, inner: Potential) -> Self:
        return type(self)(inner, **{name: value.clone() for name, value in self.named_buffers(recurse=False)})

    def copy(self) -> Self:
        return self._around(self.inner.copy())

    def widened(self, extra: int, rng: np.random.Generator) -> Self | None:
        inner = self.inner.widened(extra, rng)
        return None if inner is None else self._around(inner)

    def hidden_parameters(self) -> list[Tensor]:
        return self.inner.hidden_parameters()

    def named_values(self, length: float) -> dict[str, float]:
        return self.inner.named_values(length)

    def breakpoints(self) -> Array:
        return self.inner.breakpoints()

    def _factor(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """G (...) and its gradient (..., dim). Beyond the spline, log G is straight."""
        s = x[..., 0] if x.shape[-1] == 1 else (x.square().sum(-1) + 1e-300).sqrt()
        place = s.asinh() / STEP + STEPS
        inside = place.clamp(1, 2 * STEPS - 1 - 1e-9)
        cell = inside.detach().nan_to_num(1.0).long()
        t = inside - cell
        a, b, c, d = (self.taper[cell + k] for k in range(-1, 3))
        first = (c - a) / 2
        second = (a + c) / 2 - b
        third = (d - a) / 6 + (b - c) / 2
        slope = first + t * (2 * second + 3 * t * third)
        log = (a + 4 * b + c) / 6 + t * (first + t * (second + t * third)) + slope * (place - inside)
        factor = log.exp() * (s.abs() < GONE)
        slope = (factor * slope / (STEP * (1 + s * s).sqrt()))[..., None]
        return factor, slope if x.shape[-1] == 1 else slope * x / s[..., None]

    def taper_at(self, x: Tensor) -> Tensor:
        return self._factor(x)[0]

    def forward(self, x: Tensor) -> Tensor:
        return self._factor(x)[0] * self.inner(x)

    def values(self, x: Tensor) -> Tensor:
        return self._factor(x)[0] * self.inner.values(x)

    def features(self, x: Tensor) -> Tensor:
        return self._factor(x)[0][:, None] * self.inner.features(x)

    def sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        parts = []
        for part in x.reshape(-1, *x.shape[-2:]).split(max(1, CHUNK // x.shape[-2])):
            factor = self._factor(part)[0]
            v, features = self.inner.sums(part[:, :, None])
            parts.append(((factor * v).sum(1), (factor[:, None] @ features)[:, 0]))
        v, features = map(torch.cat, zip(*parts))
        return v.view(x.shape[:-2]), features.view(*x.shape[:-2], -1)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        factor, slope = self._factor(x.detach())
        value, gradient = self.inner.gradient(x)
        return factor * value, factor[:, None] * gradient + slope * value[:, None]

    def feature_gradients(self, x: Tensor) -> Tensor:
        return self.design(self.inputs(x))[1]

    def inputs(self, x: Tensor) -> Sequence[Tensor]:
        return *self._factor(x), *self.inner.inputs(x)

    def design(self, at: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        factor = at[0][:, None]
        features, gradients = self.inner.design(at[2:])
        return factor * features, factor[..., None] * gradients + at[1][..., None] * features[:, None]

    def correction(self, at: Sequence[Tensor], head: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.inner.correction(at[2:], head)
        return at[0] * value, at[0][:, None] * gradient + at[1] * value[:, None]

    def compiled(self, problem: Problem) -> CompiledPotential | None:
        if self.kind == "custom":
            return None
        if isinstance(problem, ProfileProblem):
            return super().compiled(problem)
        if (inner := self.inner.compiled(problem)) is None:
            return None
        knots = np.sinh(np.arange(0, 27 / STEP) * STEP)  # to within `GONE`
        on_axis = problem.tensor(np.outer(knots, np.eye(problem.dim)[0]))
        value, slope = map(to_numpy, self._factor(on_axis))
        factor = cubic_table(knots, value, slope[:, 0], 0.0, True)
        return CompiledPotential(Shaped(inner.quick, factor), Shaped(inner.exact, factor), inner.noise)
