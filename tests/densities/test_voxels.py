import numpy as np
import pytest
from scipy.special import erf

from sce_torch.densities.voxels import Voxels

AXES = np.array([[0.4, 0, 0], [0.1, 0.4, 0], [0, -0.1, 0.4]])


def voxels(profile):
    origin = -16 * AXES.sum(0)
    r = np.linalg.norm(origin + np.moveaxis(np.indices((33, 33, 33)), 0, -1) @ AXES, axis=-1)
    density = Voxels(origin, AXES, profile(r), (), np.zeros((0, 3)))
    density.electrons = 2
    return Voxels.from_state(density.state())


def test_a_gaussian_has_its_hartree_terms():
    density = voxels(lambda r: np.exp(-(r**2) / 2))
    r = np.geomspace(0.01, 100, 40)
    potential = density.hartree_potential(r[:, None] * np.array([0.6, 0.0, 0.8]))
    np.testing.assert_allclose(potential, 2 * erf(r / np.sqrt(2)) / r, rtol=1e-5)
    assert density.hartree_energy() == pytest.approx(2 / np.sqrt(np.pi), rel=1e-5)


def test_a_hollow_shell_is_one_function():
    density = voxels(lambda r: np.maximum(1 - (r - 4) ** 2, 0))
    centre, outside = density(np.array([[0.0, 0, 0], [50, 0, 0]]))
    assert 0 <= centre < 1e-8 and outside == 0  # the centre is within six cells of the shell
    for level in 0, 1:
        points, weights = density.quadrature(level)
        assert weights.min() > 0
        assert weights @ (points**2).sum(1) == pytest.approx(density.second_moment, rel=1e-5)
    points, weights = density.sample(2**17, np.random.default_rng(0))
    assert weights @ (points**2).sum(1) == pytest.approx(density.second_moment, rel=1e-3)
