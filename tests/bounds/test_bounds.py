"""Both bounds on spheres and lines, against exact answers and a separate adversary."""

import dataclasses

import numpy as np
import pytest
import torch
from support import assert_brackets, assert_plan_is_behind_upper, lopsided_line, outside_slack

import sce_torch
from benchmarks.exact import line_case, line_energy, two_electron_energy, wire
from sce_torch import BoundError, InputError, densities
from sce_torch.densities import models
from sce_torch.interactions import Wire


def test_beryllium(beryllium):
    assert 3.24843 <= beryllium.lower <= 3.248502 and beryllium.status == "tolerance"
    assert beryllium.lower_paper <= beryllium.lower <= beryllium.upper <= beryllium.lower * (1 + 2e-5)
    assert beryllium.hartree_energy == pytest.approx(7.306, abs=1e-3)
    assert beryllium.w_inf == pytest.approx(
        (beryllium.lower + beryllium.upper) / 2 - beryllium.hartree_energy
    )
    assert_plan_is_behind_upper(beryllium, 1e-6)


def test_beryllium_on_a_grid():
    result = sce_torch.solve(densities.beryllium(), potential={"kind": "grid"}, tolerance=1e-5)
    assert result.lower == pytest.approx(3.248501, rel=2e-5)


def test_a_separate_adversary_finds_nothing_lower(beryllium):
    radii, mass = beryllium.density.rule(8)
    outside = outside_slack(beryllium, radii, 6, np.random.default_rng(0))
    assert (outside >= beryllium.slack(np.outer(radii, [0, 0, 1])).numpy() - 1e-7).all()
    assert outside.min() >= beryllium.g - 1e-7
    assert beryllium.lower_paper - beryllium.g + mass @ outside == pytest.approx(beryllium.lower, rel=1e-5)


def test_comotion_energies():
    assert sce_torch.comotion_energy(densities.beryllium()) == pytest.approx(3.248501, abs=1e-6)
    assert sce_torch.comotion_energy(models.exponential(4, 0.5, 1)) == pytest.approx(1.1057528, abs=1e-6)
    with pytest.raises(InputError, match="spherical or circular density"):
        sce_torch.comotion_energy(models.trimer(2, 0.5, 1))


@pytest.mark.parametrize("rows", [60, 200])
def test_a_coarse_logarithmic_grid(rows):
    r = np.geomspace(1e-6, 50, rows)
    density = densities.radial(r, 2 * np.exp(-2 * r) / np.pi)
    assert density.electrons_found == pytest.approx(2, rel=1e-6)
    assert sce_torch.comotion_energy(density) == pytest.approx(0.3391805, rel=1e-6)


def test_two_electrons_and_their_comotion():
    r = np.linspace(0, 20, 2001)
    result = sce_torch.solve(densities.radial(r, 2 * np.exp(-2 * r) / np.pi))
    assert two_electron_energy(lambda r: np.exp(-2 * r), 20) == pytest.approx(0.3391805, abs=1e-7)
    assert_brackets(result, 0.3391805, 1e-4)
    assert result.hartree_energy == pytest.approx(1.25, abs=1e-7)
    points = np.array([[0.6, 0, 0.8], [0, -2.0, 0]])
    x = result.comotion(torch.from_numpy(points)).numpy()
    radius = np.linalg.norm(points, axis=1)
    partner = result.density.quantile(1 - result.density.cdf(radius))
    assert (x[:, 0] == points).all()
    np.testing.assert_allclose(x[:, 1], -points * (partner / radius)[:, None], atol=0.02)


@pytest.mark.parametrize("size", [0.01, 100])
def test_the_scaling_law(beryllium, size):
    table = beryllium.density
    scaled = sce_torch.solve(densities.radial(size * table.x, table.rho / size**3), tolerance=2e-5)
    assert size * scaled.lower == pytest.approx(beryllium.lower, rel=2e-6)
    assert size * scaled.upper == pytest.approx(beryllium.upper, rel=2e-6)
    point = np.array([[0.3, 0.4, 1.2]])
    assert size * scaled.potential(size * point) == pytest.approx(beryllium.potential(point), rel=1e-3)


@pytest.mark.parametrize("potential", ["neural", "grid"])
def test_a_line_far_from_the_origin(potential):
    result = sce_torch.solve(lopsided_line(3, 5000), interaction=Wire(0.1), potential={"kind": potential})
    assert_brackets(result, line_energy(lambda x: x * x * np.exp(-x), 0, 60, 3, wire(0.1)), 1e-4)
    x, weights = result.plan()
    assert float(weights @ x.mean((1, 2))) == pytest.approx(5003, abs=1e-4)


def test_a_line_with_an_empty_stretch():
    def shape(x):
        return 0.7 * np.exp(-np.pi * (x + 8) ** 2) + 1.3 / 3 * np.exp(-np.pi * (x - 8) ** 2 / 9)

    x = np.linspace(-15, 20, 3001)
    result = sce_torch.solve(densities.line(x, shape(x)), interaction=Wire(0.1), tolerance=2e-4)
    assert_brackets(result, line_energy(shape, -15, 20, 2, wire(0.1)), 2e-4)


def test_a_line_whose_potential_has_a_sharp_kink():
    case = line_case(np.random.default_rng([1, 32]))
    assert_brackets(sce_torch.solve(case.density, max_cycles=2, **case.settings), case.exact, 2e-4)


def test_an_odd_count_in_a_hollow_shell():
    r = np.linspace(0, 10, 1001)
    rho = np.exp(-((r - 4) ** 2))
    result = sce_torch.solve(densities.radial(r, 3 * rho / np.trapezoid(4 * np.pi * r * r * rho, r)))
    assert 0 <= result.gap <= 1e-4
    assert result.upper <= sce_torch.comotion_energy(result.density) * (1 + 1e-5)
    assert_plan_is_behind_upper(result, 1e-6)


@pytest.mark.parametrize("density", [models.exponential(1, 0, 2), lopsided_line(1), models.trimer(1, 0.5, 1)])
def test_one_electron_has_no_repulsion(density):
    result = sce_torch.solve(density)
    assert (result.lower, result.upper, result.status) == (0, 0, "tolerance")
    point = np.ones((1, density.dim))
    assert result.potential(point) == 0 and result.comotion(point).shape == (1, 1, density.dim)
    assert result.plan()[1].sum() == pytest.approx(1)


def test_crossed_bounds_are_reported_and_not_clipped(beryllium):
    bracket = beryllium._solution.bracket
    with pytest.raises(BoundError, match="lies above the upper bound"):
        dataclasses.replace(bracket, lower=bracket.upper * (1 + 1e-6)).check_order(1.0)


def test_the_tail_and_the_constant_of_the_trained_potential(beryllium):
    points = torch.tensor([[0, 0, 100.0], [0, 1e4, 0]], requires_grad=True)
    v = beryllium.potential(points)
    assert (v * points.norm(dim=1)).tolist() == pytest.approx([3, 3], rel=0.02)
    assert torch.autograd.grad(v.sum(), points)[0][1, 1] == pytest.approx(-3e-8, rel=1e-3)
    assert np.ptp(beryllium.slack([[0, 0, 1.0], [0, 0, 500.0]]).numpy()) < 1e-3
    assert beryllium.slack(torch.ones(3, dtype=torch.bfloat16)).shape == ()
    with pytest.raises(InputError, match=r"shape \(..., 3\)"):
        beryllium.potential(np.zeros((4, 2)))
