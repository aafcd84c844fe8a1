"""The energy density and the response potential: exact values, integrals and sum rules."""

import pickle

import numpy as np
import pytest
from support import bell

import sce_torch
from sce_torch import InputError, densities, dft
from sce_torch.densities import models
from sce_torch.interactions import Exponential

PAIR = models.exponential(2, 0, 2)


def on_axis(r):
    return np.outer(r, [0.6, 0, 0.8])


def integral(result):
    points, weights = result.density.quadrature(0)
    return result.electrons * weights @ result.fields(points)["w_inf"]


def test_two_electrons_in_a_sphere_are_exact_even_with_a_poor_potential():
    result = sce_torch.solve(PAIR, potential={"kind": "gaussian"}, max_cycles=0)
    found = result.fields(on_axis([0.5, 2.0]))
    exact = {"v": [0.609160, 0.416374], "w_inf": [-0.745678, -0.296540], "v_resp": [0.307793, 0.064401]}
    assert all(found[name] == pytest.approx(values, abs=2e-6) for name, values in exact.items())
    v_xc = pytest.approx(2 * found["w_inf"] + found["v_resp"])
    assert found["v_xc"] == v_xc
    assert found["v"] - found["v_hartree"] == v_xc
    r = np.append(0, np.geomspace(1e-6, 100, 20000))
    assert np.trapezoid(result.fields(on_axis(r))["v_resp"], r) == pytest.approx(0.5, abs=1e-4)
    assert result.fields(np.zeros((0, 3)))["v"].shape == (0,)
    assert result.fields(np.ones((2, 5, 3)))["v"].shape == (2, 5)
    assert pickle.loads(pickle.dumps(result)).fields(on_axis([0.5]))["v"] == pytest.approx(0.609160, abs=2e-6)
    with pytest.raises(InputError, match="shape"):
        result.fields([[0.0, 1.0]])


@pytest.mark.parametrize("electrons", [2, 3, 5])
def test_the_sum_rule_on_a_line(electrons):
    result = sce_torch.solve(bell(electrons, 1.5), potential={"kind": "grid"}, max_cycles=0, nodes=64)
    found = result.fields((x := np.linspace(-14, 14, 20001))[:, None])
    assert np.trapezoid(found["v_resp"], x) == pytest.approx(electrons - 1, rel=2e-4)
    assert found["v_resp"].min() > -1e-6 and np.isinf(found["v_hartree"]).all()


def test_another_repulsion_and_a_fractional_count():
    result = sce_torch.solve(
        bell(2.5, 2.0), interaction=Exponential(), potential={"kind": "grid"}, max_cycles=0
    )
    assert integral(result) == pytest.approx(0.6147824 - result.hartree_energy, rel=1e-5)
    assert result.fields(np.linspace(-30, 30, 601)[:, None])["v_resp"].min() > -1e-6


def test_the_fields_of_beryllium(beryllium):
    assert integral(beryllium) == pytest.approx(beryllium.w_inf, rel=5e-5)
    far = beryllium.fields(on_axis(r := np.array([25.0, 100, 1e4])))
    assert far["v_resp"] == pytest.approx(0, abs=2e-4) and r * far["w_inf"] == pytest.approx(-0.5, rel=0.15)


def test_a_poor_fit_is_not_clipped_but_reported(monkeypatch):
    result = sce_torch.solve(densities.beryllium(), potential={"kind": "gaussian"}, max_cycles=0)
    fitted = result._pair_fields

    def with_half_of_v(points):
        v, repulsion = fitted(points)
        return v / 2, repulsion

    monkeypatch.setattr(sce_torch.Result, "_pair_fields", property(lambda self: with_half_of_v))
    with pytest.warns(RuntimeWarning, match="v_resp falls to -") as caught:
        found = result.fields(on_axis(np.geomspace(0.01, 10, 50)))
    assert found["v_resp"].min() < -0.1 and found["v_resp"].all()
    assert caught[0].filename == __file__


def test_a_pair_in_3d_has_the_fields_and_the_zero_point_energy_of_its_sphere():
    sphere = sce_torch.solve(PAIR)
    space = sce_torch.solve(PAIR, symmetry=False)
    points = on_axis([0.3, 0.7, 1.5, 3.0])
    exact = sphere.fields(points)
    found = space.fields(points)
    assert found["w_inf"] == pytest.approx(exact["w_inf"], abs=2e-3)
    assert found["v_resp"] == pytest.approx(exact["v_resp"], abs=1e-2)
    assert integral(space) == pytest.approx(sphere.w_inf, rel=5e-4)
    error = np.hypot(dft.w_inf_prime_error(sphere), dft.w_inf_prime_error(space))
    assert abs(dft.w_inf_prime(space) - dft.w_inf_prime(sphere)) < 3 * error < 0.05 * dft.w_inf_prime(sphere)


@pytest.mark.slow
def test_neon_in_3d_and_water_on_a_pyscf_grid():
    from pyscf import dft as pyscf_dft
    from pyscf import gto, scf

    neon = densities.from_pyscf(scf.RHF(gto.M(atom="Ne", basis="cc-pvdz", verbose=0)).run())
    sphere = sce_torch.solve(neon)
    space = sce_torch.solve(neon, symmetry=False)
    assert integral(sphere) == pytest.approx(sphere.w_inf, rel=5e-5)
    assert integral(space) == pytest.approx(sphere.w_inf, rel=1e-3)
    points = on_axis([0.05, 0.15, 0.3, 0.6, 1.0, 2.0])
    assert space.fields(points)["w_inf"] == pytest.approx(sphere.fields(points)["w_inf"], rel=0.03)
    assert abs(dft.w_inf_prime(space) - dft.w_inf_prime(sphere)) < 3 * dft.w_inf_prime_error(space)
    mol = gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="cc-pvdz", verbose=0)
    water = sce_torch.solve(densities.from_pyscf(scf.RHF(mol).run()))
    grid = pyscf_dft.Grids(mol).build()
    found = water.fields(grid.coords)
    assert grid.weights @ (found["density"] * found["w_inf"]) == pytest.approx(water.w_inf, rel=1e-3)
