"""Every repulsion, over all the decades of its parameters: the bounds are bounds, and U is right."""

import numpy as np
import pytest
import torch
from gaussian_cases import comotion_cost, concentric_hartree, gaussian
from support import SEED

import sce_torch
from sce_torch import densities
from sce_torch.geometry import problem_for
from sce_torch.hartree import hartree_energy
from sce_torch.interactions import Coulomb, Custom, Exponential, Power, SoftCoulomb, Wire, Yukawa
from sce_torch.interactions.numerics import compiled_pair, outlasts_coulomb, pair_energy, traits
from sce_torch.kernels.fields import look_up
from sce_torch.kernels.forms import LARGEST

# Each maps a share from 0 to 1 onto the whole range that a config accepts, evenly in the logarithm.
FAMILIES = {
    "yukawa": lambda t: Yukawa(10 ** (24 * t - 12)),
    "exponential": lambda t: Exponential(1.0, 10 ** (24 * t - 12)),
    "amplitude": lambda t: Exponential(10 ** (400 * t - 200), 1.0),
    "soft_coulomb": lambda t: SoftCoulomb(10 ** (24 * t - 12)),
    "wire": lambda t: Wire(10 ** (24 * t - 12)),
    "power": lambda t: Power(0.1 * 120**t),
    "custom": lambda t: Custom(Yukawa(10 ** (10 * t - 4))),
}
SMALL = {"max_cycles": 0, "nodes": 64, "potential": {"kind": "grid", "knots": 24}}


def swept(family, count):
    """One repulsion from each of `count` equal parts of the family's range."""
    rng = np.random.default_rng([SEED, count, *family.encode()])
    return [FAMILIES[family](float(t)) for t in (np.arange(count) + rng.random(count)) / count], rng


def assert_bounds_hold(dim, electrons, w, width, **settings):
    result = sce_torch.solve(gaussian(dim, electrons, width), interaction=w, **settings)
    cost = comotion_cost(dim, electrons, w, width)
    case = dim, electrons, w, width, result, cost
    slip = 1e-6 * cost + 1e-290  # the table's own error, which a steep w magnifies; and underflow
    assert 0 <= result.lower <= cost + result.lower_error + slip, case
    assert result.upper <= cost + result.upper_error + slip, case
    assert not traits(w).convex or cost <= result.upper + result.upper_error + slip, case
    return result


def assert_sweep_holds(family, count, dims, **settings):
    repulsions, rng = swept(family, count)
    for w in repulsions:
        dim = 1 if family == "wire" else int(rng.choice(dims))
        electrons = float(rng.choice([2, 3, 2.5] if dim == 1 else [2, 1.5]))
        assert_bounds_hold(dim, electrons, w, 10 ** rng.uniform(-1, 1), **settings)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_compiled_repulsion_is_the_true_one_in_every_decade(family):
    d = np.geomspace(1e-6, 9e11, 150)
    for w in swept(family, 4 if family == "custom" else 24)[0]:
        framed = problem_for(gaussian(1, 3), w).interaction
        true = pair_energy(framed, d)
        found = np.array([look_up(compiled_pair(framed), distance)[0] for distance in d])
        assert found.min() > -1e-300, w  # a dip would be a well
        # A steep w is judged by its value a little further in.
        allowed = 1e-3 * pair_energy(framed, d / 2) + 1e-200
        assert (np.abs(found - true) <= allowed)[true < LARGEST / 1e3].all(), w


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bounds_hold_across_the_decades(family):
    assert_sweep_holds(family, 2, [1], **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_trained_bounds_hold_in_every_decade(family):
    assert_sweep_holds(family, 24, [1, 1, 2, 3], max_cycles=1, nodes=128, optimizer={"steps": 2})


@pytest.mark.parametrize("w", [Yukawa(5e3), Yukawa(1e5), Exponential(1.0, 3e4)], ids=repr)
def test_a_long_screening_closes_as_a_short_one_does(w):
    assert assert_bounds_hold(1, 3, w, 1.0, **SMALL).gap < 1e-2


def test_no_table_of_v_is_searched_where_its_taper_grows():
    assert all(outlasts_coulomb(w, 200) for w in (Exponential(1.0, 1e3), Power(0.9)))
    assert not any(outlasts_coulomb(w, 200) for w in (Coulomb(), Power(1), Yukawa(1e5), SoftCoulomb(5.0)))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("family", ["yukawa", "exponential", "soft_coulomb"])
def test_u_of_unlike_gaussians_in_every_decade(dim, family):
    repulsions, rng = swept(family, 24)
    for w in repulsions:
        widths = 10 ** rng.uniform(-3, 2, 2)
        found = hartree_energy(densities.gaussians(np.zeros((2, dim)), widths, [1, 2]), w)
        assert found == pytest.approx(concentric_hartree(dim, w, widths, [1, 2]), rel=1e-8, abs=0)


@pytest.mark.parametrize("dim", [2, 3])
def test_u_of_a_narrow_gaussian_anywhere_on_a_broad_one(dim):
    rng = np.random.default_rng(SEED)
    for reach in 0.01, 1, 5, 30, 1e4:
        density = densities.gaussians(reach * rng.normal(size=(3, dim)), [2, 0.02, 1e-4], 1)
        for w in Power(1), Custom(torch.reciprocal):
            assert hartree_energy(density, w) == pytest.approx(density.hartree_energy(), rel=1e-8)


@pytest.mark.parametrize(
    ("dim", "widths", "w"),
    [
        (2, [2, 2e-4], Power(1)),
        pytest.param(2, [2, 2e-4], Yukawa(1e-4), marks=pytest.mark.slow),
        (3, [2, 2e-4], Yukawa(1e-4)),
        pytest.param(3, [2, 2e-4], Exponential(1.0, 1e-2), marks=pytest.mark.slow),
        pytest.param(3, [1, 2], Exponential(1.0, 1e-3), marks=pytest.mark.slow),
    ],
)
def test_u_of_a_table_with_a_narrow_peak_or_a_short_range(dim, widths, w):
    r = np.append(0, np.geomspace(1e-3 * min(widths), 9 * max(widths), 4000))
    rho = densities.gaussians(np.zeros((2, dim)), widths, [1, 2])(np.outer(r, np.eye(dim)[0]))
    found = hartree_energy((densities.circular if dim == 2 else densities.radial)(r, rho), w)
    assert found == pytest.approx(concentric_hartree(dim, w, widths, [1, 2]), rel=1e-6, abs=0)
