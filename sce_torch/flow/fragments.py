"""Distant fragments with fractional charges, as across a broken polar bond.

Their configurations are of several kinds, by the electrons in each fragment. No electron crosses the vacuum,
so the flow can change neither the shares of the kinds, nor learn the steps of v between the fragments.
"""

import numpy as np

from sce_torch.adversary.base import exact_slack
from sce_torch.arrays import Array, Indices
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.potentials.splined import Splined


def _occupancies(problem: SampledProblem, x: Array) -> Indices:
    """(K, F): the electrons that each of the configurations (K, N, dim) has in each fragment."""
    labels = problem.fragment_of(x.reshape(-1, problem.dim)).reshape(x.shape[:2])
    labels[problem.count.absent(x)] = -1
    return (labels[..., None] == np.arange(problem.fragment_count)).sum(1)


def kinds_of(problem: SampledProblem, x: Array, whole: float = 1e-3) -> Indices:
    """A label (K,) for each kind. A charge within `whole` of a whole number counts as that.

    A fragment holds one of the two counts around its charge. Other configurations are strays, and get the
    label of the commonest kind.
    """
    if problem.fragment_count == 1:
        return np.zeros(len(x), int)
    counts = _occupancies(problem, x)
    regular = (np.abs(counts - counts.mean(0)) < 1 - whole).all(1)
    labels = np.unique(counts, axis=0, return_inverse=True)[1].ravel()
    return np.where(regular, labels, np.bincount(labels, regular).argmax())


def with_even_kinds(problem: SampledProblem, potential: Splined, x: Array, most: int = 4096) -> Splined:
    """v plus a constant in each fragment, so that all kinds among the first `most` have the same slack."""
    x = x[:most]
    x = x[~problem.count.short(x)]  # the price of a vacancy does the same for the others
    kinds = kinds_of(problem, x) if len(x) else np.zeros(0, int)
    if len(labels := np.unique(kinds)) < 2:
        return potential
    slack = exact_slack(problem, potential, x)
    counts = _occupancies(problem, x)
    levels = np.array([np.median(slack[kinds == label]) for label in labels])
    rows = np.array([np.median(counts[kinds == label], 0) for label in labels])
    steps = np.linalg.lstsq(rows - rows.mean(0), levels - levels.mean())[0]
    steps -= steps.min()  # raising v inside the density opens no well outside

    def step_at(points: Array) -> Array:
        points = points[:, : problem.dim]
        rho = problem.density_at(points)
        return steps[problem.fragment_of(points)] * rho / (rho + problem.density_quantiles(1e-6) + 1e-100)

    return potential.with_spline(
        potential.coefficients() + potential.grid.tied(potential.grid.at_peaks(step_at))
    )
