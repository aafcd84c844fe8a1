"""The co-motion functions of Seidl, and of Seidl, Gori-Giorgi and Savin, as plans.

For a convex repulsion they are optimal on a line, and for up to two electrons in a sphere or a disc.
Otherwise they are a plan, but not always the best.
"""

from dataclasses import dataclass

import numpy as np

from sce_torch.adversary import relax_angles
from sce_torch.adversary.base import POLISH, SEARCH
from sce_torch.arrays import Array
from sce_torch.bounds.plan import Plan
from sce_torch.bounds.slices import cost, cost_error, slide
from sce_torch.geometry.base import directions
from sce_torch.geometry.profile import ProfileProblem


@dataclass(frozen=True)
class AngleSearch:
    """The search for the angles, and the quadrature over the shells.

    Attributes:
        rounds_each: Of the search, for each electron, since the minima multiply with N.
        reach: Rows away, at the most, that angles are borrowed from. A minimum lasts over about so many.
        shakes: Of the borrowed directions, in turn: from none to random.
        panels: Of two rules, whose difference is the error.
        hurried_panels: The same where there is no time, and any plan will do.
    """

    rounds_each: int = 8
    reach: int = 64
    shakes: tuple[float, ...] = (0.01, 0.01, 0.5, 10.0)
    panels: tuple[int, int] = (256, 768)
    hurried_panels: tuple[int, int] = (16, 48)


def arrange(
    problem: ProfileProblem, radii: Array, rng: np.random.Generator, rounds: int, polish: bool = True
) -> Array:
    """Configurations of least repulsion, for coordinates (Q, N) that change little from row to row."""
    if not problem.even:  # a line has no angles
        return problem.lay_out(radii, rng)
    if problem.electrons <= 2:
        return radii[..., None] * problem.on_axis(np.array([1.0, -1.0])[: problem.electrons])
    # Relaxing moves an absent electron to the end, so it starts there.
    radii = problem.count.absent_last(radii[..., None])[..., 0]
    x, value = relax_angles(problem, problem.lay_out(radii, rng), SEARCH)
    tuning = AngleSearch()
    for shake in np.resize(tuning.shakes, rounds):
        rows_away = int(rng.choice([-1, 1]) * tuning.reach ** rng.random())
        unit = np.roll(x / np.linalg.norm(x, axis=-1, keepdims=True), rows_away, 0)
        unit = unit + shake * directions(radii.shape, problem.dim, rng)
        starts = radii[..., None] * unit / np.linalg.norm(unit, axis=-1, keepdims=True)
        y, found = relax_angles(problem, starts, SEARCH)
        x[found < value] = y[found < value]
        value = np.minimum(found, value)
    return relax_angles(problem, x, POLISH)[0] if polish else x


def comotion_plan(problem: ProfileProblem, rng: np.random.Generator, hurried: bool = False) -> Plan:
    """One electron in each shell that holds one. If `hurried`, the angles are rough."""
    tuning = AngleSearch()
    rounds = 0 if hurried else tuning.rounds_each * problem.electrons
    rules = []
    start = problem.density.partners(np.zeros(1))
    span = 2 * (problem.density.partners(np.full(1, 0.5 / problem.count.mean)) - start)
    for panels in tuning.hurried_panels if hurried else tuning.panels:
        _, u, weights = slide(problem, start, span, panels, 2)
        x = arrange(problem, problem.at_shares(u), rng, rounds, polish=not hurried)
        rules.append(float(weights @ cost(problem, x)))
    return Plan(x, weights, rules[1], cost_error(problem, *rules))
