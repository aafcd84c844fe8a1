"""Seeded properties of the bounds on random densities."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import assert_brackets

import sce_torch
from benchmarks.exact import line_case, random_sphere, sphere_case
from sce_torch import densities

generators = st.integers(0, 2**32).map(np.random.default_rng)
few = settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@few
@given(generators)
def test_two_electrons_are_bracketed(rng):
    case = sphere_case(rng)
    assert_brackets(sce_torch.solve(case.density), case.exact, 1e-4)


@few
@given(generators)
def test_a_line_and_its_mirror_image_are_bracketed(rng):
    case = line_case(rng, 4)
    for density in case.density, densities.line(-case.density.x, case.density.rho):
        assert_brackets(sce_torch.solve(density, **case.settings | {"tolerance": 1e-3}), case.exact, 1e-3)


@few
@given(generators, st.integers(3, 5), st.floats(0.01, 100))
def test_bounds_are_ordered_and_scale_even_without_training(rng, electrons, size):
    table = random_sphere(rng, electrons)[0]
    scaled = densities.radial(size * table.x, table.rho / size**3)
    first, second = (sce_torch.solve(density, max_cycles=0) for density in (table, scaled))
    assert first.lower_paper <= first.lower <= min(first.upper, size * second.upper)
    assert size * second.lower <= first.upper
    assert size * second.lower == pytest.approx(first.lower, rel=1e-3)
