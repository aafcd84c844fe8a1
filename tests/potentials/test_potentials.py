"""The tail and the derivatives of each form of the potential, at random weights."""

import numpy as np
import pytest
import torch
from support import SEED, problem_for, problem_of

from sce_torch import densities
from sce_torch.config.potentials import GaussianConfig, GridConfig, NeuralConfig
from sce_torch.geometry import reduced_problem
from sce_torch.interactions import Coulomb, Wire
from sce_torch.kernels.network import values_of
from sce_torch.potentials import build_potential

CONFIGS = {
    "neural": NeuralConfig(),
    "grid": GridConfig(kind="grid"),
    "gaussian": GaussianConfig(kind="gaussian", terms=2),
}
CASES = [(s, k) for s in ("sphere", "line", "trimer") for k in CONFIGS if (s, k) != ("trimer", "grid")]


@pytest.fixture(params=CASES, ids="-".join)
def shaken(request):
    problem = problem_of(request.param[0])
    rng = np.random.default_rng(0)
    potential = build_potential(problem, CONFIGS[request.param[1]], rng)
    for parameter in potential.parameters():
        parameter += problem.tensor(rng.normal(0, 0.5, parameter.shape))
    return problem, potential, problem.tensor(problem.draw(32, rng))


def test_no_weights_change_the_tail(shaken):
    problem, potential, points = shaken
    far = 1e8 * points / points.norm(dim=1, keepdim=True)
    assert (1e8 * potential(far)).tolist() == pytest.approx([problem.electrons - 1] * 32, rel=1e-5)


@pytest.mark.parametrize("distance", [50, 500])
def test_a_distant_ghost_atom_does_not_magnify_rounding(distance):
    pyscf = pytest.importorskip("pyscf")
    mol = pyscf.M(atom=f"H 0 0 0; H 0 0 1.4; ghost-H 0 0 {distance}", unit="bohr", verbose=0)
    problem = reduced_problem(densities.from_pyscf(mol.RHF().run()), Coulomb())
    rng = np.random.default_rng(SEED)
    potential = build_potential(problem, NeuralConfig(), rng)
    potential.head += problem.tensor(rng.normal(size=len(potential.head)))
    field = potential.compiled(problem)
    points = problem.draw(1000, rng)
    assert values_of(field.quick, points) == pytest.approx(values_of(field.exact, points), abs=5e-4)


def test_the_gradient_is_that_of_autograd(shaken):
    _, potential, points = shaken
    value, gradient = potential.gradient(points)
    expected = potential(points.requires_grad_())
    torch.testing.assert_close(value, expected)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected.sum(), points)[0])


def test_features_are_derivatives_by_the_head(shaken):
    _, potential, points = shaken
    step = 1e-6 * torch.linspace(-1, 1, len(potential.head), dtype=torch.float64).cos()
    moved = potential.copy()
    moved.head += step
    change = [new - old for new, old in zip(moved.gradient(points), potential.gradient(points))]
    torch.testing.assert_close(potential.features(points) @ step, change[0], atol=1e-10, rtol=1e-3)
    torch.testing.assert_close(potential.feature_gradients(points) @ step, change[1], atol=1e-10, rtol=1e-3)


def test_a_centre_that_others_hem_in_gets_no_charge_finer_than_the_density():
    """Such a charge lets v grow a spike that no node meets, and the training is lost."""
    ring = [[0.02 * np.cos(k * np.pi / 3), 0.02 * np.sin(k * np.pi / 3), 0] for k in range(6)]
    problem = problem_for(densities.gaussians([*ring, [0, 0, 0]], 1.0, 1.0), Coulomb())
    potential = build_potential(problem, NeuralConfig(), np.random.default_rng(0))
    assert potential.scales.min() * problem.length > 0.3


def test_the_wire_never_overflows():
    wire = Wire(0.1)
    d = torch.tensor([0.0, 0.3, 9.0, 11.0, 1e9], dtype=torch.float64, requires_grad=True)
    assert wire(d)[[0, -1]].tolist() == pytest.approx([np.pi**0.5 / 0.2, 1e-9])
    slope = torch.autograd.grad(wire(d).sum(), d)[0]
    assert wire.derivative(d)[1:].tolist() == pytest.approx([*slope[1:-1].tolist(), -1e-18], rel=1e-7)
