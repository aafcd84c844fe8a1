"""The flow: its grid and potential, its plan, and its place in a run."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from support import FIXTURES, assert_plan_is_behind_upper

import sce_torch
from sce_torch import densities, interactions
from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH, slack
from sce_torch.ascent.refit import ForceFit
from sce_torch.bounds.annealing import Annealing
from sce_torch.bounds.audit import Depth, audit
from sce_torch.config.potentials import NeuralConfig
from sce_torch.config.schema import Settings
from sce_torch.flow.dynamics import Dynamics, Swarm, moments_of
from sce_torch.flow.fragments import kinds_of
from sce_torch.flow.matching import Match, Mender, Mending
from sce_torch.flow.passes import Pass, Runner, resized
from sce_torch.flow.recipe import Recipe
from sce_torch.flow.samples import weighted_sample
from sce_torch.geometry.grid import Spacing
from sce_torch.potentials import build_potential
from sce_torch.potentials.splined import Splined
from sce_torch.ranks import Ranks
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem, first_problem, settings_data
from sce_torch.storage.checkpoint import Checkpoint, decode, encode, read_checkpoint
from sce_torch.threads import thread_map
from sce_torch.training.arguments import as_config

TRIANGLE = [[np.cos(t), np.sin(t), 0] for t in 2 * np.pi * np.arange(3) / 3]
SHAPES = {
    "none": [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0.2, 0.1, 1.5]],
    "turns and mirrors": TRIANGLE,
    "a turn": [[1, 0, 0], [-1, 0, 0], [0.5, 0.6, 1], [-0.5, -0.6, 1]],
    "an axis": [[0, 0, -1], [0, 0, 1]],
    "a plane": [[0, 0], [1, 0], [0.3, 1.2]],
}
HYDROGENIC = 0.3391805  # V of 2 exp(-2r) / pi


def hydrogenic():
    r = np.linspace(0, 20, 2001)
    return densities.radial(r, 2 * np.exp(-2 * r) / np.pi)


@cache
def rough_potential(shape, interaction=None):
    """A problem, a network, and that network with a random spline."""
    density = densities.gaussians(SHAPES[shape], 0.6, 3 / len(SHAPES[shape]))
    problem = build_problem(density, Settings(**settings_data({}, interaction) if interaction else {}))
    rng = np.random.default_rng(0)
    network = build_potential(problem, NeuralConfig(width=16), rng)
    network.head.add_(problem.tensor(rng.normal(0, 0.1, network.head.shape)))
    grid = Spacing().grid(problem, 1e5 if problem.dim == 3 and problem.symmetry.axis is None else 6e3)
    smooth = Splined.around(network, grid, Spacing().radii(problem))
    noise = grid.tied(rng.normal(0, 1e-3, grid.shape))
    return problem, network, smooth, smooth.with_spline(smooth.coefficients() + noise)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spline_takes_over_the_network_and_leaves_its_tail(shape):
    problem, network, smooth, rough = rough_potential(shape)
    rng = np.random.default_rng(1)
    x = problem.tensor(np.vstack([problem.draw(500, rng), problem.far_nodes(500, rng)]))
    error = (smooth(x) - network(x)).abs()
    assert error[:500].max() < 1e-3 and error.max() < 1e-2
    far = x[x.norm(dim=1) > 2 * rough.radii[1]]
    assert len(far) and torch.allclose(rough(far), network(far), rtol=1e-12, atol=0)
    torch.testing.assert_close(rough.values(x), rough(x), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("shape", SHAPES)
def test_any_spline_has_the_symmetry_and_two_derivatives(shape):
    problem, _, _, rough = rough_potential(shape)
    points = problem.draw(200, np.random.default_rng(1))
    torch.testing.assert_close(
        rough(problem.tensor(problem.symmetry.fold(points))), rough(problem.tensor(points)), rtol=1e-6, atol=0
    )
    # On a knot, a mirror or the axis the Hessian is that of the points beside it.
    frame = rough.grid.frames[0]
    axes = rough.grid.axes
    on = (
        np.array([0 if axis.mirrored or axis.flat else axis.knots[len(axis.knots) // 2] for axis in axes])
        @ frame
    )
    beside = [on + step * frame.sum(0) for step in (0, 1e-6, -1e-6)]
    hessians = [torch.autograd.functional.hessian(rough, problem.tensor(x[: problem.dim])) for x in beside]
    for hessian in hessians[1:]:
        torch.testing.assert_close(hessian, hessians[0], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "interaction"), [*((shape, None) for shape in SHAPES), ("none", interactions.Yukawa(2.0))]
)
def test_the_adversary_searches_in_the_very_potential(shape, interaction):
    problem, _, _, rough = rough_potential(shape, interaction)
    rng = np.random.default_rng(2)
    starts = problem.scatter(problem.draw(64, rng), rng)
    starts[::2, 1] = problem.far_nodes(32, rng)
    adversary = build_adversary("compiled", problem, rough)
    assert not adversary.tabulated
    for steps in 0, 200:
        x, value = adversary.relax(problem.tensor(starts), SEARCH._replace(steps=steps), pinned=False)
        torch.testing.assert_close(value, slack(problem.interaction, rough, x), rtol=0, atol=1e-5)
    x.requires_grad_()
    force = torch.autograd.grad(slack(problem.interaction, rough, x).sum(), x)[0]
    assert force.norm(dim=(1, 2)).median() < 1e-3


@pytest.mark.parametrize("shape", SHAPES)
def test_moments_are_the_transpose_of_the_spline(shape):
    problem, _, _, rough = rough_potential(shape)
    points, weights = weighted_sample(problem, 1000, Ranks(), (0,))
    x = problem.tensor(points)
    found = np.vdot(moments_of(rough.grid, points, weights).astype(float), rough.coefficients())
    assert found == pytest.approx(weights @ (rough(x) - rough.outer(x)).numpy(), abs=1e-6)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", ["none", "turns and mirrors", "an axis", "a plane"])
def test_mending_keeps_every_point_of_the_sample(shape, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    problem = rough_potential(shape)[0]
    rng = np.random.default_rng(0)
    x = resized(problem, Annealing().first_plan(problem, 256, rng), 4096, rng).astype(np.float32)
    match = Match.first(problem, x, Mending(), Ranks(), (0,))
    mender = Mender(problem, match, Mending(), Ranks())
    before = mender.configurations()
    for done in 0.2, 0.6, 1.0:
        mender.step(done, (1,))
    after = mender.configurations()
    folded = problem.symmetry.fold(after.reshape(-1, problem.dim))
    assert KDTree(match.points).query(folded)[0].max() < 1e-9
    assert np.sort(folded, 0) == pytest.approx(np.sort(match.points, 0), abs=1e-9)
    costs = [interactions.repulsion(problem.interaction, problem.tensor(y)).mean() for y in (before, after)]
    assert costs[1] < costs[0]


def test_the_match_keeps_the_electrons_of_distant_fragments_apart():
    density = densities.gaussians([[0, 0, 0], [0.5, 60, 0], [60, 0, 1]], 1, 2)
    problem = build_problem(density, Settings(symmetry=False))
    rng = np.random.default_rng(0)
    x = problem.inward(density.centres.repeat(2, 0) + rng.normal(size=(2048, 6, 3))).astype(np.float32)
    plan = Mender(
        problem, Match.first(problem, x, Mending(), Ranks(), (0,)), Mending(), Ranks()
    ).configurations()
    assert (np.linalg.norm(problem.outward(plan) - density.centres.repeat(2, 0), axis=-1) > 20).sum() <= 8


@pytest.mark.parametrize("electrons", [1.0005, 1.5, 2.9995])
def test_resized_configurations_have_the_mean_count(electrons):
    density = densities.gaussians(SHAPES["an axis"], 1, electrons / 2, electrons=electrons)
    problem = build_problem(density, Settings())
    rng = np.random.default_rng(0)
    x = Annealing().first_plan(problem, 128, rng)
    present = np.array([~problem.count.absent(resized(problem, x, 112, rng)) for _ in range(2000)])
    assert present[..., :-1].all() and present.sum(-1).mean() == pytest.approx(electrons, abs=2.5e-4)


@pytest.mark.parametrize("electrons", [2, 10, 160])
def test_a_pass_does_the_work_that_it_is_given(electrons):
    problem = build_problem(densities.gaussians(SHAPES["none"], 1, electrons / 4), Settings())
    recipe = Recipe()
    for work in 30, 300, 3000:
        count = recipe.count_for(problem, work, 10**6 // electrons)
        stages, rounds = recipe.sizing(problem, work, count)
        done = sum(stage.steps * recipe.step_work(problem, stage) for stage in stages)
        done += recipe.match_work(problem, count) + rounds * recipe.round_work(problem, count)
        assert done == pytest.approx(work, rel=0.25) and stages[-1].size == count <= 10**6 // electrons + 8


@pytest.fixture(scope="module")
def flowed():
    return sce_torch.solve(hydrogenic(), symmetry=False, tolerance=6e-4, max_seconds=None)


def test_the_flow_brackets_a_known_value(flowed):
    assert flowed.status == "tolerance" and flowed._solution.plan.limit is not None
    assert flowed.lower - 4 * flowed.lower_error < HYDROGENIC < flowed.upper
    assert flowed.upper - flowed.lower + flowed.lower_error + flowed.upper_error <= 6e-4 * flowed.upper
    assert abs(flowed.estimate - HYDROGENIC) < 4 * flowed.estimate_error
    assert_plan_is_behind_upper(flowed)
    assert 1e6 * flowed.potential([[0, 6e5, 8e5]]).item() == pytest.approx(1, rel=1e-3)


def test_other_potentials_get_the_flow_s_plan_and_no_spline():
    result = sce_torch.solve(hydrogenic(), symmetry=False, potential={"kind": "gaussian"}, max_cycles=1)
    assert not isinstance(result._solution.potential, Splined) and "sigma" in result.parameters
    assert result.lower < HYDROGENIC < result.upper and result.estimate == pytest.approx(HYDROGENIC, rel=1e-3)


def test_a_fresh_module_takes_weights_with_a_spline_and_back():
    module = sce_torch.SCEModule(densities.gaussians(SHAPES["none"], 0.6, 0.75), potential={"width": 16})
    plain = {key: value.clone() for key, value in module.state_dict().items()}
    x = torch.ones(1, 3)
    before = module(x).item()
    problem, *_, rough = rough_potential("none")
    module.load_state_dict({f"_potential.{key}": value for key, value in rough.state_dict().items()})
    assert module(x).item() == pytest.approx(
        rough(problem.tensor(problem.inward(x.numpy()))).item() / problem.hartree
    )
    module(x).sum().backward()
    assert module._potential.spline.grad.any()
    module.load_state_dict(plain)
    assert module(x).item() == before


def take_turn(solver):
    solver.begin_turn()
    while not solver.turn_done:
        solver.step()
    solver.end_turn()


def test_a_run_resumes_exactly_from_any_part_of_a_pass():
    density = densities.gaussians(SHAPES["an axis"], 0.8, 1.25, electrons=2.5)
    config = as_config({"max_cycles": 1, "tolerance": 0.02, "max_seconds": None, "nodes": 64}, None)
    checkpoint = Checkpoint(*first_problem(density, config, 1))
    parts = set()
    whole = Solver(checkpoint.problem, checkpoint.config).run()
    while True:
        solver = Solver(checkpoint.problem, checkpoint.config, state=checkpoint.state)
        solver.primal.pacing = replace(solver.primal.pacing, pause=0.0)
        take_turn(solver)
        if solver.solution is not None:
            break
        if now := solver.state.flow.running:
            parts.add("flow" if now.swarm else "mending" if now.match else "between")
        checkpoint = decode(encode(replace(checkpoint, state=solver.state)), "it")
    assert parts == {"flow", "mending", "between"}
    assert solver.solution.bracket == whole.bracket and np.array_equal(solver.solution.plan.x, whole.plan.x)


@pytest.mark.parametrize("name", ["v2_annealing", "v3_flowing", "v3_mending"])
def test_a_run_that_was_killed_within_a_plan_goes_on(name):
    stored = read_checkpoint(FIXTURES / "killed" / f"{name}.ckpt")
    settings = stored.config.model_copy(update={"max_cycles": stored.state.cycle + 1, "tolerance": 0.01})
    solution = Solver(stored.problem, settings, state=stored.state).run()
    assert solution.status == "tolerance" and solution.plan.limit is not None


def test_with_no_time_at_all_many_electrons_still_get_bounds():
    density = densities.radial(r := np.linspace(0, 30, 601), 120 * np.exp(-r) / (8 * np.pi))
    result = sce_torch.solve(density, max_seconds=0.1)
    assert (
        result.status == "budget"
        and result.lower_paper <= result.lower < result.upper < result.hartree_energy
    )
    assert result.lower > 0.5 * result.upper


def test_a_spent_budget_trains_no_hidden_layer_and_the_run_can_go_on(tmp_path, monkeypatch):
    density = densities.gaussians([[0, 0, 0], [0, 0, 1.5]], [0.8, 0.8], [1, 2])
    with monkeypatch.context() as patch:
        patch.delattr(ForceFit, "_train_hidden")
        assert sce_torch.solve(density, max_seconds=1e-3, tolerance=1e-6, out=tmp_path).status == "budget"
    result = sce_torch.solve(density, max_seconds=None, tolerance=1e-2, out=tmp_path, resume=True)
    assert result.status == "tolerance"


def test_threads_keep_the_order_nest_and_raise(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    sums = thread_map(lambda n: sum(thread_map(abs, range(n))), range(40))
    assert sums == [n * (n - 1) // 2 for n in range(40)]
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda n: 1 / (n - 7), range(40))


def test_the_sealed_potential_gives_a_close_bound_and_keeps_its_constant(flowed):
    problem = flowed._solution.problem
    x = flowed._solution.plan.x
    start = Pass(0, 1.0, 8192, False, flowed._solution.potential, x)
    runner = Runner(problem, Recipe(), start, Ranks(), (0,), 1.0)
    while runner.outcome is None:
        runner.advance()
    sealed = runner.sealed()
    adversary = build_adversary("auto", problem, sealed)
    found = audit(problem, sealed, adversary, x[:1024], Depth(512, 32, np.inf), Ranks(), (1,))
    exact = HYDROGENIC * problem.hartree
    assert exact * (1 - 1e-3) < found.lower < exact + 4 * found.lower_error
    assert abs(found.offset) < 0.05 * exact


def test_the_flow_stays_in_its_plane():
    problem, _, smooth, _ = rough_potential("a plane")
    rng = np.random.default_rng(0)
    x = resized(problem, Annealing().first_plan(problem, 64, rng), 64, rng)
    target = moments_of(smooth.grid, *weighted_sample(problem, 2**12, Ranks(), (0,)))
    swarm = Swarm.at_rest(x, smooth, target, kinds_of(problem, x))
    dynamics = Dynamics(problem, smooth, swarm, Recipe().first, Ranks())
    dynamics.step(0.0, (0,))
    assert not dynamics.blocks.x[:, 2 * problem.electrons :].any() and (dynamics.swarm().x != x).all()
