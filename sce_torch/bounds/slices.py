"""Plans along one coordinate.

Give each electron of each weighted configuration its own slice of the cumulative density, as wide as
the weight. Sliding all electrons of a configuration through their slices together is an exact plan.
"""

import numpy as np

from sce_torch.arrays import Array, Indices
from sce_torch.densities.rules import gauss_panels
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions import repulsion


def cost(problem: ProfileProblem, x: Array) -> Array:
    """Of the present electrons alone: beside a very weak w, even an absent one's 1 / d would show."""
    costs = np.zeros(len(x))
    for rows, group, _ in problem.count.groups(x):
        costs[rows] = repulsion(problem.interaction, problem.tensor(group)).cpu().numpy()
    return costs


def cost_error(problem: ProfileProblem, coarse: float, fine: float) -> float:
    """From the costs by two rules. Just above one electron, the shares that are paired lose digits too."""
    cdf_error = 3e-14  # of a table of thousands of rows, near 1: twice what the tail of a Gaussian shows
    rounding = cdf_error / (problem.count.mean - 1) if problem.pairing < 1 else 0.0
    return abs(fine - coarse) + rounding * fine


def slide(
    problem: ProfileProblem, start: Array, span: Array, panels: int, order: int
) -> tuple[Indices, Array, Array]:
    """A quadrature rule for the slide of each row from the quantiles start (K, N) to start + span.

    Returns each point's row, quantiles (Q, N) and weight; a row's weights sum to 1. The slide is cut
    wherever an electron crosses the edge of one of `panels` panels, so that tails and gaps are resolved.
    """
    density = problem.density
    tail = 0.1 ** np.arange(2, 11 - np.log10(problem.pairing), 0.5)
    graded = problem.share(problem.fine_knots(64, -(-panels // 128)))  # these reach into the gaps
    marks = np.concatenate([density.cdf(density.edges(panels)[1:-1]), graded, tail**1.5, 1 - tail])
    marks = np.unique(marks[(marks > 0) & (marks < 1)].round(15))
    marks = np.append(marks, 1.0) if problem.count.vacancy else marks  # there an electron leaves
    low = np.minimum(start, start + span).ravel()
    by_start = low.argsort()
    slot = by_start[(np.searchsorted(low[by_start], marks) - 1).clip(0)]
    crossing = ((marks - start.ravel()[slot]) / span.ravel()[slot]).clip(0, 1)
    edges = np.unique(np.concatenate([np.arange(len(start) + 1.0), slot // start.shape[1] + crossing]))
    t, weights = gauss_panels(edges, order)
    rows = edges[:-1].astype(int).repeat(order)
    u = start[rows] + span[rows] * (t.ravel() - rows)[:, None]
    return rows, u, weights.ravel()


def monotone_slices(radii: Array, weights: Array, electrons: float) -> tuple[Array, Array]:
    """The start and span of each electron's slice, in the order of the coordinates (K, N)."""
    span = np.repeat(weights / electrons, radii.shape[1])
    order = radii.ravel().argsort(kind="stable")
    start = np.empty(radii.size)
    start[order] = span[order].cumsum() - span[order]
    return start.reshape(radii.shape), span.reshape(radii.shape)
