"""W'_inf, from small oscillations about the strictly correlated configurations."""

import itertools
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.ascent.curvature import hessian
from sce_torch.errors import InputError
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials.base import CHUNK
from sce_torch.result import Result
from sce_torch.solver.state import Solution

ROOT_LAW = 0.5  # the relative error, over the root of the gap; set on spheres solved in 3D (docs/dft.md)
RESOLVED = 3.0  # times the error of the flat modes: squared frequencies below that are not resolved
MOST_POINTS = 2**19  # of a sampled plan
WIDE_GAP = 5e-3  # beyond this relative bracket, the second derivatives of v are not to be trusted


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


def _frequencies(solution: Solution, x: Array) -> Tensor:
    """The sum (M,) for each of the configurations (M, n, dim), in the solver's frame."""
    problem = solution.problem
    (_, n, dim) = x.shape
    labels = np.zeros(x.shape[:2], int)
    if isinstance(problem, SampledProblem):
        labels = problem.fragment_of(x.reshape(-1, dim)).reshape(labels.shape)
        x = np.take_along_axis(x, labels.argsort(1, kind="stable")[..., None], 1)
    matrix = hessian(problem.interaction, solution.potential, problem.tensor(x))
    squares = torch.linalg.eigvalsh(matrix)
    flat = problem.flat_modes(n)
    sums = squares[:, flat:].clamp_min(0).sqrt().sum(1)
    kinds, kind = np.unique(np.sort(labels, 1), axis=0, return_inverse=True)
    for k, members in enumerate(kinds):
        rows = torch.from_numpy(kind.ravel() == k)
        counts = np.unique(members, return_counts=True)[1]
        if len(counts) > 1:
            own, joint = _apart(matrix[rows], list(dim * counts), dim)
            # The root makes much of little: an error of v's curvature would swamp frequencies this low.
            if joint.mean() < RESOLVED * squares[rows, :flat].abs().mean():
                sums[rows] = torch.cat([own, joint], 1).clamp_min(0).sqrt().sum(1)
    return sums


@torch.inference_mode(False)
def _mean_frequency(solution: Solution) -> float:
    """The plan's mean of the sum of the frequencies, in hartree."""
    problem = solution.problem
    total = 0.0
    plan = solution.plan.thinned(MOST_POINTS) if isinstance(problem, SampledProblem) else solution.plan
    for rows, group, _ in problem.count.groups(plan.x):
        if (n := group.shape[1]) > 1:
            sums = [
                _frequencies(solution, x) for x in np.array_split(group, math.ceil(len(group) * n / CHUNK))
            ]
            total += float(problem.tensor(plan.weights[rows]) @ torch.cat(sums))
    return total / (problem.length * math.sqrt(problem.hartree))


def _zero_point(result: Result, name: str) -> float:
    """It is computed once for each result."""
    if not isinstance(result, Result):
        raise InputError(f"{name} takes a result of solve or load, not a {type(result).__name__}.")
    if result.gap > WIDE_GAP:
        message = (
            f"The bracket is wide ({result.gap:.1e}), so W'_inf is only rough; solve to a lower tolerance."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if "_zero_point" not in vars(result):
        vars(result)["_zero_point"] = _mean_frequency(result._solution) / 4
    return vars(result)["_zero_point"]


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
    return _zero_point(result, "w_inf_prime")


def w_inf_prime_error(result: Result) -> float:
    """An estimate of the error of `w_inf_prime`, of the size of one standard error. It is no bound.

    W'_inf is of first order in the errors of v and of the plan, and the bracket's width is of second order.
    So the relative error goes as the root of the gap.

    Args:
        result: From `sce_torch.solve` or `load`, in any geometry.

    Returns:
        The error in hartree.

    Raises:
        InputError: If `result` is no `Result`.
    """
    return _zero_point(result, "w_inf_prime_error") * ROOT_LAW * math.sqrt(abs(result.gap))
