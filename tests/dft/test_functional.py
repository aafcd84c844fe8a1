"""V_ee^SCE as a torch function."""

import math

import numpy as np
import pytest
import torch
from pyscf import dft as pyscf_dft
from pyscf import gto, scf

from sce_torch import InputError, densities, dft
from sce_torch.dft.point_charges import cancel_negative
from sce_torch.interactions import Wire

R = torch.logspace(-4, 1.3, 400, dtype=torch.float64)
X = torch.linspace(-7, 7, 301, dtype=torch.float64)


def slopes(functional, rho, shape, electrons, step):
    """dV / dt by autograd and by central differences, for a change t * shape * rho that keeps N."""
    rho = (electrons * rho / (functional.weights @ rho)).requires_grad_()
    functional(rho).backward()
    with torch.no_grad():
        change = rho * (shape - functional.weights @ (rho * shape) / electrons)
        ahead, behind = functional(torch.stack([rho + step * change, rho - step * change]))
    return float(rho.grad @ change), float(ahead - behind) / (2 * step)


def test_value_and_potential_of_the_hydrogenic_density():
    functional = dft.SCEFunctional.radial(R)
    rho = (2 / math.pi * torch.exp(-2 * R)).requires_grad_()
    energy = functional(rho)
    assert energy.item() == pytest.approx(0.3391805, abs=1e-6)
    potential = (torch.autograd.grad(energy, rho)[0] / functional.weights).numpy()
    # The partner of an electron at the nucleus is at infinity, where v = 0; so c - v - v = -v(0) everywhere.
    median = 1.3370302  # where both electrons have one radius
    assert np.interp(median, R, potential) == pytest.approx((1 / (2 * median) + potential[0]) / 2, abs=1e-3)


def test_gradient_for_two_electrons_in_a_sphere():
    gradient, difference = slopes(dft.SCEFunctional.radial(R), torch.exp(-2 * R), torch.cos(R), 2, 1e-3)
    assert gradient == pytest.approx(difference, rel=1e-3)


def test_gradient_on_a_line():
    functional = dft.SCEFunctional.line(X, interaction=Wire(0.1))
    gradient, difference = slopes(functional, torch.exp(-(X**2) / 2), torch.cos(X - 0.3), 3, 1e-3)
    assert gradient == pytest.approx(difference, rel=2e-3)


@pytest.mark.slow
def test_gradient_for_four_electrons_in_a_sphere():
    rho = torch.from_numpy(densities.beryllium()(R.numpy()[:, None] * np.eye(3)[2]))
    gradient, difference = slopes(dft.SCEFunctional.radial(R), rho, torch.cos(R), 4, 0.02)
    assert gradient == pytest.approx(difference, rel=2e-3)


@pytest.mark.slow
def test_value_and_gradient_on_a_molecular_grid():
    mol = gto.M(atom="H 0 0 -0.7; H 0 0 0.7", unit="bohr", basis="cc-pvtz", verbose=0)
    grid = pyscf_dft.Grids(mol).build()
    rho = torch.from_numpy(densities.from_pyscf(scf.RHF(mol).run())(grid.coords))
    functional = dft.SCEFunctional.grid(grid.coords, grid.weights, mol.atom_coords())
    assert functional(rho).item() == pytest.approx(0.3588, rel=2e-3)
    gradient, difference = slopes(functional, rho, torch.tensor(grid.coords[:, 2]).tanh() ** 2, 2, 0.3)
    assert gradient == pytest.approx(difference, rel=0.02)


def test_the_value_follows_its_gradient_off_the_settled_count():
    functional = dft.SCEFunctional.radial(R)
    scale = torch.ones((), dtype=torch.float32, requires_grad=True)
    rho = (2 / math.pi * torch.exp(-2 * R)).float()
    energy = functional(scale * rho)
    energy.backward()
    with torch.inference_mode():
        gain = functional(1.0005 * rho.double()) - energy
    assert gain.item() == pytest.approx(0.0005 * scale.grad.item(), rel=2e-3)


def test_negative_weights_are_absorbed_nearby():
    grid = pyscf_dft.Grids(gto.M(atom="He", verbose=0)).build()
    r = np.linalg.norm(grid.coords, axis=1)
    charges = grid.weights * np.exp(-2 * r)
    cancelled = cancel_negative(grid.coords, charges)
    assert charges.min() < 0 <= cancelled.min()
    assert cancelled.sum() == pytest.approx(charges.sum(), rel=1e-12)
    assert cancelled @ r == pytest.approx(charges @ r, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dft.SCEFunctional.radial(R)(torch.exp(-R)), "normalise it"),
        (lambda: dft.SCEFunctional.radial(R)(0 * R), "integrates to 0 "),
        (lambda: dft.SCEFunctional.radial(R)(torch.cos(R)), "negative"),
        (lambda: dft.SCEFunctional.radial(R)(R[1:]), "shape"),
        (lambda: dft.SCEFunctional.radial(R)(R * math.nan), "NaN"),
        (lambda: dft.SCEFunctional.radial(X), "radius is negative"),
        (lambda: dft.SCEFunctional.radial(R.flip(0)), "ascend"),
        (lambda: dft.SCEFunctional.radial(R, tolerence=1e-3), "tolerance"),
        (lambda: dft.SCEFunctional.line(X, interaction="wire"), "interaction"),
        (lambda: dft.SCEFunctional.grid(np.eye(3), np.ones(2), np.eye(3)), "shapes"),
        (lambda: dft.SCEFunctional.grid(np.eye(3), np.ones(3), np.eye(3))(np.ones(3)), "too coarse"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
