"""W'_inf, from small oscillations about the strictly correlated configurations."""

import itertools
import math
import warnings
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.ascent.curvature import hessian
from sce_torch.errors import InputError
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials.base import CHUNK, to_numpy
from sce_torch.result import Result, solution_of
from sce_torch.solver.state import Solution

_KNOWN: WeakKeyDictionary[Result, Array] = WeakKeyDictionary()  # computed once for each result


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
        most_points: Electrons of a sampled plan that are used. More would cost time and change little.
        root_law: The relative error over the root of the gap, as set on five spheres solved in 3D.
        wide_gap: Beyond this relative bracket, the second derivatives of v are not to be trusted.
    """

    resolved: float = 3.0
    most_points: int = 2**19
    root_law: float = 0.5
    wide_gap: float = 5e-3

    def _frequency_sums(self, solution: Solution, x: Array) -> Tensor:
        """`_summed` for each of the configurations (M, n, dim), in the solver's frame."""
        problem = solution.problem
        _, n, dim = x.shape
        fragments = np.zeros(x.shape[:2], int)
        if isinstance(problem, SampledProblem):  # order the electrons by their fragments
            fragments = problem.fragment_of(x.reshape(-1, dim)).reshape(fragments.shape)
            x = np.take_along_axis(x, fragments.argsort(1, kind="stable")[..., None], 1)
        matrix = hessian(problem.interaction, solution.potential, problem.tensor(x))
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

    @torch.inference_mode(False)
    def _mean_frequency_sum(self, solution: Solution) -> Array:
        """Over the plan, and its bias, in hartree."""
        problem = solution.problem
        plan = solution.plan
        if isinstance(problem, SampledProblem):
            plan = plan.thinned(self.most_points)
        total = np.zeros(2)
        for rows, group, _ in problem.count.groups(plan.x):
            if (n := group.shape[1]) > 1:
                chunks = np.array_split(group, math.ceil(len(group) * n / CHUNK))
                sums = torch.cat([self._frequency_sums(solution, x) for x in chunks])
                total += plan.weights[rows] @ to_numpy(sums)
        return total / (problem.length * math.sqrt(problem.hartree))

    def with_error(self, result: Result, caller: str) -> tuple[float, float]:
        """W'_inf and its error, in hartree."""
        if not isinstance(result, Result):
            raise InputError(f"{caller} takes a result of solve or load, not a {type(result).__name__}.")
        if result.gap > self.wide_gap:
            message = f"The bracket is wide ({result.gap:.1e}), so W'_inf is only rough"
            warnings.warn(f"{message}; solve to a lower tolerance.", RuntimeWarning, stacklevel=3)
        if result not in _KNOWN:
            _KNOWN[result] = self._mean_frequency_sum(solution_of(result)) / 4
        value, bias = map(float, _KNOWN[result])
        return value, math.hypot(value * self.root_law * math.sqrt(abs(result.gap)), bias)


def w_inf_prime(result: Result) -> float:
    """The coefficient in W_lambda -> W_inf + W'_inf / sqrt(lambda): the plan's mean of sum_n omega_n / 4.

    The omega_n^2 are the eigenvalues of the Hessian of c(x) - sum_i v(r_i). The lowest belong to motion
    along the minimum, and are left out: they are zero but for the error of v.

    Args:
        result: From `sce_torch.solve` or `load`, in any geometry.

    Returns:
        W'_inf in hartree. It has no bracket; a `RuntimeWarning` says if that of V is wider than 0.5%.

    Raises:
        InputError: If `result` is no `Result`.
    """
    return ZeroPoint().with_error(result, "w_inf_prime")[0]


def w_inf_prime_error(result: Result) -> float:
    """An estimate of the error of `w_inf_prime`, of the size of one standard error. It is no bound.

    W'_inf is of first order in the errors of v and of the plan, and the bracket's width is of second order.
    So the relative error goes as the root of the gap. To that comes what the noise in v's curvature does to
    the soft modes, which is large for hollow shells.

    Args:
        result: From `sce_torch.solve` or `load`, in any geometry.

    Returns:
        The error in hartree.

    Raises:
        InputError: If `result` is no `Result`.
    """
    return ZeroPoint().with_error(result, "w_inf_prime_error")[1]
