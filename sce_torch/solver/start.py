"""The first potential and the first configurations."""

import math
from dataclasses import replace

import numpy as np
from torch import nn

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH
from sce_torch.adversary.fractional import recounted, set_price
from sce_torch.adversary.search import relax
from sce_torch.arrays import Array
from sce_torch.ascent.refit import ForceFit, TargetWeights
from sce_torch.bounds.planners import Sketch
from sce_torch.config.potentials import NeuralConfig
from sce_torch.geometry.base import Problem
from sce_torch.geometry.grid import Grid
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.interactions import repulsion
from sce_torch.potentials import build_potential
from sce_torch.potentials.base import Potential
from sce_torch.potentials.neural import Neural
from sce_torch.potentials.splined import Splined
from sce_torch.solver.bounding import Bounding
from sce_torch.solver.earlier import Earlier
from sce_torch.solver.setup import Sizes, audit_adversary, first_sizes
from sce_torch.solver.state import Candidate, Flow, State

CUSTOM_FIT = ForceFit(steps=400, rate=1e-2)  # a user's first weights suit nothing, and have far to go


def _fit_to_plan(bounding: Bounding, potential: Potential, sketch: Sketch) -> None:
    """Once the budget is spent, only the head is fitted, and to about two batches of the points."""
    problem = bounding.problem
    ranks = bounding.ranks
    fitter = ForceFit(problem.tuning.refit_steps // 2)
    stride = 1
    if potential.kind == "custom":
        fitter = CUSTOM_FIT
    elif bounding.budget.start_seconds() <= 0:
        fitter = ForceFit()
        stride = max(1, len(sketch.pinned) // (2 * fitter.batch))
    aim = TargetWeights().from_plan(problem, sketch.pinned[::stride], sketch.outer[::stride], ranks)
    fitter.fit(potential, aim, ranks, ranks.generator(bounding.settings.seed, 0))


def fitted_network(bounding: Bounding, sampled: Array | None) -> Potential:
    """A network that balances the forces of a plan, for a flow whose run trains another kind of potential."""
    problem = bounding.problem
    rng = np.random.default_rng([bounding.settings.seed, 0])
    potential = build_potential(problem, NeuralConfig(), rng)
    _fit_to_plan(bounding, potential, bounding.planner.sketch(sampled, 0, rng))
    return potential


def _carried_over(bounding: Bounding, potential: Potential, earlier: Earlier) -> Potential:
    """`potential` is new, and of the run's kind. It is fitted, or replaced if the earlier one can serve."""
    problem = bounding.problem
    old = earlier.solution.problem
    if old.length == problem.length and old.symmetry is problem.symmetry:
        return earlier.solution.potential.unsplined.copy()
    if potential.linear:
        rng = np.random.default_rng([bounding.settings.seed, 0, 1])
        aim = TargetWeights().from_known(problem, earlier.gradient, bounding.ranks, rng)
        fitter = CUSTOM_FIT if potential.kind == "custom" else ForceFit()
        fitter.fit(potential, aim, bounding.ranks, rng)
    return potential


def carried_spline(
    bounding: Bounding, earlier: Earlier, network: Potential, x: Array, grid: Grid, radii: tuple[float, float]
) -> Splined:
    """The earlier flow's potential, for the configurations x that came with it.

    They have moved, and so their forces have changed a little. The network's head takes that up: the flow
    would be slow to learn it where the density is thin.
    """
    problem = bounding.problem
    rng = np.random.default_rng([bounding.settings.seed, 0, 3])
    moved = Splined.through(earlier.learnt_values, network, grid, radii)
    sketch = bounding.planner.sketch(x[: 2**14 // problem.electrons], 0, rng)
    aim = TargetWeights().from_plan(problem, sketch.pinned, sketch.outer, bounding.ranks)
    value, force = network.gradient(aim.points)
    unbalanced = (aim.force - moved.gradient(aim.points)[1]) * (aim.value_root == 0)[:, None]
    mended = network.copy()
    # The change is small and smooth, so the ridge may be firm: noise must not dig wells.
    ForceFit(ridge=1e-6).fit(mended, aim._replace(value=value, force=force + unbalanced), bounding.ranks, rng)
    return moved.around_network(mended)


def first_state(
    bounding: Bounding, most: Sizes, earlier: Earlier | None, network: nn.Module | None, planned: bool = True
) -> State:
    """Every rank makes the same potential. Unless `planned`, the first plan waits until it is needed."""
    problem = bounding.problem
    settings = bounding.settings
    rng = np.random.default_rng([settings.seed, 0])
    sizes = first_sizes(problem, settings, most)
    potential = build_potential(problem, settings.potential, rng, sizes.potential, network)
    pool = problem.scatter(problem.nodes(256, rng)[0], rng)  # where no plan gives any
    sampled = bounding.first_plan(sizes.plan) if planned else None
    pool = recounted(problem, pool, rng, 0.5)
    scale = 0.0
    if problem.electrons == 1:
        pass
    elif earlier is not None:
        pool = earlier.configurations(earlier.solution.pool[-4 * sizes.nodes :])
        potential = _carried_over(bounding, potential, earlier)
        if isinstance(potential.bare, Neural) and isinstance(problem, SampledProblem):
            sizes = replace(sizes, potential=potential.bare.width)
    elif settings.start != "hartree" and potential.linear:
        sketch = bounding.planner.sketch(
            sampled, max(sizes.potential, 32), rng, bounding.budget.start_seconds()
        )
        _fit_to_plan(bounding, potential, sketch)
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
