"""Lower bounds that can be reported: the slack on fresh nodes, by a search much deeper than training's.

A missed inner minimum makes the bound too high, and the ascent seeks out just that. So the restarts
double until a doubling finds nothing that matters, and what the last one found is subtracted once more.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import FINISH, Adversary, exact_level, exact_slack
from sce_torch.adversary.search import FreeSearch, PinnedSearch, relax
from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.potentials.base import Potential, to_numpy
from sce_torch.ranks import Ranks
from sce_torch.threads import serial_blas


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


def linear_term(
    problem: Problem, potential: Potential, ranks: Ranks, levels: tuple[int, ...] = (0, 1)
) -> tuple[float, float]:
    """int v rho by the last of the rules, and its change from the first."""
    rules = ([problem.tensor(part[ranks.share]) for part in problem.quadrature(level)] for level in levels)
    values = [problem.count.mean * ranks.total(float(w @ potential.values(x))) for x, w in rules]
    return values[-1], abs(values[-1] - values[0])


def unsearched(problem: Problem, potential: Potential, pool: Array, ranks: Ranks) -> Audit:
    """Where there is no time for a search: c is not negative, so no slack is below -N max v.

    That is far below V, so the bracket will take the moment bound.
    """
    points = np.concatenate([problem.quadrature(0)[0], problem.centres])
    g = -problem.electrons * max(float(potential.values(problem.tensor(points)).max()), 0.0)
    linear, error = linear_term(problem, potential, ranks, levels=(0,))
    x = pool[:1]
    return Audit(linear + g, error, g, linear + g, linear, error, 0.0, x, np.full(1, g), np.ones(1), x, 0.0)


class _Searched(NamedTuple):
    rounds: int  # restarts of each node
    gain: float  # of the mean slack, in the last doubling
    improved: float  # the share of nodes that this improved


@dataclass(frozen=True)
class Doubling:
    """The audit's search.

    Attributes:
        most_rounds: Restarts of each node, after which it ends even if it still gains.
        far_share: Far nodes for each other one. They weigh nothing, and show whether an electron escapes.
        fewest_far: Enough of those for each decade of distance, and each gap.
        free_share: Starts of each half of the search for g, for each node and restart,
        most_free_rounds: counted up to so many restarts, since `lower` does not rest on g.
        g_tolerance: Times the depth's threshold: g is one minimum, and `lower` a mean of many.
        exact_polish: Minima that are polished again on v itself, after a search on a table. That is slow.
    """

    most_rounds: int = 1024
    far_share: float = 1 / 16
    fewest_far: int = 64
    free_share: float = 1 / 32
    most_free_rounds: int = 16
    g_tolerance: float = 10.0
    exact_polish: int = 32

    def node_sets(self, problem: Problem, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Nodes (M, dim), the far ones last, and the weights (R, M) of each set."""
        points, weights = zip(*(problem.nodes(size, rng) for size in problem.node_set_sizes(count)))
        far = problem.far_nodes(max(self.fewest_far, int(self.far_share * count)), rng)
        return np.concatenate([*points, far]), np.pad(block_diag(*weights), [(0, 0), (0, len(far))])

    def search(
        self, pinned: PinnedSearch, free: FreeSearch, own: Array, weights: Array, depth: Depth, ranks: Ranks
    ) -> _Searched:
        """Restart both searches until a doubling gains nothing. `own` is v at the nodes."""
        nodes = len(weights)
        rounds = 0
        stage = max(1, depth.rounds // 2)
        g = math.inf
        while True:
            began = time.monotonic()
            before = pinned.value
            for _ in range(stage):
                pinned.restart()
            lowest = pinned.best[(pinned.value - own).argsort()[: max(8, nodes // 16)]]
            starts = max(4, int(self.free_share * min(stage, self.most_free_rounds) * nodes))
            free.restart(pinned.adversary, starts, lowest)
            free.restart(pinned.adversary, starts, lowest[:0])
            if depth.reported or rounds:
                pinned.spread(free.x)
            rounds += stage
            gain = ranks.total(float(weights @ (before - pinned.value)))
            g_before = g
            g = ranks.min(free.values[0])
            settled = gain < depth.threshold and g_before - g < self.g_tolerance * depth.threshold
            now = time.monotonic()
            late = ranks.max(now + (now - began) * rounds / stage > depth.deadline)
            if rounds > stage and rounds >= depth.rounds and (settled or late or rounds >= self.most_rounds):
                improved = float((before - pinned.value > depth.threshold).sum())
                return _Searched(rounds, gain, ranks.total(improved) / ranks.total(nodes))
            stage = rounds

    def table_allowance(
        self, problem: Problem, potential: Potential, x: Array, errors: Array, ranks: Ranks
    ) -> float:
        """What a search on a table of v may have missed, given the table's `errors` at its minima x.

        It may have ranked two minima wrongly, by about the spread of those errors. And its minima lie a
        little off the true ones, by what polishing a sample of them on v itself gains.
        """
        some = x[:: max(1, len(x) * ranks.count // self.exact_polish)]
        polished = relax(problem, build_adversary("torch", problem, potential), some, FINISH)[0]
        gains = exact_level(problem, potential, some) - exact_level(problem, potential, polished)
        return ranks.total(gains.clip(0).mean() + errors.std()) / ranks.count

    def exact_least(self, problem: Problem, potential: Potential, x: Array) -> Array:
        """The slack of the lowest of the minima x of a table, after they have relaxed freely on v itself."""
        lowest = x[exact_slack(problem, potential, x).argsort()[: self.exact_polish // 2]]
        polished = relax(problem, build_adversary("torch", problem, potential), lowest, FINISH, pinned=False)
        return exact_slack(problem, potential, polished[0])


def _integrated(problem: Problem, sets: Array, levels: Array, ranks: Ranks) -> tuple[float, float]:
    """The mean over rho of the nodes' levels, and its error."""
    return problem.mean_and_error(to_numpy(ranks.sum(problem.tensor(sets @ levels))))


@serial_blas()
def audit(
    problem: Problem,
    potential: Potential,
    adversary: Adversary,
    pool: Array,
    depth: Depth,
    ranks: Ranks,
    key: tuple[int, ...],
) -> Audit:
    """Draw fresh nodes, search at each from the `pool`, and integrate the exact slack of what was found."""
    doubling = Doubling()
    rng = ranks.generator(*key)
    nodes, sets = doubling.node_sets(problem, depth.nodes, np.random.default_rng([*key, 0]))
    nodes = nodes[ranks.share]
    sets = sets[:, ranks.share]
    weights = sets.mean(0)
    own = to_numpy(potential.values(problem.tensor(nodes)))

    pinned = PinnedSearch(problem, adversary, nodes, pool, rng, problem.tuning.kept_minima, potential)
    free = FreeSearch(problem, rng)
    began = time.monotonic()
    rounds, missed, improved = doubling.search(pinned, free, own, weights, depth, ranks)
    seconds = time.monotonic() - began
    x, searched = pinned.polish() if depth.reported else (pinned.best, pinned.value)
    minima = free.polish(adversary) if depth.reported else free.x

    slack = exact_slack(problem, potential, x)
    levels = problem.count.level(slack, x, float(potential.prices.sum()))
    least = exact_slack(problem, potential, minima)
    if depth.reported and adversary.tabulated:
        inside = weights > 0
        allowance = doubling.table_allowance(
            problem, potential, x[inside], (searched - own - levels)[inside], ranks
        )
        least = (
            np.append(least, doubling.exact_least(problem, potential, np.concatenate([x, minima])))
            - allowance
        )
        missed += allowance

    linear, linear_error = linear_term(problem, potential, ranks)
    if problem.pairing < 1:  # int v rho is then taken on the nodes too, and the errors cancel
        mean, error = _integrated(problem, sets, levels + (problem.count.mean * own - linear), ranks)
    else:
        mean, error = _integrated(problem, sets, levels, ranks)
        error = math.hypot(error, linear_error)
    g = min(ranks.min(min(slack.min(), least.min())), mean - missed)
    farthest = levels[np.linalg.norm(nodes, axis=-1).argsort()[-3:]]
    return Audit(
        lower=linear + mean - missed,
        lower_error=error,
        g=g,
        lower_paper=linear + g,
        linear=linear,
        linear_error=linear_error,
        found_lower=improved,
        x=x,
        slack=levels,
        weights=weights,
        others=np.concatenate([pinned.runners_up, minima]),
        offset=(ranks.min(np.median(farthest)) - mean) * (problem.electrons / problem.count.mean),
        rounds=rounds,
        search_seconds=seconds,
        relaxed=(pinned.offers * len(nodes) + free.relaxed) * ranks.count / depth.nodes,
    )
