"""Weighted points with a kernel, against the plain sums."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import sce_torch
from sce_torch import InputError, densities


def cloud(count, dim, electrons=2):
    rng = np.random.default_rng(count)
    positions = rng.normal(size=(count, dim)) * [1.5, 0.7, 1][:dim] + 2
    return positions, electrons * rng.dirichlet(np.full(count, 3))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [300, pytest.param(100_000, marks=pytest.mark.slow)])
def test_the_values_are_the_sum(count, dim):
    positions, weights = cloud(count, dim, 3)
    density = densities.points(positions, 0.3, weights, electrons=3)
    points = positions[:50] + 0.2
    bells = np.exp(-cdist(points, positions, "sqeuclidean") / 0.18) / (0.18 * np.pi) ** (dim / 2)
    assert density(points) == pytest.approx(3 * bells @ weights / weights.sum(), rel=1e-5)
    assert density.centroid == pytest.approx(weights @ positions / weights.sum())


@pytest.mark.parametrize("dim", [2, 3])
def test_the_hartree_energy_is_that_of_the_gaussians(dim):
    positions, weights = cloud(300, dim)
    exact = densities.gaussians(positions, 0.3, weights, electrons=2).hartree_energy()
    assert densities.points(positions, 0.3, weights, electrons=2).hartree_energy() == pytest.approx(
        exact, rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_a_cloud_is_solved_as_its_gaussians_are_and_is_stored(tmp_path, dim):
    positions, weights = cloud(40, dim)
    many = densities.gaussians(np.tile(positions, (30, 1)), 0.6, np.tile(weights / 30, 30), electrons=2)
    first = sce_torch.solve(many, tolerance=1e-2, out=tmp_path)
    second = sce_torch.solve(densities.gaussians(positions, 0.6, weights, electrons=2), tolerance=1e-2)
    errors = sum(result.lower_error + result.upper_error for result in (first, second))
    assert max(first.lower, second.lower) <= min(first.upper, second.upper) + errors
    assert sce_torch.load(tmp_path).density(positions) == pytest.approx(many(positions))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.zeros((100_001, 2)), 1.0, 1.0), "shape"),
        ((np.zeros((4, 1)), 1.0, 1.0), "shape"),
        ((np.eye(3), 0.0, 1.0), "width"),
        ((np.eye(3), [1, 2, 3], 1.0), "width"),
        ((np.eye(3), 1.0), "electrons"),
        ((np.eye(3), 1.0, [1, 1]), "3 points but 2 weights"),
        ((np.eye(3), 1.0, [2, 1, -1]), "positive"),
        ((np.eye(3), 1.0, 0.5), "sum of the weights"),
    ],
)
def test_bad_points_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        densities.points(*arguments)
