"""Lower bounds that can be reported: the slack on fresh nodes, by a search much deeper than training's.

A missed inner minimum makes the bound too high, and the ascent seeks out just that. So the restarts
double until a doubling finds nothing that matters, and what the last one found is subtracted once more.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import FINISH, Adversary, exact_level, exact_slack
from sce_torch.adversary.search import FreeSearch, PinnedSearch, relax
from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.potentials.base import Potential, to_numpy
from sce_torch.ranks import Ranks

MOST_ROUNDS = 1024
# far nodes, which show whether an electron escapes
FAR_SHARE = 1 / 16
FEWEST_FAR = 64
FREE_SHARE = 1 / 32  # starts of each half of the search for g, for each node and restart
MOST_FREE_ROUNDS = 16  # ... counted up to this many restarts in a stage
G_TOLERANCE = 10.0  # times the threshold: g is one minimum, and `lower` a mean of many
EXACT_POLISH = 32  # minima that are polished again on v itself, where the search ran on a table


class Depth(NamedTuple):
    nodes: int
    rounds: int  # restarts of every node, at the least
    threshold: float  # an energy: the search goes on while a doubling gains more
    deadline: float = math.inf  # on time.monotonic(); it never cuts `rounds`
    reported: bool = True  # else it only steers the training, and its minima are not polished


@dataclass(frozen=True)
class Audit:
    """Energies are in the solver's frame; arrays hold this rank's nodes, of which the far ones weigh 0."""

    lower: float
    lower_error: float
    g: float
    lower_paper: float
    linear: float  # the integral of v rho
    linear_error: float
    found_lower: float  # the share of nodes that the last doubling improved
    x: Array  # (M, N, dim) the minima
    slack: Array  # (M,): their levels
    weights: Array  # (M,)
    others: Array  # (K, N, dim) the free minima, and near-best pinned ones
    offset: float  # s(infinity) less the mean slack: by how much v lies too high inside the density
    rounds: int = 0  # restarts of each node
    search_seconds: float = 0.0  # that those took, with the search for g
    relaxed: float = 0.0  # configurations in that time, for each node


def _node_sets(problem: Problem, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Nodes (M, dim), and the weights (R, M) of each set."""
    sets = [problem.nodes(size, rng) for size in problem.node_set_sizes(count)]
    nodes = np.concatenate(
        [*(points for points, _ in sets), problem.far_nodes(max(FEWEST_FAR, int(FAR_SHARE * count)), rng)]
    )
    weights = np.zeros((len(sets), len(nodes)))
    start = 0
    for row, (_, w) in zip(weights, sets):
        row[start : start + len(w)] = w
        start = start + len(w)
    return nodes, weights


def linear_term(
    problem: Problem, potential: Potential, ranks: Ranks, levels: tuple[int, ...] = (0, 1)
) -> tuple[float, float]:
    """int v rho by the last of the rules, and its change from the first."""
    rules = ([problem.tensor(part[ranks.share]) for part in problem.quadrature(level)] for level in levels)
    values = [problem.count.mean * ranks.total(float(w @ potential.values(x))) for x, w in rules]
    return values[-1], abs(values[-1] - values[0])


