"""Self-consistent Kohn-Sham SCE, as a PySCF mean field."""

import numpy as np
import pytest
from pyscf import ci, gto, scf
from pyscf import dft as pyscf_dft

from sce_torch import InputError, dft


def molecule(atom, basis="cc-pvdz", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


@pytest.fixture(scope="module")
def helium():
    return dft.KSSCE(molecule("He", "aug-cc-pv5z")).run()


def test_helium_lies_just_above_the_radial_grid_limit(helium):
    assert helium.converged
    assert -1e-4 * helium.vee_sce < helium.e_tot + 3.35748 < 2e-3
    assert helium.mo_energy[0] == pytest.approx(-1.10848, abs=3e-3)
    assert helium.vee_sce == pytest.approx(0.60620, abs=1e-3)


def test_the_energy_is_the_sum_of_its_terms_and_lies_in_its_bracket(helium):
    one_electron = np.vdot(helium.get_hcore(), helium.make_rdm1())
    assert helium.e_tot == pytest.approx(one_electron + (helium.sce.lower + helium.sce.upper) / 2, abs=1e-10)
    assert helium.energy_tot() == pytest.approx(helium.e_tot, abs=1e-10)
    assert helium.e_bracket[0] <= helium.e_tot <= helium.e_bracket[1] < helium.e_bracket[0] + 1e-4


@pytest.mark.slow
def test_the_hydride_ion_is_bound():
    field = dft.KSSCE(molecule("H", "aug-cc-pvqz", charge=-1)).run()
    assert field.converged
    assert field.e_tot == pytest.approx(-0.69728, abs=2e-3)
    assert field.mo_energy[0] == pytest.approx(-0.09830, abs=3e-3)


@pytest.mark.parametrize(
    ("atom", "spin", "gga"),
    [
        ("He", 0, "pbe"),
        ("Li", 1, "blyp"),
        ("H 0 0 0; H 0.4 0.7 1.1", 0, "pbe"),
        pytest.param("O 0 0 0; H 0 1.43 1.11; H 0 -1.43 1.11", 0, "pbe", marks=pytest.mark.slow),
    ],
)
def test_alpha_one_is_the_gga(atom, spin, gga):
    mol = molecule(atom, spin=spin)
    assert dft.KSSCE(mol, 1, gga).kernel() == pytest.approx(pyscf_dft.RKS(mol, xc=gga).kernel(), abs=1e-5)


def test_one_electron_is_exact():
    mol = molecule("H", spin=1)
    assert dft.KSSCE(mol).kernel() == pytest.approx(scf.RHF(mol).kernel(), abs=1e-9)


@pytest.mark.slow
def test_the_slope_in_alpha_matches_a_difference():
    low, high = (dft.KSSCE(molecule("He"), alpha).run() for alpha in (0.4, 0.5))
    assert (high.e_tot - low.e_tot) / 0.1 == pytest.approx((low.alpha_slope + high.alpha_slope) / 2, rel=1e-3)


@pytest.mark.slow
def test_a_loop_cut_short_says_so_and_goes_on(helium):
    field = dft.KSSCE(helium.mol).set(max_cycle=1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        field.kernel()
    assert not field.converged
    assert field.e_bracket[0] < helium.e_tot < field.e_tot - 1e-3
    assert field.set(max_cycle=20).kernel() == pytest.approx(helium.e_tot, abs=2e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"alpha": 1.5}, "alpha"),
        ({"alpha": "0.5"}, "alpha"),
        ({"gga": "nonsense"}, "gga"),
        ({"gga": "pbe-d3"}, "gga"),
        ({"tolerence": 1e-3}, "tolerance"),
        ({"interaction": "wire"}, "Coulomb"),
    ],
)
def test_bad_settings_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        dft.KSSCE(molecule("He"), **options)


def test_only_a_molecule_is_taken():
    with pytest.raises(InputError, match="takes a molecule"):
        dft.KSSCE(scf.RHF(molecule("He")))


@pytest.mark.slow
@pytest.mark.parametrize("distance", [1.4, 4.0, 12.0])
def test_h2_lies_below_full_ci_and_dissociates(distance):
    mol = molecule(f"H 0 0 0; H 0 0 {distance}", "cc-pvtz")
    field = dft.KSSCE(mol).run()
    assert field.converged
    assert field.e_bracket[1] < ci.CISD(scf.RHF(mol).run()).run(max_cycle=400).e_tot
    if distance == 12:
        assert field.e_tot == pytest.approx(2 * scf.RHF(molecule("H", "cc-pvtz", spin=1)).kernel(), abs=6e-3)
