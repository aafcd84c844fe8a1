"""A fractional number of electrons, as the mixture of the two neighbouring counts."""

import copy

import numpy as np
import pytest
import torch
from support import bell

import sce_torch
from sce_torch import InputError, densities, dft
from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import SEARCH, level
from sce_torch.adversary.fractional import recounted
from sce_torch.config.schema import Settings
from sce_torch.densities import models
from sce_torch.geometry import reduced_problem
from sce_torch.interactions import Coulomb, SoftCoulomb
from sce_torch.potentials import build_potential
from sce_torch.studies.figures import highest_level


def assert_mixes_two_counts(result, tolerance):
    x, weights = (part.numpy() for part in result.plan())
    present = np.isfinite(x).all(-1)
    assert set(present.sum(1)) == {np.floor(result.electrons), np.ceil(result.electrons)}
    assert weights.sum() == pytest.approx(1) and weights @ present.sum(1) == pytest.approx(
        result.electrons, tolerance
    )
    squares = np.where(present, np.square(x - result.density.centroid).sum(-1), 0).sum(1)
    assert weights @ squares == pytest.approx(
        result.electrons * result.density.second_moment, rel=10 * tolerance
    )


def test_the_count_must_be_stated():
    x = np.linspace(-8, 8, 400)
    with pytest.raises(InputError, match=r"2\.5 electrons.*fractional"):
        densities.line(x, 2.5 * np.exp(-x * x / 2) / np.sqrt(2 * np.pi))
    assert densities.gaussians([[0, 0]], 1, 2.5, electrons=2.5).electrons == 2.5
    assert type(densities.gaussians([[0, 0]], 1, 2, electrons=2.0).electrons) is int
    for bad in 0, -1.5, float("nan"), float("inf"), True, "2":
        with pytest.raises(InputError, match="electron count"):
            densities.gaussians([[0, 0]], 1, 2, electrons=bad)


def test_a_run_on_a_line_from_start_to_figures(cli):
    density = bell(2.5, 2.0)
    np.savetxt("a.txt", np.c_[density.x, density.rho])
    record = cli("train", "a.txt", "density.electrons=2.5", "--out", "run", "--json")[1]
    result = sce_torch.load("run")
    assert (
        record["electrons"] == 2.5
        and result.lower - 1e-7 <= 0.6982419 <= result.upper + 1e-7
        and result.gap < 1e-4
    )
    assert_mixes_two_counts(result, 1e-5)
    assert float(result.potential([[1e6]])[0]) == pytest.approx(2e-6, rel=1e-3)
    # At the centre the electron is the second of three; a little to the left it is the first of two.
    assert result.comotion([[0.0], [-1.0]]).isinf().sum((1, 2)).tolist() == [0, 1]
    assert cli("plot", "run")[0] == cli("export", "run")[0] == 0 and dft.w_inf_prime(result) > 0


@pytest.mark.parametrize(("electrons", "exact"), [(1.5, 0.1326624), (1.75, 0.2280201)])
def test_the_inner_electrons_of_a_sphere_are_alone(electrons, exact):
    result = sce_torch.solve(models.exponential(electrons, 0, 2))
    assert result.lower - 1e-7 <= exact <= result.upper + 1e-7 and result.gap < 1e-4
    assert_mixes_two_counts(result, 1e-5)


@pytest.mark.slow
def test_a_sphere_agrees_with_itself_in_3d():
    density = models.exponential(2.4, 0, 2)
    sphere = sce_torch.solve(density)
    space = sce_torch.solve(density, symmetry=False, tolerance=5e-3)
    assert sphere.gap < 1e-4 and sphere.lower <= sce_torch.comotion_energy(density)
    assert space.lower - 3 * space.lower_error <= sphere.upper and space.gap <= 5e-3
    assert sphere.lower <= space.upper + 3 * space.upper_error
    assert_mixes_two_counts(sphere, 1e-5)
    assert_mixes_two_counts(space, 1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": {"kind": "envelope", "steps": 40}, "potential": {"kind": "grid"}},
        {"optimizer": {"kind": "nelder_mead", "steps": 2}, "potential": {"kind": "gaussian"}},
        {"optimizer": {"steps": 2}, "start": "hartree"},
    ],
    ids=["envelope", "nelder_mead", "hartree"],
)
def test_every_method_gives_bounds(settings):
    result = sce_torch.solve(models.exponential(1.5, 0, 2), nodes=64, max_cycles=1, **settings)
    assert result.lower_paper <= result.lower <= 0.1326625 <= result.upper + 2e-7 and result.gap < 0.5


