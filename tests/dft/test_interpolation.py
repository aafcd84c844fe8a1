"""W'_inf, and the correlation energies that use it."""

import math
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from pyscf import dft as pyscf_dft
from pyscf import gto, mp, scf
from scipy.special import ndtri

import sce_torch
from sce_torch import InputError, densities, dft

EX = -17.8916221575
E2 = -0.3826886727
W = -29.2328449451
SLOPE = 28.4040170721


def published(*values):
    """In 28 digits, since these forms cancel."""
    ex, e2, w, slope = map(Decimal, values)
    z = ex - w
    k = -2 * e2 / z
    x = -4 * e2
    big_x = x * slope**2 / z**2
    y = x**2 * slope**2 / z**4
    big_z = x * slope**2 / z**3 - 1
    root = (1 + y).sqrt()
    energies = (
        z * ((1 + 2 * k).sqrt() - 1 - k) / k,
        -z + 2 * big_x / y * (root - 1 - big_z * ((root + big_z) / (1 + big_z)).ln()),
        -z + 2 * big_x / (root + 2 * big_z + 1),
    )
    return tuple(map(float, energies))


def ours(ex, e2, w, slope):
    return dft.spl(ex, e2, w), dft.isi(ex, e2, w, slope), dft.revisi(ex, e2, w, slope)


def hartree_fock(atom, basis, method=scf.RHF, **options):
    return method(gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)).run(conv_tol=1e-12)


@pytest.fixture(scope="module")
def helium():
    field = hartree_fock("He", "aug-cc-pvqz")
    return field, dft.interpolate(field)


def test_the_isi_reference_value():
    assert dft.isi(EX, E2, W, SLOPE) == pytest.approx(-0.3599516958, abs=1e-9)


@pytest.mark.parametrize("e2", [-0.01, -0.05, E2, -30.0, -1e4])
@pytest.mark.parametrize("slope", [3.0, SLOPE, 3000.0])
def test_the_rearranged_formulas_equal_the_published_ones(e2, slope):
    assert ours(EX, e2, W, slope) == pytest.approx(published(EX, e2, W, slope), rel=1e-11)


def test_the_formulas_keep_their_limits():
    assert ours(EX, -1e-12, W, SLOPE) == pytest.approx([-1e-12] * 3, rel=1e-9, abs=0)
    assert ours(EX, -math.inf, W, SLOPE) == pytest.approx(ours(EX, -1e18, W, SLOPE), rel=1e-7)
    assert ours(EX, -math.inf, W, 0.0) == pytest.approx([W - EX] * 3)
    assert ours(EX, 0.0, W, SLOPE) == ours(EX, E2, EX, 0.0) == (0, 0, 0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((EX, 0.1, W, SLOPE), "second-order"),
        ((EX, math.nan, W, SLOPE), "second-order"),
        ((W, E2, EX, SLOPE), "above the exchange"),
        ((EX, E2, W, -1.0), "W'_inf"),
        ((EX, E2, None, SLOPE), "w_inf must be"),
    ],
)
def test_impossible_ingredients_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        dft.isi(*arguments)


@pytest.mark.parametrize("symmetry", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_zero_point_term_of_the_gaussian(symmetry):
    result = sce_torch.solve(densities.gaussians([[0, 0, 0]], [0.5**0.5], [2]), symmetry=symmetry)
    assert dft.w_inf_prime(result) == pytest.approx(0.403058, rel=0.01)


def test_zero_point_term_of_helium(helium):
    assert helium[1].w_inf_prime == pytest.approx(0.621, rel=0.01)


@pytest.mark.slow
def test_zero_point_term_of_beryllium():
    result = sce_torch.solve(densities.from_pyscf(hartree_fock("Be", "aug-cc-pvqz")))
    assert dft.w_inf_prime(result) == pytest.approx(2.59, rel=0.01)


def test_zero_point_term_on_a_line():
    """For two electrons, omega^2 = w''(d) (f' + 1 / f'), with f the co-motion function."""
    x = np.linspace(-8, 8, 801)
    result = sce_torch.solve(densities.line(x, 2 * np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)))
    u = (np.arange(200_000) + 0.5) / 400_000
    left = ndtri(u)
    right = ndtri(u + 0.5)
    omega = np.sqrt(4 * np.cosh((right**2 - left**2) / 2) / (right - left) ** 3)
    assert dft.w_inf_prime(result) == pytest.approx(omega.mean() / 4, rel=0.02)


