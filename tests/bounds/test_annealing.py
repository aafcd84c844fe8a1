"""The annealed first plan, the estimate, and when a run ends."""

import math

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import sce_torch
from sce_torch import InputError, densities
from sce_torch.bounds import annealing
from sce_torch.bounds.bracket import Bracket
from sce_torch.bounds.estimate import Estimate, FlowBias, within
from sce_torch.bounds.plan import Plan
from sce_torch.config.schema import Settings
from sce_torch.solver.setup import build_problem, largest_sizes

LOPSIDED = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0.2, 0.1, 1.5]]
SHAPES = {"none": LOPSIDED, "a group": np.eye(3), "an axis": [[0, 0, -1], [0, 0, 1]]}


def cooled(problem, count, sweeps):
    rng = np.random.default_rng(0)
    first = annealing._dealt(problem, count, rng)
    return first, annealing.Annealing().anneal(problem, first, sweeps, rng)


def cost(x):
    i, j = np.triu_indices(x.shape[1], 1)
    return (1 / np.linalg.norm(x[:, i] - x[:, j], axis=-1)).sum(1).mean()


@pytest.mark.parametrize("shape", SHAPES)
def test_annealing_keeps_every_point_of_the_sample(shape):
    problem = build_problem(densities.gaussians(SHAPES[shape], 0.5, 6 / len(SHAPES[shape])), Settings())
    before, after = cooled(problem, 301, 100)
    first, last = (problem.symmetry.fold(x.reshape(-1, 3)) for x in (before, after))
    distance, index = KDTree(first).query(last)
    assert distance.max() < 1e-9 and cost(after) < 0.95 * cost(before)
    assert np.sort(first[index], 0) == pytest.approx(np.sort(first, 0), abs=1e-9)


def test_two_electrons_anneal_to_the_exact_assignment():
    x = cooled(build_problem(densities.gaussians(LOPSIDED, 0.5, 0.5), Settings()), 256, 400)[1]
    pairs = 1 / (cdist(x.reshape(-1, 3), x.reshape(-1, 3)) + 1e-12)
    best = pairs[linear_sum_assignment(pairs)].mean()
    assert best - 1e-12 <= cost(x) < best * (1 + 1e-3)


def test_distant_wells_get_their_own_electrons():
    density = densities.gaussians([[0, 0, 0], [0, 0, 400], [300, 0, 0]], 1, [2, 1.5, 0.5])
    problem = build_problem(density, Settings(symmetry=False))
    counts = (
        (cdist(problem.outward(cooled(problem, 512, 400)[1]).reshape(-1, 3), density.centres) < 50)
        .reshape(512, 4, 3)
        .sum(1)
    )
    assert np.mean((counts[:, 0] == 2) & (counts[:, 1] >= 1) & (counts[:, 2] <= 1)) > 0.99


def test_the_estimate_allows_for_the_grid_and_for_disorder():
    assert FlowBias().estimate([5.0, 5.0], 0.0, 6.0, 0.0, 4) == (5.0, 0.0)
    loose = FlowBias().estimate([4.9, 5.0], 0.0, 6.0, 0.0, 4)
    disordered = FlowBias().estimate([5.0, 5.0], 0.1, 6.0, 0.0, 4)
    assert disordered.value < 5 < loose.value and loose.error > 0 and disordered.error > 0
    assert FlowBias().estimate([5.0, 5.0], 0.0, 6.0, misfit=-0.3, electrons=4) == (5.5, 0.5)


def test_the_estimate_stays_in_the_bracket():
    assert within(1, 2, 0) == pytest.approx((1.5, 12**-0.5))
    assert within(1, 2, 0, Estimate(1.3, 0.01)) == pytest.approx((1.3, 0.01))
    for guess in Estimate(0.9, 1e-3), Estimate(1e3, 1e-9):
        value, error = within(1, 2, 0, guess)
        assert 1 < value < 2 and error > 0.03


def test_drawing_again_until_the_tolerance_is_met_gains_nothing():
    """The reported lower bound of a true 0, where a draw is kept only above some limit."""
    rng = np.random.default_rng(0)
    plan = Plan(np.zeros((1, 2, 3)), np.ones(1), 9.0, 0.0)
    for limit in -1, 0, 1:
        reported = []
        for _ in range(2000):
            attempts = 1
            while (draw := rng.normal()) < limit:
                attempts += 1
            reported.append(Bracket(draw, 1, 9, 0, 0, -9, 0, 0, 0).unselected(attempts, plan).lower)
        assert np.mean(reported) < 4 * np.std(reported) / math.sqrt(len(reported))


def test_an_absolute_tolerance_replaces_the_default_and_the_first_one_met_ends_the_run(cli):
    wide = "train", "density.kind=exponential", "start=hartree", "max_cycles=0", "--json"
    record = cli(*wide)[1]
    width = record["upper"] - record["lower"]
    assert record["status"] == "budget" and record["w_inf"] == record["estimate"] - record["hartree_energy"]
    assert cli(*wide, f"absolute_tolerance={1.2 * width}", "tolerance=1e-9")[1]["status"] == "tolerance"
    assert cli(*wide, f"absolute_tolerance={0.8 * width}", "--out", "run")[1]["status"] == "budget"
    assert (
        cli(*wide, "absolute_tolerance=1e-9", "tolerance=0.5", "--out", "loose")[1]["status"] == "tolerance"
    )
    out = cli("train", "--out", "loose", "--resume", "absolute_tolerance=2e-6", "max_cycles=null")[1]
    tight = sce_torch.load("loose")
    assert tight.upper - tight.lower <= 2e-6 and "mHa wide" in out and "no bound" in out
    with pytest.raises(InputError, match="absolute_tolerance"):
        sce_torch.solve(tight.density, absolute_tolerance=-1)


def test_the_ascent_digs_no_holes_between_the_knots_of_its_table():
    # A smooth first v asks for few knots. With too few, one cycle leaves a gap of several percent.
    centres = [[0, 0, 0.03], [0, 0, -0.03], [0, 0, 0], [0, 0, 0]]
    density = densities.gaussians(centres, [0.95, 0.95, 0.4, 2], [2.5, 2.5, 4, 5])
    assert sce_torch.solve(density, tolerance=1e-3, max_cycles=1).gap < 3e-3


def test_many_stated_nodes_limit_the_potential_s_growth_before_they_are_refused():
    problem = build_problem(densities.beryllium(), Settings())
    free, held = (largest_sizes(problem, Settings(nodes=nodes), 1) for nodes in (None, 30_000))
    assert held.nodes == 30_000 and problem.default_size() <= held.potential < free.potential
    with pytest.raises(InputError, match="max_memory_gb"):
        largest_sizes(problem, Settings(nodes=10**6), 1)