def test_a_pair_that_is_half_there_in_3d():
    result = sce_torch.solve(models.exponential(1.5, 0, 2), symmetry=False, tolerance=5e-3)
    assert result.lower - 3 * result.lower_error <= 0.1326624 <= result.upper + 3 * result.upper_error
    assert result.gap <= 5e-3
    assert_mixes_two_counts(result, 1e-3)


@pytest.mark.parametrize("kind", ["compiled", "torch"])
def test_an_adversary_keeps_each_count_and_gives_the_level(kind):
    problem = reduced_problem(models.exponential(2.4, 0, 2), Coulomb())
    rng = np.random.default_rng(0)
    potential = build_potential(problem, Settings().potential, rng)
    potential.prices.fill_(0.3)
    starts = problem.tensor(recounted(problem, problem.scatter(problem.draw(16, rng), rng), rng, 0.5))
    x, value = build_adversary(kind, problem, potential).relax(starts, SEARCH)
    assert torch.equal(problem.count.short(x), problem.count.short(starts))
    torch.testing.assert_close(value, level(problem, potential, x) + potential(x[:, 0]), atol=1e-6, rtol=0)


@pytest.mark.parametrize("centres", [[[0, 0]], [[0, 0, 0], [1, 0, 0]]])
def test_less_than_one_electron_repels_nothing(centres):
    result = sce_torch.solve(densities.gaussians(centres, 1, 0.6 / len(centres), electrons=0.6))
    assert result.lower == result.upper == 0 and result.w_inf == -result.hartree_energy
    assert_mixes_two_counts(result, 1e-3)


def test_the_highest_level_of_the_wire_jumps_at_a_whole_number():
    """The second electron shares the first one's orbital, so the jump is the functional's own."""
    assert highest_level(0.5, 15) == pytest.approx(0.5) == highest_level(1, 15)
    below, at, above, later = (highest_level(n, 15) for n in (1.9, 2, 2.1, 2.2))
    assert above - at > 5 * max(abs(at - below), abs(later - above)) and highest_level(1.1, 15) > 1.5


def test_a_module_with_another_repulsion_grows_saves_and_loads(tmp_path):
    import lightning

    module = sce_torch.SCEModule(
        bell(2.5, 2.0), SoftCoulomb(1.0), nodes=128, tolerance=1e-7, optimizer={"steps": 2}
    )
    fresh = copy.deepcopy(module)
    points = [[0.3], [-2.0]]
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "accelerator": "cpu",
    }
    (trainer := lightning.Trainer(max_epochs=3, **quiet)).fit(module)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    fresh.load_state_dict(module.state_dict())
    for other in fresh, sce_torch.SCEModule.load_from_checkpoint(tmp_path / "a.ckpt"):
        assert torch.equal(other(points), module(points))
    assert module.result.lower - 1e-7 <= 0.6490888 <= module.result.upper + 1e-7 and module.result.gap < 1e-2


def test_the_fields_of_a_fractional_sphere():
    result = sce_torch.solve(models.exponential(2.2, 0, 2))
    points, weights = result.density.quadrature(0)
    far = [[0, 0, 8.0], [0, 0, 50.0]]
    with torch.inference_mode():
        found = result.fields(points)
    assert 2.2 * weights @ found["w_inf"] == pytest.approx(result.w_inf, rel=1e-4)
    assert result.fields(far)["v_resp"] == pytest.approx(0, abs=2e-3)
