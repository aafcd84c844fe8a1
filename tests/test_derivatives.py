"""Autograd gives the right derivative of a solved quantity, or raises: never a silent zero."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad, grad

import sce_torch
from sce_torch import InputError, dft
from sce_torch.densities import models

R = torch.logspace(-4, 1.3, 200, dtype=torch.float64)
X = torch.linspace(-7, 7, 101, dtype=torch.float64)
QUICK = {"potential": {"kind": "grid"}, "max_cycles": 0, "tolerance": 1e-2}


def pair(functional, shape):
    return functional(2 * shape / (functional.weights @ shape))


def scalar(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def test_the_functional_has_a_first_derivative_and_refuses_a_second():
    """V is proportional to the rate."""
    rate = scalar(2.0)
    factor = scalar(3.0)
    energy = pair(dft.SCEFunctional.radial(R, **QUICK), torch.exp(-rate * R))
    (slope,) = grad(factor * energy, rate, create_graph=True)
    assert slope.item() == pytest.approx(3 * 0.3391805 / 2, rel=1e-3)
    assert grad(slope, factor, retain_graph=True)[0].item() == pytest.approx(slope.item() / 3)
    with pytest.raises(InputError, match="no second derivative"):
        grad(slope, rate)


def test_forward_mode_and_the_transforms():
    functional = dft.SCEFunctional.radial(R, **QUICK)

    def energy(rate):
        return pair(functional, torch.exp(-rate * R))

    with forward_ad.dual_level():
        rate = forward_ad.make_dual(scalar(2.0), torch.ones((), dtype=torch.float64))
        value = energy(rate)
        slope = forward_ad.unpack_dual(value).tangent
        assert slope.item() == pytest.approx(0.3391805 / 2, rel=1e-3)
        for first in value, slope:
            with pytest.raises(InputError, match="no second derivative"):
                grad(first, rate, retain_graph=True)
    with pytest.raises(InputError, match="no second derivative"):
        torch.autograd.functional.hessian(energy, scalar(2.0))
    with pytest.raises(InputError, match=r"torch\.func"):
        torch.func.hessian(energy)(scalar(2.0))


@pytest.mark.parametrize("kind", ["radial", "line", "points", "weights"])
def test_a_derivative_by_the_grid_is_refused(kind):
    stretch = scalar(1.0)
    if kind in ("radial", "line"):
        axis = R if kind == "radial" else X
        functional = getattr(dft.SCEFunctional, kind)(stretch * axis, **QUICK)
        shape = torch.exp(-axis * axis)
    else:
        points = torch.cartesian_prod(*[X[30:71:4]] * 3)
        grid = {"points": points, "weights": torch.ones(len(points), dtype=torch.float64)}
        functional = dft.SCEFunctional.grid(**grid | {kind: stretch * grid[kind]}, centres=np.zeros((1, 3)))
        shape = torch.exp(-points.square().sum(1))
    rho = (shape / (functional.weights @ shape)).requires_grad_()  # one electron needs no search
    energy = functional(rho)
    assert grad(energy, rho, retain_graph=True)[0].isfinite().all()
    with pytest.raises(InputError, match="by the density only"):
        energy.backward()


@pytest.mark.parametrize("electrons", [2, 1.5])
def test_the_slack_has_its_gradient_and_comotion_refuses_one(electrons):
    result = sce_torch.solve(
        models.exponential(electrons, 0, 2), potential={"kind": "gaussian"}, max_cycles=0
    )
    points = torch.tensor([[0.3, 0.4, 0.5], [1.0, -1.5, 0.2]], dtype=torch.float64, requires_grad=True)
    (slope,) = grad(result.slack(points).sum(), points, create_graph=True)
    step = np.array([0, 1e-3, 0])
    with torch.inference_mode():
        ahead, behind = result.slack(points.detach().numpy() + np.stack([step, -step])[:, None])
    assert slope[:, 1].tolist() == pytest.approx(((ahead - behind) / 2e-3).tolist(), abs=1e-5)
    with pytest.raises(InputError, match="no second derivative"):
        grad(slope.sum(), points)
    with pytest.raises(InputError, match="not differentiable"):
        (result.comotion(points)[:, 0].sum() + points.sum()).backward()