def _table_allowance(problem: Problem, potential: Potential, x: Array, errors: Array, ranks: Ranks) -> float:
    """What a search on a table of v may have missed, given the table's `errors` at its minima x.

    It may have ranked two minima wrongly, by about the spread of those errors. And its minima lie a little
    off the true ones, by what polishing a sample of them on v itself gains.
    """
    some = x[:: max(1, len(x) * ranks.count // EXACT_POLISH)]
    polished = relax(problem, build_adversary("torch", problem, potential), some, FINISH)[0]
    gain = (exact_level(problem, potential, some) - exact_level(problem, potential, polished)).clip(0).mean()
    return ranks.total(gain + errors.std()) / ranks.count


def unsearched(problem: Problem, potential: Potential, pool: Array, ranks: Ranks) -> Audit:
    """Where there is no time for a search: c is not negative, so no slack is below -N max v.

    That is far below V, so the bracket will take the moment bound.
    """
    points = np.concatenate([problem.quadrature(0)[0], problem.centres])
    g = -problem.electrons * max(float(potential.values(problem.tensor(points)).max()), 0.0)
    linear, error = linear_term(problem, potential, ranks, levels=(0,))
    x = pool[:1]
    return Audit(linear + g, error, g, linear + g, linear, error, 0.0, x, np.full(1, g), np.ones(1), x, 0.0)


def audit(
    problem: Problem,
    potential: Potential,
    adversary: Adversary,
    pool: Array,
    depth: Depth,
    ranks: Ranks,
    key: tuple[int, ...],
) -> Audit:
    rng = ranks.generator(*key)
    nodes, sets = _node_sets(problem, depth.nodes, np.random.default_rng([*key, 0]))
    nodes = nodes[ranks.share]
    sets = sets[:, ranks.share]
    weights = sets.mean(0)
    pinned = PinnedSearch(problem, adversary, nodes, pool, rng, problem.tuning.kept_minima)
    free = FreeSearch(problem, rng)
    own = to_numpy(potential.values(problem.tensor(nodes)))
    started = time.monotonic()

    rounds = 0
    stage = max(1, depth.rounds // 2)
    g = math.inf
    while True:
        began = time.monotonic()
        before = pinned.value
        g_before = g
        for _ in range(stage):
            pinned.restart()
        lowest = pinned.best[(pinned.value - own).argsort()[: max(8, len(nodes) // 16)]]
        for k in range(2):
            free.restart(
                adversary,
                max(4, int(FREE_SHARE * min(stage, MOST_FREE_ROUNDS) * len(nodes))),
                lowest[: len(lowest) * (k == 0)],
            )
        if depth.reported or rounds:
            pinned.spread(free.x)
        rounds = rounds + stage
        g = ranks.min(free.values[0])
        gain = ranks.total(float(weights @ (before - pinned.value)))
        g_gain = max(g_before - g, 0)
        late = ranks.max(time.monotonic() + (time.monotonic() - began) * rounds / stage > depth.deadline)
        settled = gain < depth.threshold and g_gain < G_TOLERANCE * depth.threshold
        if rounds > stage and rounds >= depth.rounds and (settled or late or rounds >= MOST_ROUNDS):
            break
        stage = rounds

    seconds = time.monotonic() - started
    improved = ranks.total(float((before - pinned.value > depth.threshold).sum())) / ranks.total(len(nodes))
    (x, searched) = (pinned.best, pinned.value)
    minima = free.x
    if depth.reported:
        (x, searched) = pinned.polish()
        minima = free.polish(adversary)
    slack = exact_slack(problem, potential, x)
    least = exact_slack(problem, potential, minima)
    values = problem.count.level(slack, x, float(potential.prices.sum()))
    if depth.reported and adversary.tabulated:
        inside = weights > 0
        errors = (searched - own - values)[inside]
        missed = _table_allowance(problem, potential, x[inside], errors, ranks)
        lowest = np.concatenate([x, minima])[np.append(slack, least).argsort()[: EXACT_POLISH // 2]]
        polished = relax(problem, build_adversary("torch", problem, potential), lowest, FINISH, pinned=False)[
            0
        ]
        gain = gain + missed
        least = np.append(least, exact_slack(problem, potential, polished)) - missed
    linear, linear_error = linear_term(problem, potential, ranks)
    on_nodes = problem.pairing < 1
    cancelling = problem.count.mean * own - linear if on_nodes else 0.0  # its true mean is 0
    means = ranks.sum(problem.tensor(sets @ (values + cancelling))).cpu().numpy()
    mean, error = problem.mean_and_error(means)
    g = min(ranks.min(min(slack.min(), least.min())), float(mean) - gain)
    farthest = values[np.linalg.norm(nodes, axis=-1).argsort()[-3:]]
    near = (pinned.values > pinned.value[:, None]) & (pinned.values < np.inf)
    return Audit(
        lower=linear + float(mean) - gain,
        lower_error=error if on_nodes else math.hypot(error, linear_error),
        g=g,
        lower_paper=linear + g,
        linear=linear,
        linear_error=linear_error,
        found_lower=improved,
        x=x,
        slack=values,
        weights=weights,
        others=np.concatenate([pinned.x[near], minima]),
        offset=(ranks.min(np.median(farthest)) - float(mean)) * (problem.electrons / problem.count.mean),
        rounds=rounds,
        search_seconds=seconds,
        relaxed=(pinned.offers + free.relaxed / len(nodes)) * len(nodes) * ranks.count / depth.nodes,
    )
