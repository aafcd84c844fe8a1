"""The first potential and the first configurations."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH
from sce_torch.adversary.fractional import recounted, set_price
from sce_torch.adversary.search import relax
from sce_torch.arrays import Array
from sce_torch.ascent.curvature import softness
from sce_torch.ascent.refit import FAR_VALUE_WEIGHT, Targets, fit, pair_field
from sce_torch.ascent.regression import regress
from sce_torch.bounds.planners import Sketch
from sce_torch.config.potentials import NeuralConfig
from sce_torch.geometry.base import Problem
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.interactions import repulsion
from sce_torch.potentials import build_potential
from sce_torch.potentials.base import Potential
from sce_torch.potentials.neural import Neural
from sce_torch.ranks import Ranks
from sce_torch.solver.bounding import Bounding
from sce_torch.solver.setup import Sizes, audit_adversary, first_sizes
from sce_torch.solver.state import Candidate, Flow, Solution, State

OUTER_MASS = 0.03  # of the fit's weight lies on the outermost points, which fix the constant
# the last is the forces' weight
TRANSFER_NODES = 2048
TRANSFER_FAR_NODES = 256
TRANSFER_FORCE = 0.3
FIRST_POOL = 256  # random configurations, where no plan gives any
RELAXED = 0.6  # the repulsion of relaxed configurations, over that of random ones
# floors of a rough V, for a w so short that electrons seldom meet
RARE = 0.01
LEAST_SCALE = 1e-9
FEWEST_KNOTS = 32  # of the co-motion configurations
REGRESSION_STEPS = 400  # more would fit the first plan's noise


def plan_targets(problem: Problem, sketch: Sketch, ranks: Ranks) -> Targets:
    """This rank's share of the forces in a plan, which the best v balances."""
    y = problem.tensor(sketch.pinned)
    far = torch.as_tensor(sketch.outer, device=problem.device)
    value, force = pair_field(problem.interaction, y)
    mass = torch.where(far, OUTER_MASS / max(sketch.outer.sum(), 1), 1 / len(y)).to(y)
    force_root = (mass * softness(problem.interaction, y, Ranks())).sqrt()
    aim = Targets(y[:, 0], value, (FAR_VALUE_WEIGHT * mass * far).sqrt(), force, force_root)
    return aim.rows(torch.arange(len(y))[ranks.share])


def transfer_targets(
    problem: Problem, old: Problem, potential: Potential, rng: np.random.Generator
) -> Targets:
    """The potential of another problem, in this one's frame."""
    points = np.concatenate(
        [problem.nodes(TRANSFER_NODES, rng)[0], problem.far_nodes(TRANSFER_FAR_NODES, rng)]
    )
    value, force = potential.gradient(old.tensor(old.inward(problem.outward(points))))
    stretch = problem.length / old.length
    ratio = problem.hartree / old.hartree
    root = problem.tensor(np.ones(len(points)))
    return Targets(
        problem.tensor(points), ratio * value, root, ratio * stretch * force, TRANSFER_FORCE * root
    )


def _fit_to_plan(problem: Problem, potential: Potential, sketch: Sketch, ranks: Ranks, seed: int) -> None:
    aim = plan_targets(problem, sketch, ranks)
    rng = ranks.generator(seed, 0)
    # The user's network starts from weights that suit nothing, so it needs many steps in any geometry.
    if isinstance(problem, SampledProblem) or potential.kind == "custom":
        regress(potential, aim, REGRESSION_STEPS, ranks, rng)
    else:
        fit(potential, aim, problem.tuning.refit_steps // 2, ranks, rng)


def fitted_network(bounding: Bounding, sampled: Array | None) -> Potential:
    """A network that balances the forces of a plan, for a flow whose run trains another kind of potential."""
    problem = bounding.problem
    seed = bounding.settings.seed
    rng = np.random.default_rng([seed, 0])
    potential = build_potential(problem, NeuralConfig(), rng)
    _fit_to_plan(problem, potential, bounding.planner.sketch(sampled, 0, rng), bounding.ranks, seed)
    return potential


def first_state(bounding: Bounding, most: Sizes, warm: Solution | None, network: nn.Module | None) -> State:
    """Every rank makes the same potential. `warm` is the solution for a similar density."""
    problem = bounding.problem
    settings = bounding.settings
    ranks = bounding.ranks
    rng = np.random.default_rng([settings.seed, 0])
    sizes = first_sizes(problem, settings, most)
    potential = build_potential(problem, settings.potential, rng, sizes.potential, network)
    pool = problem.scatter(problem.nodes(FIRST_POOL, rng)[0], rng)
    sampled = bounding.first_plan(sizes.plan)
    pool = recounted(problem, pool, rng, 0.5)
    scale = 0.0
    if problem.electrons == 1:
        pass
    elif warm is not None:
        pool = problem.inward(warm.problem.outward(warm.pool[-4 * sizes.nodes :]))
        if warm.problem.length == problem.length and warm.problem.symmetry is problem.symmetry:
            potential = warm.potential.unsplined.copy()
            sizes = (
                replace(sizes, potential=potential.bare.width)
                if isinstance(potential.bare, Neural)
                else sizes
            )
        elif potential.linear:
            aim = transfer_targets(problem, warm.problem, warm.potential.unsplined, rng)
            fit(potential, aim.rows(torch.arange(len(aim.value))[ranks.share]), 0, ranks, rng)
    elif settings.start == "plan" and potential.linear:
        sketch = bounding.planner.sketch(
            sampled, max(sizes.potential, FEWEST_KNOTS), rng, bounding.budget.start_seconds()
        )
        _fit_to_plan(problem, potential, sketch, ranks, settings.seed)
        pool = sketch.configurations
    else:
        scale = RELAXED * _typical_repulsion(problem, pool)
        pool = relax(problem, build_adversary(audit_adversary(settings), problem, potential), pool, SEARCH)[0]
    set_price(problem, potential, pool)
    candidate = Candidate(potential, pool, -math.inf)
    return State(
        candidate,
        candidate,
        sizes,
        scale or _typical_repulsion(problem, pool),
        flow=Flow(sampled),
    )


def _typical_repulsion(problem: Problem, x: Array) -> float:
    typical = 0.0
    for _, group, share in problem.count.groups(x):
        costs = repulsion(problem.interaction, problem.tensor(group))
        typical += share * max(float(costs.median()), RARE * float(costs.quantile(0.9)))
    return max(typical, LEAST_SCALE) if problem.electrons > 1 else 0.0
