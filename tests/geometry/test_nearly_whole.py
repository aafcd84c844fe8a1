"""Counts just beside a whole number. Just above 1, V is as small as the share of electrons that repel."""

import numpy as np
import pytest
from gaussian_cases import comotion_cost, gaussian

import sce_torch
from sce_torch import densities
from sce_torch.interactions import Coulomb, SoftCoulomb, Yukawa


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def assert_closes_on(result, exact):
    assert result.status == "tolerance" and result.lower <= result.upper
    assert result.lower - result.lower_error <= exact * (1 + 1e-8)
    assert exact * (1 - 1e-8) <= result.upper + result.upper_error
    assert result.upper - result.lower + result.lower_error + result.upper_error <= 1e-4 * exact


@pytest.mark.parametrize(
    ("dim", "electrons", "w"),
    [
        slow(1, 1.0001, Coulomb()),
        (1, 1.000001, Coulomb()),
        (3, 1.00001, Coulomb()),
        slow(1, 1.05, Coulomb()),
        slow(1, 1.00000001, Coulomb()),
        slow(2, 1.000001, Coulomb()),
        slow(1, 1.00001, Yukawa(1.0)),
        slow(3, 1.001, Yukawa(1.0)),
        slow(1, 1.0001, SoftCoulomb(1.0)),
        slow(1, 1.999999, Coulomb()),
        slow(3, 1.999999, Coulomb()),
        slow(1, 2.000001, Coulomb()),
        slow(1, 2.9999, Coulomb()),
    ],
    ids=repr,
)
def test_the_bounds_close_on_a_gaussian(dim, electrons, w):
    result = sce_torch.solve(gaussian(dim, electrons), interaction=w, max_cycles=8)
    assert_closes_on(result, comotion_cost(dim, electrons, w))


@pytest.mark.parametrize("electrons", [slow(1.001), 1.000001])
def test_pairs_at_the_walls_of_a_box(electrons):
    """They are 1 / N of its length apart."""
    box = densities.line(np.linspace(0, 1, 9), np.full(9, electrons), electrons=electrons)
    result = sce_torch.solve(box, potential={"kind": "grid"}, max_cycles=8)
    assert_closes_on(result, (electrons - 1) * electrons)
