"""The upper bound along one coordinate, from the configurations that the adversary found.

They are weighted so that their coordinates nearly have the right distribution at the least cost, and then
moved onto it exactly (see `slices`). The cost falls as the potential improves.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.special import logsumexp, softmax

from sce_torch.adversary import relax_angles
from sce_torch.adversary.base import Effort
from sce_torch.arrays import Array
from sce_torch.ascent.curvature import EDGE
from sce_torch.bounds.plan import Plan
from sce_torch.bounds.slices import cost, cost_error, monotone_slices, slide
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions.numerics import pair_stiffness
from sce_torch.kernels.forms import ABSENT, GONE

ANGLES = Effort(30, 1e-9)  # the radii have moved only a little
# on the entropic dual; the second is in temperatures
NEWTON_STEPS = 12
NEWTON_TOLERANCE = 1e-3
LENGTHS = 0.4 ** np.arange(20)  # of its line search
# of the mean weight: what counts in the Hessian, and what stays in the plan
ACTIVE = 1e-6
KEPT = 1e-3
# the last temperature: this share of the precision, or of the first
COLDEST = 0.03
RANGE = 1e-3
DENSE_ROWS = 4096  # at a time: a dense product is faster than a sparse one here
CANDIDATES = 4  # of the coldest weights, the cheapest plan is kept
# panels and order: for that choice; for the cost and error
ROUGH_RULE = (64, 2)
RULES = ((128, 2), (256, 3))


def _hats(knots: Array, radii: Array) -> sparse.csr_array:
    """For each row of radii (K, N), the sum of the hat functions on the knots."""
    position = np.interp(radii, knots, np.arange(len(knots)))
    cell = np.minimum(position.astype(int), len(knots) - 2)
    values = np.hstack([cell + 1 - position, position - cell])
    columns = np.hstack([cell, cell + 1])
    pointers = np.arange(len(radii) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), pointers), (len(radii), len(knots)))


def _places(problem: ProfileProblem, x: Array) -> Array:
    """The electrons' coordinates, in whose order an absent one comes last."""
    return np.where(problem.count.absent(x), ABSENT, problem.coordinates_of(x))


def _weigh(problem: ProfileProblem, x: Array, slack: Array, bins: int, temperatures: Array) -> list[Array]:
    """Weights at each temperature, from the entropic dual with a piecewise linear correction u to v.

    A penalty on u' stands for the cost of moving the radii afterwards, and keeps the problem well posed.
    """
    radii = _places(problem, x)
    (points, mass) = problem.quadrature(1)
    count = problem.count
    knots = problem.coordinate(problem.density.edges(bins))
    knots = np.append(knots, GONE) if count.vacancy else knots  # the last hat then counts absent electrons
    hats = _hats(knots, radii)
    target = count.mean * (mass @ _hats(knots, points[:, -1:]))
    target[-1] += count.vacancy
    step = np.diff(knots)
    some = x[:: 1 + len(x) // 256]
    places = radii[:: 1 + len(x) // 256].ravel()
    apart = np.linalg.norm(some[:, :, None] - some[:, None], axis=-1)
    order = places.argsort()
    each = pair_stiffness(problem.interaction, torch.from_numpy(np.where(apart > GONE, EDGE, apart))).numpy()
    stiffness = np.interp(knots[1:], places[order], (each * (1 - np.eye(x.shape[1]))).sum(-1).ravel()[order])
    give = (target[1:] + target[:-1]) / 2 / (stiffness * step**2)
    difference = np.diff(np.eye(len(knots)), axis=0)
    penalty = difference.T @ (give[:, None] * difference) + 1e-9 * np.eye(len(knots))

    u = np.zeros(len(knots))
    results = []
    for temperature in temperatures:

        def dual(u: Array, temperature: float = temperature) -> float:
            return u @ (target - 0.5 * penalty @ u) - temperature * logsumexp(
                (hats @ u - slack) / temperature
            )

        for _ in range(NEWTON_STEPS):
            weights = softmax((hats @ u - slack) / temperature)
            active = weights > ACTIVE / len(weights)
            mean = weights @ hats
            roots = hats[active].multiply(np.sqrt(weights[active, None])).tocsr()
            parts = (roots[k : k + DENSE_ROWS].toarray() for k in range(0, roots.shape[0], DENSE_ROWS))
            spread = sum(part.T @ part for part in parts) - np.outer(mean, mean)
            gradient = target - mean - penalty @ u
            move = np.linalg.solve(spread / temperature + penalty, gradient)
            if gradient @ move < NEWTON_TOLERANCE * temperature:
                break
            floor = dual(u)
            u = next((u + t * move for t in LENGTHS if dual(u + t * move) > floor), u)
        results.append(softmax((hats @ u - slack) / temperature))
    return results


def _slid(problem: ProfileProblem, x: Array, weights: Array, panels: int, order: int) -> tuple[Array, Array]:
    count = problem.count
    weights = weights + 1e-300
    for rows, _, share in count.groups(x):  # each count gets exactly its share
        own = weights[rows] * (weights[rows] > KEPT * weights[rows].mean())
        weights[rows] = own / own.sum() * share
    x = x[weights > 0]
    weights = weights[weights > 0]
    rows, u, shares = slide(
        problem, *monotone_slices(_places(problem, x), weights, count.mean), panels, order
    )
    # Rounding must not carry the outermost electron over 1, where it would be absent.
    moved = np.where(count.absent(x)[rows], ABSENT, problem.at_shares(u.clip(max=1)))
    y = x[rows] * (moved / problem.coordinates_of(x)[rows])[..., None] if problem.even else moved[..., None]
    return y, weights[rows] * shares


def weighted_plan(problem: ProfileProblem, x: Array, slack: Array, precision: float, bins: int) -> Plan:
    """From configurations x (K, N, dim), of each count, and their slack. Gains below `precision` are idle."""
    usable = np.isfinite(slack) & (np.linalg.norm(x, axis=-1).min(1) > 0)
    x = x[usable]
    slack = slack[usable]
    for rows, _, _ in problem.count.groups(x):
        slack[rows] -= np.median(slack[rows])
    hot = max(float(np.quantile(np.abs(slack), 0.5)), precision)
    cold = max(COLDEST * precision, RANGE * hot)
    temperatures = np.geomspace(hot, cold, 2 + int(np.log(hot / cold)))
    candidates = _weigh(problem, x, slack, bins, temperatures)[-CANDIDATES:]

    def rough(weights: Array) -> float:
        y, shares = _slid(problem, x, weights, *ROUGH_RULE)
        return float(shares @ cost(problem, y))

    weights = min(candidates, key=rough)
    costs = []
    for panels, order in RULES:
        y, shares = _slid(problem, x, weights, panels, order)
        y, repulsion = relax_angles(problem, y, ANGLES) if problem.even else (y, cost(problem, y))
        costs.append(float(shares @ repulsion))
    return Plan(y, shares, costs[1], cost_error(problem, *costs))
