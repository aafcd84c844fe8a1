"""The optimisers, and the solver's loop around them."""

import numpy as np
import pytest
import torch
from support import problem_of

import sce_torch
from sce_torch import InputError, densities
from sce_torch.adversary.base import POLISH, slack
from sce_torch.ascent.base import Cycle
from sce_torch.ascent.bundle import Bundle
from sce_torch.ascent.envelope import backpropagate
from sce_torch.config.potentials import NeuralConfig
from sce_torch.config.schema import Settings
from sce_torch.densities import models
from sce_torch.potentials import build_potential
from sce_torch.ranks import Ranks
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem

PAIR = models.exponential(2, 0, 2)
EXACT = 0.3391805


def test_the_envelope_gradient_against_finite_differences():
    problem = problem_of("trimer")
    rng = np.random.default_rng(0)
    potential = build_potential(problem, NeuralConfig(), rng)
    potential.head += problem.tensor(rng.normal(0, 0.01, potential.head.shape))
    nodes, weights = problem.nodes(16, rng)
    cycle = Cycle(problem, potential, "compiled", Ranks(), 0, (0,), 16, problem.scatter(nodes, rng), 1e-4)
    x = problem.tensor(cycle.pool)
    for _ in range(4):  # an electron that was flung far out comes back only in a fresh search
        x = cycle.adversary().relax(x, POLISH).x
    weights = problem.tensor(weights)
    potential.requires_grad_(True)
    backpropagate(cycle, x, weights)
    potential.requires_grad_(False)

    def dual(parameter, step):
        parameter += step
        minima = cycle.adversary().relax(x, POLISH).x
        value = cycle.integral(potential) + weights @ slack(problem.interaction, potential, minima)
        parameter -= step
        return float(value)

    for parameter in potential.parameters():
        step = 1e-5 * parameter.grad / parameter.grad.norm()
        slope = (dual(parameter, step) - dual(parameter, -step)) / 2e-5
        assert slope == pytest.approx(float(parameter.grad.norm()), rel=1e-3)


@pytest.mark.parametrize("potential", ["neural", "grid", "gaussian"])
@pytest.mark.parametrize("optimizer", [{"kind": "bundle"}, {"kind": "envelope", "steps": 60}], ids=str)
def test_each_optimiser_climbs_with_each_potential(optimizer, potential):
    settings = {"optimizer": optimizer, "potential": {"kind": potential}, "start": "hartree", "nodes": 128}
    solver = Solver(build_problem(PAIR, Settings(**settings)), Settings(**settings))
    first = solver.state.current  # its own bound, which the moment bound would hide in a result
    start = (
        solver.bounding.check(solver.state, first.potential, first.pool).audit.lower / solver.problem.hartree
    )
    end = sce_torch.solve(PAIR, max_cycles=1, **settings).lower
    assert start < end <= EXACT
    assert potential == "gaussian" or EXACT - end < 0.2 * (EXACT - start)


def test_every_layer_of_the_network_is_trained():
    settings = Settings(start="hartree", tolerance=1e-9, max_cycles=2, nodes=128)
    solver = Solver(build_problem(PAIR, settings), settings)
    first = solver.state.current.potential.copy()
    trained = solver.run().potential
    assert not any(torch.equal(old, new) for old, new in zip(first.parameters(), trained.parameters()))


@pytest.mark.parametrize("adversary", ["torch", "reference"])
def test_training_with_a_plain_adversary(adversary):
    small = {"nodes": 16, "max_cycles": 1, "optimizer": {"kind": "bundle", "steps": 1}}
    result = sce_torch.solve(PAIR, adversary={"kind": adversary}, potential={"kind": "grid"}, **small)
    assert EXACT * 0.99 < result.lower <= EXACT


def test_the_status_says_why_it_stopped():
    assert sce_torch.solve(PAIR, potential={"kind": "gaussian"}, nodes=64).status == "ansatz_limit"
    result = sce_torch.solve(PAIR, tolerance=1e-10, max_seconds=1)
    assert result.status == "budget" and result.lower <= EXACT


