"""Starting from an earlier result, and samples of a plan."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_brackets, lopsided_line

import sce_torch
from sce_torch import InputError, densities
from sce_torch.solver.earlier import Deformation


def sphere(width, centre=(0, 0, 0)):
    return densities.gaussians([centre] * 2, [0.5, width], 1)


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    return sce_torch.solve(sphere(1.0), symmetry=False, tolerance=3e-3, out=folder), folder


@pytest.mark.parametrize("symmetry", [False, True])
@pytest.mark.filterwarnings("error:The start is not used")
def test_a_start_leaves_the_bounds_sound(earlier, symmetry):
    density = sphere(1.04, (1, 2, 3))
    result = sce_torch.solve(density, symmetry=symmetry, tolerance=3e-3, start=earlier[symmetry])
    assert_brackets(result, sce_torch.comotion_energy(density), 3e-3)


@pytest.mark.parametrize(
    ("density", "cause"),
    [(densities.beryllium(), "2 electrons"), (densities.gaussians([[0, 0, 0]], 6, 2), "differs")],
)
def test_an_unlike_start_is_not_used(earlier, density, cause):
    with pytest.warns(RuntimeWarning, match=f"start is not used.*{cause}"):
        result = sce_torch.solve(density, tolerance=1e-3, start=earlier[0])
    assert result.upper == sce_torch.solve(density, tolerance=1e-3).upper


def test_a_start_that_is_no_run_is_refused(tmp_path):
    for start in "hartre", tmp_path, 3:
        with pytest.raises(InputError, match="start"):
            sce_torch.solve(sphere(1.0), start=start)


def test_a_deformation_carries_each_centre_to_its_own():
    rng = np.random.default_rng(0)
    before = rng.normal(size=(4, 3))
    turn = Rotation.random(rng=rng).as_matrix()
    after = before @ turn + 0.01 * rng.normal(size=(4, 3))
    assert Deformation(before, after, turn)(before) == pytest.approx(after)


def test_every_slot_of_a_sphere_s_sample_has_the_density(beryllium):
    x = beryllium.sample(40_000, 1).numpy()
    radii = np.linalg.norm(x, axis=-1)
    for share in 0.2, 0.5, 0.9:
        assert (radii < beryllium.density.quantile(np.array(share))).mean(0) == pytest.approx(share, abs=0.02)
    assert np.square(x / radii[..., None]).mean(0) == pytest.approx(1 / 3, abs=0.02)
    assert (x / radii[..., None]).mean(0) == pytest.approx(0, abs=0.02)
    i, j = np.triu_indices(4, 1)
    cost = (1 / np.linalg.norm(x[:, i] - x[:, j], axis=-1)).sum(1).mean()
    assert cost == pytest.approx(beryllium.upper, rel=1e-2)
    assert (beryllium.sample(5, 1) == beryllium.sample(5, 1)).all()
    assert (beryllium.sample(5, 1) != beryllium.sample(5, 2)).any()
    for count, seed in (-1, 0), (2.5, 0), (1, -1), (10**12, 0):
        with pytest.raises(InputError):
            beryllium.sample(count, seed)


def test_a_sample_lies_where_the_density_does(earlier):
    line = sce_torch.solve(lopsided_line(2, shift=5.0), potential="grid", tolerance=1e-2)
    assert line.sample(40_000).numpy().mean(0) == pytest.approx(8, abs=0.1)
    squares = np.square(earlier[0].sample(40_000).numpy()).mean(0)
    assert squares == pytest.approx((0.25 + 1) / 2, abs=0.05)
