"""PySCF objects that are easy to misread, and basis sets that need a pseudopotential."""

import numpy as np
import pytest
from wavefunction_files import HYDRIDE, HYDROGEN, assert_is, pyscf, run

from sce_torch import InputError
from sce_torch.config.densities import PyscfConfig
from sce_torch.densities import from_pyscf
from sce_torch.densities.orbitals.molecule import build_mol
from sce_torch.errors import DensityWarning

TIGHT = {"conv_tol": 1e-11, "conv_tol_normt": 1e-9}


def test_a_scanner_gives_its_last_geometry():
    first = run(HYDROGEN)
    last = run("H 0 0 0; H 0 0 3")
    scanner = first.CCSD().set(**TIGHT).as_scanner()
    scanner(first.mol)
    scanner.make_rdm1()
    scanner(last.mol)
    stale = scanner.l2.copy()
    assert_is(from_pyscf(scanner), last, last.CISD().run(conv_tol=1e-13).make_rdm1(ao_repr=True), rtol=1e-4)
    assert (scanner.l2 == stale).all()


def test_mp2_without_amplitudes():
    field = run(HYDRIDE).density_fit("weigend").run()
    lean = field.MP2()
    lean.kernel(with_t2=False)
    assert_is(from_pyscf(lean), field, field.MP2().run().make_rdm1(ao_repr=True))


def test_calculations_without_a_density():
    from pyscf.cc.qcisd import QCISD

    with pytest.raises(InputError, match="QCISD"):
        from_pyscf(QCISD(run(HYDROGEN)).run())
    moved = run(HYDROGEN).copy()
    moved.mol = moved.mol.set_geom_(moved.mol.atom_coords() * 1.001, inplace=False)
    with pytest.raises(InputError, match="geometry"):
        from_pyscf(moved)


@pytest.mark.parametrize(("atoms", "basis"), [(HYDROGEN, "sto-3g"), ("He", "6-31g"), (HYDRIDE, "6-31g")])
def test_a_matrix_over_molecular_orbitals(atoms, basis):
    method = run(atoms, basis).CISD().run()
    matrix = method.make_rdm1()
    for source in method, method.mol:
        for spelling in matrix, matrix.round(6), matrix.astype(np.float32), [matrix / 2, matrix / 2]:
            with pytest.raises(InputError, match="molecular orbitals"):
                from_pyscf(source, spelling)
        assert_is(
            from_pyscf(source, method.make_rdm1(ao_repr=True)), method._scf, method.make_rdm1(ao_repr=True)
        )


def test_in_an_orthonormal_basis_the_calculation_tells_which_it_is():
    field = run("H 0 0 0; H 0 0 14", "sto-3g", symmetry=True)
    assert_is(from_pyscf(field, field.make_rdm1()), field)
    with pytest.raises(InputError, match="molecular orbitals"):
        from_pyscf(field, np.diag(field.mo_occ))
    with pytest.warns(DensityWarning, match="molecular orbitals"):
        from_pyscf(field.mol, np.diag(field.mo_occ))


def test_a_relaxed_density_may_have_negative_occupations():
    field = run(HYDRIDE)
    occupations = field.mo_occ + 0.15 * (np.eye(field.mol.nao)[1] - np.eye(field.mol.nao)[-1])
    with pytest.warns(DensityWarning, match="relaxed"):
        density = from_pyscf(field.mol, field.mo_coeff * occupations @ field.mo_coeff.T)
    assert density.electrons_found == pytest.approx(4)
    assert density.occupations()[0] == pytest.approx(-0.15)


@pytest.mark.parametrize(
    ("atom", "basis", "electrons"),
    [
        ("Zn", "aug-cc-pVDZ-PP", 20),
        ("Cd", "cc-pwcvtz_pp", 20),
        ("Hg", "unc-aug-cc-pvdz-pp", 20),
        ("Xe", "def2-mTZVP", 26),
        ("Xe", "def2-svp", 26),
        ("Ar", "ccECP_He_cc-pVDZ", 16),
        ("Ne", "bfd-vdz", 8),
        ("Ne", "qavg-vszps", 8),
        ("Zn", "def2-svp", 30),
        ("Zn", "sto-3g", 30),
        ("Xe", "3-21g", 54),
    ],
)
def test_a_basis_set_brings_its_pseudopotential(atom, basis, electrons):
    if (
        basis.lower().replace("-", "") in ("def2mtzvp", "qavgvszps")
        and "qavgvszps" not in pyscf.gto.basis.ALIAS
    ):
        pytest.skip("not in this PySCF")
    assert build_mol(PyscfConfig(kind="pyscf", geometry=atom, basis=basis)).nelectron == electrons


@pytest.mark.parametrize(("atom", "basis"), [("Au", "cc-pvdz-pp-nr"), ("I", "minao")])
def test_a_valence_basis_set_without_its_pseudopotential_is_refused(atom, basis):
    with pytest.raises(InputError, match="pseudopotential"):
        build_mol(PyscfConfig(kind="pyscf", geometry=atom, basis=basis))