@pytest.mark.parametrize("failures", [1, 100])
def test_a_nan_falls_back_and_is_reported(monkeypatch, failures):
    step = Bundle.step
    left = [failures]

    def spoilt(self):
        outcome = step(self)
        if left[0]:
            left[0] -= 1
            self.potential.head[0] = np.nan
        return outcome

    monkeypatch.setattr(Bundle, "step", spoilt)
    with pytest.warns(RuntimeWarning, match="NaN.*last good potential"):
        result = sce_torch.solve(PAIR, start="hartree")
    assert sce_torch.solve(PAIR, start="hartree", max_cycles=0).lower - 1e-6 < result.lower <= EXACT
    assert result.status == ("tolerance" if failures == 1 else "budget")


def test_solve_is_repeatable_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = sce_torch.solve(PAIR, seed=3)
    with torch.inference_mode():
        second = sce_torch.solve(PAIR, seed=np.int64(3))
    assert (first.lower, first.upper) == (second.lower, second.upper)
    assert first.lower != sce_torch.solve(PAIR, seed=4).lower
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("density", "settings", "message"),
    [
        (np.ones(3), {}, "Expected a density"),
        (PAIR, {"tolerence": 1e-3}, "did you mean 'tolerance'"),
        (PAIR, {"interaction": sce_torch.interactions.Wire(0.1)}, "needs a density on a line"),
        (PAIR, {"optimizer": "nelder_mead"}, "Nelder-Mead suits"),
        (PAIR, {"nodes": 10**6}, "above max_memory_gb"),
        (models.trimer(2, 0.5, 1), {"potential": "grid"}, "needs a spherical or circular density"),
    ],
)
def test_what_cannot_work_is_refused(density, settings, message):
    with pytest.raises(InputError, match=message):
        sce_torch.solve(density, **settings)


def test_bad_tables_are_refused():
    r = np.linspace(0, 20, 500)
    rho = 2 * np.exp(-2 * r) / np.pi
    for bad, message in [
        (rho - 0.01, "negative"),
        (1.2 * rho, "2.4 electrons, which is not a whole number"),
        (4 * np.pi * r * r * rho, r"may hold 4 pi r\^2 rho"),
        (np.append(rho[1:], np.nan), "NaN|finite"),
        (rho[1:], "of one length"),
    ]:
        with pytest.raises(InputError, match=message):
            densities.radial(r, bad)


def test_failures_count_only_in_a_row_and_within_one_invocation(monkeypatch):
    settings = Settings(tolerance=1e-10, max_cycles=12, nodes=64, optimizer={"kind": "bundle", "steps": 1})
    problem = build_problem(PAIR, settings)
    step = Bundle.step

    def failing(self):
        if self.cycle.index % 2 == 0 or self.cycle.index < 4:
            raise FloatingPointError("planted")
        return step(self)

    monkeypatch.setattr(Bundle, "step", failing)
    with pytest.warns(RuntimeWarning, match="planted"):
        first = Solver(problem, settings)
        assert first.run().status == "budget" and first.state.cycle == 4
        second = Solver(problem, settings, state=first.state)
        second.run()
    assert second.state.cycle == 12


def test_a_first_cycle_that_loses_leaves_the_starting_potential(monkeypatch):
    step = Bundle.step

    def spoiling(self):
        taken = step(self)
        if self.done:
            self.potential.head.mul_(0.5)
        return taken

    start = sce_torch.solve(PAIR, max_cycles=0, tolerance=1e-9)
    monkeypatch.setattr(Bundle, "step", spoiling)
    after = sce_torch.solve(PAIR, max_cycles=1, tolerance=1e-9)
    assert after.potential([[0, 0, 1.0]]) == start.potential([[0, 0, 1.0]])
    assert after.lower == pytest.approx(start.lower, rel=1e-6)
