"""Before a cycle of ascent: a larger potential and more nodes where progress is slow, and a refit."""

import math

import numpy as np

from sce_torch.ascent.refit import fit, slack_targets
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.potentials import build_potential
from sce_torch.solver.bounding import Bounding
from sce_torch.solver.setup import Sizes
from sce_torch.solver.state import Candidate, State, Stream

SLOW = 0.5  # a cycle is slow if it closes less than this share of what is left to close
MORE_NODES = 1.5
MORE_BINS = 2.5


def grown(bounding: Bounding, state: State, most: Sizes) -> Sizes:
    """The next cycle's sizes. Where the plan is sampled, a cycle is asked for only if the dual is loose."""
    sizes = state.sizes
    widths = state.widths
    sampled = bounding.flows
    excess = widths[-1] - bounding.allowed_width(state.scale)
    if not (sampled or (len(widths) > 1 and widths[-2] - widths[-1] < SLOW * excess)):
        return sizes
    return Sizes(
        max(sizes.potential, min(int(bounding.problem.tuning.growth * sizes.potential), most.potential)),
        min(int(MORE_NODES * sizes.nodes), most.nodes),
        sizes.plan if sampled else min(int(MORE_BINS * sizes.plan), most.plan),
    )


def refit(bounding: Bounding, state: State, most: Sizes) -> None:
    """Enlarge the current potential, and fit it to the minima of its last audit."""
    problem = bounding.problem
    settings = bounding.settings
    ranks = bounding.ranks
    minima = state.minima
    old = state.current.potential
    key = bounding.key(state, Stream.REFIT)
    if minima is None or (settings.potential.size == 0 and not old.hidden_parameters()):
        return
    sizes = grown(bounding, state, most)
    rng = np.random.default_rng([*key, 0])
    extra = sizes.potential - state.sizes.potential
    state.widths = state.widths[-1:] if extra else state.widths
    state.sizes = sizes
    state.minima = None
    if not (extra or settings.optimizer.kind == "bundle"):
        return
    # Along one coordinate the units sit at knots, and more knots lie elsewhere.
    potential = (
        old.copy() if not extra else None if isinstance(problem, ProfileProblem) else old.widened(extra, rng)
    )
    potential = potential or build_potential(problem, settings.potential, rng, sizes.potential)
    potential.prices.copy_(old.prices)
    x, slack, weights = (problem.tensor(part[ranks.share]) for part in minima[:3])
    aim = slack_targets(problem.interaction, old, x, slack, weights, minima.offset, ranks)
    fit(potential, aim, problem.tuning.refit_steps, ranks, ranks.generator(*key))
    state.current = Candidate(potential, state.current.pool, -math.inf)
