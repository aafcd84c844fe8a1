"""W'_inf, from small oscillations about the strictly correlated configurations."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.ascent.curvature import hessian, stiffness
from sce_torch.bounds.estimate import Estimate
from sce_torch.densities.sampling import drawn_along
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials.base import CHUNK, to_numpy
from sce_torch.solver.state import Solution


def _apart(matrix: Tensor, sizes: list[int], dim: int) -> tuple[Tensor, Tensor]:
    """For distant fragments with so many coordinates each: their own squared frequencies, and the joint ones.

    Each fragment moves freely along `dim` modes, but for its faint repulsion by the others. That coupling
    does not involve v. A pair has just these frequencies if the two move alike, and else somewhat higher.
    """
    spans = [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *sizes]))]
    squares, modes = zip(*(torch.linalg.eigh(matrix[:, span, span]) for span in spans))
    joint = matrix.new_zeros(len(matrix), len(spans), len(spans), dim, dim)
    for a, b in itertools.permutations(range(len(spans)), 2):
        joint[:, a, b] = modes[a][..., :dim].mT @ matrix[:, spans[a], spans[b]] @ modes[b][..., :dim]
        left, strength, _ = torch.linalg.svd(joint[:, a, b])
        joint[:, a, a] += left * strength[:, None] @ left.mT
    joint = torch.linalg.eigvalsh(joint.transpose(2, 3).flatten(3, 4).flatten(1, 2))
    return torch.cat([own[:, dim:] for own in squares], 1), joint[:, dim:]


def _summed(squares: Tensor, noise: Tensor) -> Tensor:
    """(M, 2): the sum of the roots of squares (M, K), and the bias that a noise (M, 1) in those gives it."""
    below, roots, above = ((squares + k * noise).clamp_min(0).sqrt() for k in (-1, 0, 1))
    return torch.stack([roots.sum(1), ((below + above) / 2 - roots).abs().sum(1)], 1)


@dataclass(frozen=True)
class ZeroPoint:
    """W'_inf from the Hessians of a plan's configurations, and its error.

    Attributes:
        resolved: The flat modes show the error of v's curvature. Squared frequencies below so many times
            that are not resolved, and their roots would make much of little.
        root_law: The relative error over the root of the gap, as set on five spheres solved in 3D.
        share: Of a run's nominal time, which sets how many of the plan's configurations are used.
        fewest: Of those, for an error of their mean.
        surplus: So many times as many are ranked, by a cheap guess of their frequencies, to draw them evenly.
        spans: A radial v'' ripples from knot to knot in a heavy atom. It is averaged over that one of these
            shares of the radius that leaves the flat modes flattest.
        probes: The configurations that decide it.
    """

    resolved: float = 3.0
    root_law: float = 0.5
    share: float = 0.04
    fewest: int = 16
    surplus: int = 16
    spans: tuple[float, ...] = (0.0, 0.04, 0.08)
    probes: int = 6

    def _span(self, solution: Solution, x: Array) -> float:
        problem = solution.problem
        if not problem.symmetry.spherical:
            return 0.0
        probes = problem.tensor(x[:: math.ceil(len(x) / self.probes)])
        flat = problem.flat_modes(x.shape[1])

        def noise(span: float) -> float:
            squares = torch.linalg.eigvalsh(hessian(problem, solution.potential, probes, span))
            return float(squares[:, :flat].abs().mean())

        return min(self.spans, key=noise)

    def _frequency_sums(self, solution: Solution, x: Array, span: float) -> Tensor:
        """`_summed` for each of the configurations (M, n, dim), in the solver's frame."""
        problem = solution.problem
        _, n, dim = x.shape
        fragments = np.zeros(x.shape[:2], int)
        if isinstance(problem, SampledProblem):  # order the electrons by their fragments
            fragments = problem.fragment_of(x.reshape(-1, dim)).reshape(fragments.shape)
            x = np.take_along_axis(x, fragments.argsort(1, kind="stable")[..., None], 1)
        matrix = hessian(problem, solution.potential, problem.tensor(x), span)
        squares = torch.linalg.eigvalsh(matrix)
        flat = problem.flat_modes(n)
        noise = squares[:, :flat].abs().mean(1, True)
        sums = _summed(squares[:, flat:], noise)
        partitions, partition_of = np.unique(np.sort(fragments, 1), axis=0, return_inverse=True)
        for k, partition in enumerate(partitions):
            rows = torch.from_numpy(partition_of.ravel() == k)
            counts = np.unique(partition, return_counts=True)[1]
            if len(counts) > 1:
                own, joint = _apart(matrix[rows], list(dim * counts), dim)
                if joint.mean() < self.resolved * noise[rows].mean():
                    sums[rows] = _summed(own, noise[rows]) + _summed(joint, 0 * noise[rows])
        return sums

    def _count(self, solution: Solution) -> int:
        """Nominal seconds are those of one core with AVX2."""
        n = solution.problem.electrons
        sampled = isinstance(solution.problem, SampledProblem)
        run = 0.5 + 0.3 * n + sampled * 35e-6 * n * len(solution.plan.x)
        each = 1e-6 * (5 + (15 if sampled else 6) * n + 0.4 * n * n + 0.01 * n**3)
        return max(int(self.share * run / each), self.fewest)

    def _drawn(self, solution: Solution, count: int) -> Array:
        """Configurations of equal weight, one from each stretch of the ranking."""
        problem = solution.problem
        plan = solution.plan
        if isinstance(problem, SampledProblem):
            plan = plan.thinned(self.surplus * count * problem.electrons)
        parts = problem.tensor(plan.x).split(1 + CHUNK // problem.electrons)
        guess = torch.cat([stiffness(problem.interaction, x).sqrt().sum(1) for x in parts])
        return plan.x[drawn_along(to_numpy(guess).argsort(), plan.weights, count, np.random.default_rng(0))]

    def _sums(self, solution: Solution, x: Array) -> Array:
        sums = np.zeros((len(x), 2))
        for rows, group, _ in solution.problem.count.groups(x):
            if (n := group.shape[1]) > 1:
                chunks = np.array_split(group, math.ceil(len(group) * n / CHUNK))
                span = self._span(solution, group)
                parts = [self._frequency_sums(solution, part, span) for part in chunks]
                sums[rows] = to_numpy(torch.cat(parts))
        return sums

    @torch.inference_mode(False)
    def estimate(self, solution: Solution) -> Estimate | None:
        """W'_inf and its error, in hartree. None if a Hessian is not finite."""
        problem = solution.problem
        plan = solution.plan
        count = self._count(solution)
        if problem.electrons == 1:
            return Estimate(0.0, 0.0)
        whole = len(plan.x) <= count
        try:
            sums = self._sums(solution, plan.x if whole else self._drawn(solution, count))
        except torch.linalg.LinAlgError:
            return None
        sums /= 4 * problem.length * math.sqrt(problem.hartree)
        value, bias = np.average(sums, 0, plan.weights if whole else None)
        noise = 0.0 if whole else np.linalg.norm(np.diff(sums[:, 0])) / (math.sqrt(2) * count)
        error = math.hypot(value * self.root_law * math.sqrt(abs(solution.bracket.gap)), bias, noise)
        return Estimate(float(value), error) if math.isfinite(error) else None
