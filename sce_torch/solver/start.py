"""The first potential and the first configurations."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor, nn

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH
from sce_torch.adversary.fractional import recounted, set_price
from sce_torch.adversary.search import relax
from sce_torch.arrays import Array
from sce_torch.ascent.refit import ForceFit, TargetWeights
from sce_torch.bounds.planners import Sketch
from sce_torch.config.potentials import NeuralConfig
from sce_torch.geometry.base import Problem
from sce_torch.interactions import repulsion
from sce_torch.potentials import build_potential
from sce_torch.potentials.base import Potential
from sce_torch.potentials.neural import Neural
from sce_torch.ranks import Ranks
from sce_torch.solver.bounding import Bounding
from sce_torch.solver.setup import Sizes, audit_adversary, first_sizes
from sce_torch.solver.state import Candidate, Flow, Solution, State


def _fit_to_solution(
    problem: Problem, potential: Potential, warm: Solution, ranks: Ranks, rng: np.random.Generator
) -> None:
    old = warm.problem
    ratio = problem.hartree / old.hartree

    def in_this_frame(points: Array) -> tuple[Tensor, Tensor]:
        value, force = warm.potential.unsplined.gradient(old.tensor(old.inward(problem.outward(points))))
        return ratio * value, ratio * problem.length / old.length * force

    ForceFit().fit(potential, TargetWeights().from_known(problem, in_this_frame, ranks, rng), ranks, rng)


def _fit_to_plan(problem: Problem, potential: Potential, sketch: Sketch, ranks: Ranks, seed: int) -> None:
    aim = TargetWeights().from_plan(problem, sketch.pinned, sketch.outer, ranks)
    fitter = ForceFit(problem.tuning.refit_steps // 2)
    if potential.kind == "custom":  # its first weights suit nothing, so they have far to go in any geometry
        fitter = ForceFit(steps=400, rate=1e-2)
    fitter.fit(potential, aim, ranks, ranks.generator(seed, 0))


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
    pool = problem.scatter(problem.nodes(256, rng)[0], rng)  # where no plan gives any
    sampled = bounding.first_plan(sizes.plan)
    pool = recounted(problem, pool, rng, 0.5)
    scale = 0.0
    if problem.electrons == 1:
        pass
    elif warm is not None:
        pool = problem.inward(warm.problem.outward(warm.pool[-4 * sizes.nodes :]))
        if warm.problem.length == problem.length and warm.problem.symmetry is problem.symmetry:
            potential = warm.potential.unsplined.copy()
            if isinstance(potential.bare, Neural):
                sizes = replace(sizes, potential=potential.bare.width)
        elif potential.linear:
            _fit_to_solution(problem, potential, warm, ranks, rng)
    elif settings.start == "plan" and potential.linear:
        sketch = bounding.planner.sketch(
            sampled, max(sizes.potential, 32), rng, bounding.budget.start_seconds()
        )
        _fit_to_plan(problem, potential, sketch, ranks, settings.seed)
        pool = sketch.configurations
    else:
        scale = 0.6 * _typical_repulsion(problem, pool)  # relaxing takes off the rest
        pool = relax(problem, build_adversary(audit_adversary(settings), problem, potential), pool, SEARCH)[0]
    set_price(problem, potential, pool)
    candidate = Candidate(potential, pool, -math.inf)
    return State(candidate, candidate, sizes, scale or _typical_repulsion(problem, pool), flow=Flow(sampled))


def _typical_repulsion(problem: Problem, x: Array) -> float:
    """A rough V. It has floors, for a w so short that electrons seldom meet."""
    typical = 0.0
    for _, group, share in problem.count.groups(x):
        costs = repulsion(problem.interaction, problem.tensor(group))
        typical += share * max(float(costs.median()), 0.01 * float(costs.quantile(0.9)))
    return max(typical, 1e-9) if problem.electrons > 1 else 0.0
