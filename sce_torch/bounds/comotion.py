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
        thinning: It takes the rows of the coarser rule, and leaves out one more in turn for each so many
            electrons, since its cost grows as their fourth power.
        spreading_rounds: That then spread its finds to all rows of each rule.
        shakes: Of the borrowed directions, in turn: from none to random.
        panels: Of two rules, whose difference is the error.
        hurried_panels: The same where there is no time, and any plan will do.
    """

    rounds_each: int = 8
    reach: int = 64
    thinning: int = 20
    spreading_rounds: int = 12
    shakes: tuple[float, ...] = (0.01, 0.01, 0.5, 10.0)
    panels: tuple[int, int] = (256, 768)
    hurried_panels: tuple[int, int] = (16, 48)


def arrange(
    problem: ProfileProblem,
    radii: Array,
    rng: np.random.Generator,
    rounds: int,
    polish: bool = True,
    guess: Array | None = None,
    reach: int = AngleSearch.reach,
) -> Array:
    """Configurations of least repulsion, for coordinates (Q, N) that change little from row to row.

    The search begins in the directions of the configurations `guess`, or in random ones.
    """
    if not problem.even:  # a line has no angles
        return problem.lay_out(radii, rng)
    if problem.electrons <= 2:
        return radii[..., None] * problem.on_axis(np.array([1.0, -1.0])[: problem.electrons])
    # Relaxing moves an absent electron to the end, so it starts there.
    radii = problem.count.absent_last(radii[..., None])[..., 0]
    starts = problem.lay_out(radii, rng)
    if guess is not None:
        starts = radii[..., None] * guess / np.linalg.norm(guess, axis=-1, keepdims=True)
    x, value = relax_angles(problem, starts, SEARCH)
    tuning = AngleSearch()
    for shake in np.resize(tuning.shakes, rounds):
        rows_away = int(rng.choice([-1, 1]) * reach ** rng.random())
        unit = np.roll(x / np.linalg.norm(x, axis=-1, keepdims=True), rows_away, 0)
        unit = unit + shake * directions(radii.shape, problem.dim, rng)
        starts = radii[..., None] * unit / np.linalg.norm(unit, axis=-1, keepdims=True)
        y, found = relax_angles(problem, starts, SEARCH)
        x[found < value] = y[found < value]
        value = np.minimum(found, value)
    return relax_angles(problem, x, POLISH)[0] if polish else x


def _spread(problem: ProfileProblem, radii: Array, rng: np.random.Generator, known: Array) -> Array:
    """As `arrange`, from the configurations that are `known` for some of the rows, in the same order."""
    tuning = AngleSearch()
    places = problem.count.absent_last(radii[..., None])[:, 0, 0]
    nearest = np.abs(places[:, None] - np.linalg.norm(known[:, 0], axis=-1)).argmin(1)
    return arrange(problem, radii, rng, tuning.spreading_rounds, guess=known[nearest])


def comotion_plan(problem: ProfileProblem, rng: np.random.Generator, hurried: bool = False) -> Plan:
    """One electron in each shell that holds one. If `hurried`, the angles are rough."""
    tuning = AngleSearch()
    rules = []
    start = problem.density.partners(np.zeros(1))
    span = 2 * (problem.density.partners(np.full(1, 0.5 / problem.count.mean)) - start)
    x = None
    for panels in tuning.hurried_panels if hurried else tuning.panels:
        _, u, weights = slide(problem, start, span, panels, 2)
        radii = problem.at_shares(u)
        if hurried or not problem.even or problem.electrons <= 2:
            x = arrange(problem, radii, rng, 0, polish=False)
        else:
            if x is None:
                rounds = tuning.rounds_each * problem.electrons
                stride = 1 + problem.electrons // tuning.thinning
                x = arrange(problem, radii[::stride], rng, rounds, polish=False, reach=tuning.reach // stride)
            x = _spread(problem, radii, rng, x)
        rules.append(float(weights @ cost(problem, x)))
    assert x is not None
    return Plan(x, weights, rules[1], cost_error(problem, *rules))
