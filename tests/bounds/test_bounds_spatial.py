"""Densities in 3D: symmetries, the plan, and an exact transport solver."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support import assert_brackets, assert_plan_is_behind_upper

import sce_torch
from sce_torch import densities
from sce_torch.config.schema import Settings
from sce_torch.densities import models
from sce_torch.densities.averaging import spherical_average
from sce_torch.densities.symmetry import find_symmetry
from sce_torch.solver.setup import build_problem

CENTRES = np.array([[0, 0, -0.8], [0, 0, 1.0]])
WIDTHS = np.array([0.5, 0.8])
CHARGES = [1.2, 0.8]


@pytest.fixture(scope="module")
def dimer():
    return sce_torch.solve(densities.gaussians(CENTRES, WIDTHS, CHARGES))


def test_two_electrons_against_pot(dimer):
    points = dimer.density.sample(2048, np.random.default_rng(0))[0]
    cost = 1 / (cdist(points, points) + 1e-9)
    sampled = ot.emd2([], [], cost, numItermax=10**7)
    assert dimer.lower * (1 - 1e-3) < sampled < dimer.upper * (1 + 4e-3)  # a small sample lies above V
    assert 0 < dimer.gap < 1e-3
    assert_plan_is_behind_upper(dimer)


def test_moving_turning_and_scaling(dimer):
    turn = Rotation.from_rotvec([0.3, 1.1, -0.7])
    shift = np.array([100.0, -50, 7])
    size = 30
    moved = sce_torch.solve(densities.gaussians(size * turn.apply(CENTRES) + shift, size * WIDTHS, CHARGES))
    assert size * moved.lower <= dimer.upper and dimer.lower <= size * moved.upper
    assert size * moved.lower == pytest.approx(dimer.lower, rel=1e-4)
    point = np.array([[0.3, 0.2, -0.5]])
    image = size * turn.apply(point) + shift
    assert size * moved.potential(image) == pytest.approx(dimer.potential(point), rel=5e-3)
    partner = turn.inv().apply((moved.comotion(image)[:, 1].numpy() - shift) / size)
    # The minimum is flat, and its place scatters by 0.1 from seed to seed. Its depth does not.
    found = 1 / np.linalg.norm(point - partner) - dimer.potential(point) - dimer.potential(partner)
    assert found == pytest.approx(dimer.slack(point), abs=1e-3 * dimer.upper)
    np.testing.assert_allclose(partner, dimer.comotion(point)[:, 1], atol=0.3)


def test_a_sphere_without_its_symmetry():
    result = sce_torch.solve(models.exponential(2, 0, 2), symmetry=False, tolerance=3e-3)
    assert result.density.kind == "unreduced"
    assert_brackets(result, 0.3391805, 3e-3)
    assert result.lower < result.estimate < result.upper
    assert abs(result.estimate - 0.3391805) < 5 * result.estimate_error


def test_a_single_gaussian_takes_the_spherical_path():
    result = sce_torch.solve(densities.gaussians([[1, 2, 3]], 0.5**0.5, 2))
    assert result.density.kind == "radial" and result.gap < 1e-4
    assert result.w_inf == pytest.approx(-1.151617, abs=3e-5)
    assert result.comotion([[1, 2, 4]])[0, 1, :2].tolist() == pytest.approx([1, 2], abs=1e-3)


def test_the_point_group_is_the_density_s_own():
    trimer = models.trimer(3, 0.5, 1)
    assert len(find_symmetry(trimer).operations) == 12
    uneven = densities.gaussians(trimer.centres, 0.5, [1.01, 1, 0.99])
    assert len(find_symmetry(uneven).operations) == 2


@pytest.mark.parametrize(
    ("heights", "widths", "charges"),
    [([0, -2, 2], [2, 0.02, 0.02], [2, 1, 1]), ([-50, 0, 50], 0.1, 1), ([0, 10], 0.01, 1), ([0, 1000], 1, 1)],
)
def test_narrow_lumps_are_not_taken_for_a_sphere(heights, widths, charges):
    density = densities.gaussians(np.outer(heights, [0, 0, 1]), widths, charges)
    problem = build_problem(density, Settings())
    assert problem.density is density and problem.symmetry.axis is not None
    with pytest.raises(sce_torch.InputError, match="too far from spherical"):
        spherical_average(densities.gaussians([[0, 3, 4], [0, -3, -4]], 0.001, 1))


def test_a_light_lump_breaks_the_symmetry():
    centres = [[0, 0, 0], [0, 0, 3], [0, 0, -3]]
    assert (
        len(find_symmetry(densities.gaussians(centres, [1, 0.1, 0.2], [2 - 4e-4, 2e-4, 2e-4])).operations)
        == 1
    )
