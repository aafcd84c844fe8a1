"""Cooling many configurations together, while a penalty holds their density at rho and teaches v.

v keeps a share of the penalty's potential at each step: an augmented Lagrangian. Configurations meet only
in their moments, so threads and ranks each take some of them, and sum one array a step.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from sce_torch.arrays import Array
from sce_torch.flow.penalty import Penalty
from sce_torch.geometry.grid import Grid
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.interactions import Coulomb
from sce_torch.interactions.numerics import compiled_pair
from sce_torch.kernels import dynamics
from sce_torch.kernels.fields import with_scratch
from sce_torch.kernels.forms import ABSENT, in_space
from sce_torch.kernels.lanes import LANES, rows
from sce_torch.potentials.base import to_numpy
from sce_torch.potentials.splined import Splined
from sce_torch.ranks import Ranks
from sce_torch.threads import thread_count, thread_map

NOISE_ROWS = 2048  # of random kicks, from which each block takes a stretch; they stay in the cache


@dataclass(frozen=True)
class Cooling:
    """The dynamics of one stage. Temperatures are in units of `SampledProblem.hole_energy`.

    Attributes:
        hot: The first temperature.
        cold: The last one, after which there is no noise.
        step: The squared time step, in units of an electron's own period.
        keep: The share of the speed that friction leaves at each step.
        quiet: The last share of the steps, which has no noise.
        settled: The last share of those, with the friction `settling`, over which v is averaged.
        penalty: The strength of the penalty: 1 pushes a surplus out in about a step.
        learning: The share of the penalty's potential that v keeps.
        fewest: Electrons that an empty B-spline counts as having.
        stride: The longest step, in distances to the nearest neighbour.
        lightest: The mass that is added to that which the neighbours give, which few or far ones do not.
            It is in units of one neighbour at the edge of a large hole, over the root of N.
        lonely: An electron whose neighbour lies so many of its holes away, as in a core that holds only one,
            would be far too light. The smallest such holes then take the place of the large one.
        growth: Of the mass of an electron whose step overshoots, as where v maps a core to the tail.
        decay: The share of that added mass which each other step leaves.
        stray: A configuration is replaced if its slack lies this much farther above the median than the least
            one lies below. Replacing more would empty the tails.
        regain: Steps between two such checks, and two measurements of the penalty's gains.
    """

    hot: float
    cold: float
    step: float
    keep: float
    learning: float
    quiet: float = 0.15
    settled: float = 0.1
    settling: float = 0.8
    penalty: float = 0.7
    fewest: float = 15.0
    stride: float = 0.33
    lightest: float = 1.2
    lonely: float = 3.0
    growth: float = 1.3
    decay: float = 0.95
    stray: float = 0.05
    regain: int = 16

    def least_mass(self, problem: SampledProblem) -> float:
        holes = problem.hole_radii
        lonely = problem.ball_radii(1.8) > self.lonely * holes
        hole = min(np.quantile(holes, 0.75), np.quantile(np.where(lonely, holes, holes.max()), 0.1))
        return self.lightest / (float(hole) ** 3 * int(problem.count.mean) ** 0.5)

    def temperature(self, done: float) -> float:
        """When this share of the steps is done."""
        warm = done / (1 - self.quiet)
        return self.hot * (self.cold / self.hot) ** warm if warm < 1 else 0.0


def _blocks(x: Array) -> Any:
    """(K, N, C) -> (K / LANES, C N, LANES)."""
    count, n, columns = x.shape
    blocks = rows(count // LANES, columns * n, dtype=np.float32)
    blocks.reshape(-1, columns, n, LANES)[:] = x.reshape(-1, LANES, n, columns).transpose(0, 3, 2, 1)
    return blocks


def _parts(length: int) -> list[slice]:
    edges = np.linspace(0, length, min(thread_count(), max(length, 1)) + 1).astype(int)
    return [slice(*ends) for ends in pairwise(edges)]


def moments_of(grid: Grid, points: Array, weights: Array) -> Any:
    """Of all B-splines, for weighted points (M, dim) that stand for their images under the symmetry."""
    total = grid.tied(np.zeros(grid.shape, np.float32))
    table = np.column_stack([in_space(points), weights / len(grid.frames)])
    table = _blocks(np.pad(table, [(0, -len(table) % LANES), (0, 0)])[:, None])
    form = grid.form(total)

    def work(part: slice) -> Any:
        moments = np.zeros_like(total)
        for k in range(len(grid.frames)):
            dynamics.deposit(with_scratch(form._replace(frames=form.frames[k:])), table[part], moments)
        return moments

    return sum(thread_map(work, _parts(len(table))))


class Swarm(NamedTuple):
    """All that the next step depends on. Arrays are float32."""

    x: Any  # (K, N, dim), with an absent electron last; K is a multiple of `LANES`
    speed: Any  # (K, N, 4), of which the last column is the added mass
    slack: Array  # (K,) in float64, before the last step
    target: Any  # rho's moments, for one electron
    learnt: Any  # the spline's coefficients
    push: Any  # by how much the penalty lowers them at present
    mean: Any  # the sum of the two, averaged over the last steps
    gains: list[Any]
    steps: int  # that were taken
    averaged: int
    kinds: Any  # (K,): a stray is replaced by one of the kind that it began as; see `fragments`

    @classmethod
    def at_rest(cls, x: Array, potential: Splined, target: Any, kinds: Any) -> "Swarm":
        learnt = potential.coefficients().astype(np.float32)
        x = x.astype(np.float32)
        speed = np.zeros((*x.shape[:2], 4), np.float32)
        speed[..., 3] = 1  # twice as heavy at first, since a new grid gives v a jolt
        return cls(x, speed, np.zeros(len(x)), target, learnt, np.zeros_like(learnt), learnt, [], 0, 0, kinds)


class Dynamics:
    """Advances this rank's share of a swarm, in the grid and around the network of `potential`."""

    def __init__(
        self, problem: SampledProblem, potential: Splined, swarm: Swarm, cooling: Cooling, ranks: Ranks
    ) -> None:
        self.problem = problem
        self.cooling = cooling
        self.ranks = ranks
        self.start = swarm
        self.penalty = Penalty(potential.grid)
        self.reach = float(potential.radii[0])
        self.learnt = swarm.learnt.copy()
        self.push = swarm.push.copy()
        self.mean = swarm.mean.copy()
        self.gains = swarm.gains
        self.steps = swarm.steps
        self.averaged = swarm.averaged
        field = potential.field(problem, frames=1)
        self.field = field._replace(spline=field.spline._replace(coefficients=self.learnt - self.push))
        absent = problem.count.absent(swarm.x[:, -1])
        self.target = swarm.target * np.float32(swarm.x[..., 0].size - absent.sum())
        present = (~absent).reshape(-1, LANES)[ranks.share].astype(np.float32)
        x, speed = (self._own(array) for array in (in_space(swarm.x), swarm.speed))
        x[:, problem.electrons - 1 :: problem.electrons] *= present[:, None]
        x[:, problem.electrons - 1] += dynamics.PARKED * (1 - present)
        self.blocks = dynamics.Blocks(x, speed, present, swarm.slack.reshape(-1, LANES)[ranks.share].copy())
        self.noise = rows(NOISE_ROWS + x.shape[1], dtype=np.float32)
        self.noise[:] = np.random.default_rng(0).standard_normal(self.noise.shape)
        self.lightest = cooling.least_mass(problem)
        points, weights = map(problem.tensor, problem.quadrature(0))
        self.outer = problem.count.mean * float(weights @ potential.outer(points))
        self.parts = _parts(len(x))
        self.sums = np.zeros((len(self.parts), 2, *self.learnt.shape), np.float32)

    def _own(self, array: Array) -> Any:
        blocks = array.reshape(-1, LANES, *array.shape[1:])[self.ranks.share]
        return _blocks(blocks.reshape(-1, *array.shape[1:]))

    def _whole(self, blocks: Any) -> Any:
        """The inverse of `_own`."""
        count, n, _ = self.start.x.shape
        whole = np.empty((count // LANES, LANES, n, blocks.shape[1] // n), np.float32)
        for k, part in enumerate(self.ranks.gather(blocks)):
            whole[k :: self.ranks.count] = part.reshape(len(part), whole.shape[-1], n, LANES).transpose(
                0, 3, 2, 1
            )
        return whole.reshape(count, n, -1)

    def swarm(self) -> Swarm:
        """The present state, with the configurations of all ranks."""
        x = self._whole(self.blocks.x)[..., : self.problem.dim].copy()
        x[self.problem.count.absent(self.start.x)] = ABSENT
        arrays = self.learnt.copy(), self.push.copy(), self.mean.copy()
        speed = self._whole(self.blocks.speed)
        slack = np.empty((len(x) // LANES, LANES))
        for k, part in enumerate(self.ranks.gather(self.blocks.slack)):
            slack[k :: self.ranks.count] = part
        start = self.start
        return Swarm(
            x, speed, slack.ravel(), start.target, *arrays, self.gains, self.steps, self.averaged, start.kinds
        )

    def cost(self) -> float:
        """That of the configurations before the last step, to first order in the error of their density."""
        coefficients = self.field.spline.coefficients
        count = len(self.start.x)
        spline = float(np.vdot(coefficients.astype(float), self.target))
        return (self.ranks.total(self.blocks.slack.sum()) + spline) / count + self.outer

    def _moved(self, motion: dynamics.Motion, kinds: int, rng: np.random.Generator) -> Any:
        """Move the electrons; returns their moments, and those of 1 / mass if `kinds` is 2."""
        draws = rng.integers(NOISE_ROWS, size=len(self.blocks.x))
        pair = compiled_pair(self.problem.interaction)
        n = self.problem.electrons

        def work(k: int) -> None:
            part = self.parts[k]
            sums = self.sums[k, :kinds]
            sums.fill(0)
            blocks = dynamics.Blocks(*(array[part] for array in self.blocks))
            field = with_scratch(self.field)
            dynamics.advance(
                field, pair, motion, dynamics.workspace(n), blocks, self.noise, draws[part], sums
            )

        thread_map(work, range(len(self.parts)))
        total = self.sums[0, :kinds]
        for sums in self.sums[1:]:
            total += sums[:kinds]
        if self.ranks.count > 1:
            total[:] = to_numpy(self.ranks.sum(torch.from_numpy(total).to(self.ranks.device)))
        return total

    def _replace_strays(self, rng: np.random.Generator) -> None:
        """By copies of others. An electron that has strayed to another fragment would never come back."""
        x, speed, present, slack = self.blocks
        kinds = 2 * self.start.kinds.reshape(-1, LANES)[self.ranks.share] + present
        for kind in np.unique(kinds):
            block, lane = np.nonzero(kinds == kind)
            least, median = np.nanquantile(slack[block, lane], [0, 0.5])
            stray = ~(
                slack[block, lane] <= 2 * median - least + self.cooling.stray * self.problem.hole_energy
            )
            if not stray.all():
                source = rng.choice(np.flatnonzero(~stray), stray.sum())
                for array in x, speed:
                    array[block[stray], :, lane[stray]] = array[block[source], :, lane[source]]

    def step(self, done: float, key: tuple[int, ...]) -> None:
        """One step, when the share `done` of the cooling is over."""
        cooling = self.cooling
        interaction = self.problem.interaction
        settled = done >= 1 - cooling.settled
        keep = cooling.settling if settled else cooling.keep
        heat = cooling.temperature(done) * self.problem.hole_energy
        motion = dynamics.Motion(
            cooling.step,
            keep,
            ((1 - keep * keep) * heat) ** 0.5,
            self.lightest,
            cooling.growth,
            cooling.decay,
            cooling.stride,
            self.reach,
            float(interaction.softening),
            not isinstance(interaction, Coulomb),
            self.problem.dim,
        )
        regain = self.steps % cooling.regain == 0
        rng = self.ranks.generator(*key, self.steps)
        if regain and self.steps and not settled:
            self._replace_strays(rng)
        sums = self._moved(motion, 1 + regain, rng)
        if regain:
            gains = self.penalty.gains(sums[0], sums[1], self.target, cooling.fewest)
            self.gains = [gain * np.float32(cooling.penalty) for gain in gains]
        np.subtract(sums[0], self.target, out=self.push)
        self.penalty.response(self.push, self.gains)
        coefficients = self.field.spline.coefficients
        self.learnt -= np.multiply(self.push, np.float32(cooling.learning), out=coefficients)
        np.subtract(self.learnt, self.push, out=coefficients)
        self.steps += 1
        if settled:
            self.averaged += 1
            self.mean += (coefficients - self.mean) / np.float32(self.averaged)