def test_the_ingredients_are_those_of_hartree_fock_and_mp2(helium):
    field, found = helium
    assert found.uncorrelated == pytest.approx(field.e_tot, abs=1e-10)
    assert found.second_order == pytest.approx(mp.MP2(field).run().e_corr, abs=1e-9)
    assert found.exchange == pytest.approx(-2.0513154 / 2, abs=1e-6)
    assert found.w_inf == pytest.approx(0.5517251 - 2.0513154, abs=3e-5)
    expected = published(found.exchange, found.second_order, found.w_inf, found.w_inf_prime)
    assert (found.spl, found.isi, found.revisi) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("atom", "method", "spin"), [("Li", scf.UHF, 1), pytest.param("Be", scf.RHF, 0, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:.*bracket")
def test_pairs_of_like_spin_count_as_in_mp2(atom, method, spin):
    field = hartree_fock(atom, "cc-pvdz", method, spin=spin)
    found = dft.interpolate(field, potential="gaussian", max_cycles=0)  # neither term depends on the solve
    assert found.second_order == pytest.approx(mp.MP2(field).run().e_corr, abs=1e-9)
    assert found.uncorrelated == pytest.approx(field.e_tot, abs=1e-9)


def test_kohn_sham_orbitals_keep_their_own_levels():
    field = hartree_fock("He", "cc-pvdz", lambda mol: pyscf_dft.RKS(mol, xc="pbe"))
    found = dft.interpolate(field)
    reference = hartree_fock("He", "cc-pvdz")
    assert found.uncorrelated == pytest.approx(reference.energy_tot(field.make_rdm1()), abs=1e-10)
    assert found.second_order < 1.1 * mp.MP2(reference).run().e_corr  # the gap is smaller


def test_one_electron_has_no_correlation():
    found = dft.interpolate(hartree_fock("H", "cc-pvdz", scf.UHF, spin=1))
    assert (found.spl, found.isi, found.revisi, found.w_inf_prime) == (0, 0, 0, 0)


def test_a_result_is_reused_only_for_its_own_density(helium):
    field, found = helium
    assert dft.interpolate(field, found.sce).isi == pytest.approx(found.isi, abs=1e-12)
    with pytest.raises(InputError, match="another density"):
        dft.interpolate(hartree_fock("He", "sto-3g"), found.sce)


@pytest.mark.filterwarnings("ignore:The bracket is wide")
def test_a_missed_tolerance_names_its_consequence_and_a_remedy():
    field = hartree_fock("He", "sto-3g")
    with pytest.warns(RuntimeWarning, match="may be off .* Call interpolate with a larger max_seconds"):
        rough = dft.interpolate(field, potential="gaussian", max_cycles=0)
    with pytest.warns(RuntimeWarning, match="Pass interpolate a result that was solved with a larger"):
        dft.interpolate(field, rough.sce)


def test_unfit_mean_fields_are_refused(helium):
    mol = helium[0].mol
    for field, cause in [
        (mol, "takes an RHF"),
        (scf.RHF(mol), "not been run"),
        (hartree_fock("Li", "6-31g", spin=1), "use UHF"),
    ]:
        with pytest.raises(InputError, match=cause):
            dft.interpolate(field)
    with pytest.raises(InputError, match="takes a result"):
        dft.w_inf_prime(helium[0])


def test_the_package_loads_without_pyscf():
    code = """
import sys
sys.modules["pyscf"] = None
from sce_torch.dft import *
KSSCE(None)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "InputError: KSSCE needs the package pyscf" in run.stderr
