"""`e_bracket` holds the least Kohn-Sham SCE energy, however bad the start and the potential are."""

from functools import partial

import numpy as np
import pytest
from pyscf import gto
from scipy.optimize import minimize_scalar

import sce_torch
from sce_torch import densities, dft
from sce_torch.scf.molecule import dual_bound, terms
from sce_torch.scf.solutions import bounds

UNTRAINED = {"potential": "gaussian", "max_cycles": 0}

pytestmark = pytest.mark.filterwarnings("ignore:KSSCE did not converge")


def molecule(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


def one_iteration(mol, start, **settings):
    field = dft.KSSCE(mol, **settings).set(max_cycle=1)
    field.kernel(start)
    return field


@pytest.fixture(scope="module")
def helium():
    """The least energy by a search over the one orbital, with the exact co-motion energy and no dual."""
    mol = molecule("He")

    def energy(share):
        orbital = np.array([share, 1 - share])
        matrix = 2 * np.outer(orbital, orbital) / (orbital @ mol.intor("int1e_ovlp") @ orbital)
        core = np.vdot(mol.intor("int1e_kin") + mol.intor("int1e_nuc"), matrix)
        return core + sce_torch.comotion_energy(densities.from_pyscf(mol, matrix))

    return mol, minimize_scalar(energy, bounds=(0.4, 0.8), options={"xatol": 1e-4}).fun


@pytest.mark.parametrize(
    "orbital",
    [
        (0.6, 1),
        (1, 0.2),
        *(pytest.param(o, marks=pytest.mark.slow) for o in [(0.8, 1), (1, 1), (1, 0.7), (0, 1), (1, -1)]),
    ],
)
def test_one_iteration_with_an_untrained_potential(helium, orbital):
    mol, least = helium
    lower, upper = one_iteration(mol, np.outer(orbital, orbital), **UNTRAINED).e_bracket
    assert least == pytest.approx(-3.34983, abs=1e-5)
    assert lower <= least <= upper + 1e-7


@pytest.mark.slow
def test_the_bound_rests_neither_on_the_users_grid_nor_on_the_time(helium, monkeypatch):
    mol, least = helium
    field = dft.KSSCE(mol, **UNTRAINED).set(max_cycle=1)
    field.grids.atom_grid = 5, 6
    field.kernel(np.outer([0.6, 1], [0.6, 1]))
    assert field.e_bracket[0] <= least
    monkeypatch.setattr(dual_bound, "FeasiblePotential", partial(dual_bound.FeasiblePotential, batch=20))
    hurried = one_iteration(mol, np.outer([0.6, 1], [0.6, 1]), max_seconds=0.01, **UNTRAINED)
    assert hurried.e_bracket[0] <= least


@pytest.mark.slow
def test_a_converged_bracket_is_narrow_and_takes_any_best_value(helium, monkeypatch):
    mol, least = helium
    monkeypatch.setattr(terms, "best_value", lambda solution: bounds(solution)[1])
    field = dft.KSSCE(mol).run()
    assert field.e_bracket[0] <= least <= field.e_bracket[1] + 1e-7 < field.e_bracket[0] + 1e-4
    assert field.e_bracket[1] == pytest.approx(field.e_tot, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atom", "options"),
    [
        ("Li", {"spin": 1}),
        ("B", {"spin": 1}),
        ("H 0 0 0; H 0 0 4", {}),
        ("He 0 0 0; H 0.3 0.5 1.3", {"charge": 1}),
    ],
)
def test_no_lower_end_lies_above_any_upper_end(atom, options):
    mol = molecule(atom, **options)
    rng = np.random.default_rng(0)
    good = dft.KSSCE(mol, tolerance=1e-3).run()
    assert good.converged
    for size in 0.03, 0.2:
        orbitals = good.mo_coeff + size * rng.normal(size=good.mo_coeff.shape)
        poor = one_iteration(mol, (orbitals * good.mo_occ) @ orbitals.T, **UNTRAINED)
        assert poor.e_bracket[0] <= good.e_bracket[1] and good.e_bracket[0] <= poor.e_bracket[1]
