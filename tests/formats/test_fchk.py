import numpy as np
import pytest
from wavefunction_files import (
    HYDRIDE,
    RADICAL,
    assert_is,
    entry,
    fchk_head,
    fchk_matrix,
    fchk_set,
    natural_orbitals,
    run,
)

from sce_torch import InputError
from sce_torch.densities import read
from sce_torch.errors import DensityWarning

pytestmark = pytest.mark.filterwarnings("error::sce_torch.errors.DensityWarning")


@pytest.fixture
def load(tmp_path):
    def load(*parts):
        (tmp_path / "f").write_text("".join(parts))
        return read(tmp_path / "f")

    return load


@pytest.fixture(scope="module")
def lih():
    """The mean field, its entries, and a correlated density matrix."""
    field = run(HYDRIDE)
    entries = fchk_set(field.mo_coeff, field.mo_energy) + fchk_matrix("SCF", field.make_rdm1())
    return field, entries, field.CISD().run().make_rdm1(ao_repr=True)


@pytest.mark.parametrize("method", ["MP2", "CC", "QCI/CC", "OMP2.5", "CASSCF", "Some New"])
def test_a_correlated_density_under_any_name(load, lih, method):
    field, entries, matrix = lih
    assert_is(load(fchk_head(field.mol), entries, fchk_matrix(method, matrix)), field, matrix)


def test_the_best_density_is_chosen(load, lih):
    field, entries, matrix = lih
    head = fchk_head(field.mol, "SP  RB3LYP TD-FC  6-31G")
    other = (matrix + field.make_rdm1()) / 2
    assert_is(load(head, entries, fchk_matrix("CC", matrix), fchk_matrix("MP2", other)), field, matrix)
    assert_is(load(head, entries, fchk_matrix("CI Rho(1)", other)), field)
    with pytest.warns(DensityWarning, match="excited"):
        assert_is(
            load(head, entries, fchk_matrix("CI", matrix), fchk_matrix("CI Rho(1)", other)), field, matrix
        )
    with pytest.warns(DensityWarning, match="no correlated density"):
        assert_is(load(fchk_head(field.mol, "SP RCCSD-FC 6-31G"), entries), field)
    with pytest.raises(InputError, match="truncated"):
        load(head, entries, fchk_matrix("CC", matrix)[:-100])


def test_natural_orbitals_and_stored_densities(load, lih):
    field, _, matrix = lih
    head = fchk_head(field.mol)
    orbitals, occupations = natural_orbitals(field, matrix)
    stale = fchk_matrix("SCF", field.make_rdm1())
    canonical = fchk_set(field.mo_coeff, field.mo_energy)
    assert_is(load(head, fchk_set(orbitals, occupations), stale), field, matrix)
    assert_is(load(head, fchk_set(orbitals, 0 * occupations), fchk_matrix("SCF", matrix)), field, matrix)
    assert_is(load(head, canonical, fchk_matrix("SCF", matrix / 2)), field)


def test_orbitals_keep_their_geometry(load, lih):
    field, entries, _ = lih
    own, other = (entry("Current cartesian coordinates", k * field.mol.atom_coords()) for k in (1, 1.001))
    earlier = fchk_set(field.mo_coeff[:, ::-1], field.mo_energy)
    assert_is(load(fchk_head(field.mol), entries, other), field)
    assert_is(load(fchk_head(field.mol, stretch=1.1), earlier, own, entries, other), field)
    assert_is(load(fchk_head(field.mol, stretch=1.1), entries, own), field)


def test_unrestricted_complex_and_generalised_orbitals(load):
    field = run(RADICAL, method="UHF", spin=1)
    head = fchk_head(field.mol)
    size = field.mol.nao
    assert_is(load(head, *map(fchk_set, field.mo_coeff, field.mo_energy, ("Alpha", "Beta"))), field)
    phased = [np.kron(orbitals, [[0.8], [0.6]]) for orbitals in field.mo_coeff]
    assert_is(load(head, *map(fchk_set, phased, field.mo_energy, ("Alpha", "Beta"))), field)
    spins = [[0.5], [0.5], [0.5], [-0.5]], [[0.5], [0.5], [-0.5], [0.5]]
    spinors = np.hstack([np.kron(orbitals, spin) for orbitals, spin in zip(field.mo_coeff, spins)])
    order = np.argsort(-field.mo_occ.ravel(), kind="stable")
    assert_is(load(head, fchk_set(spinors[:, order], np.arange(2.0 * size) - 20)), field)


def test_translation_vectors(load, lih):
    field, entries, _ = lih
    assert_is(load(fchk_head(field.mol), entry("Translation vectors", 40 * np.eye(3)), entries), field)
    with pytest.raises(InputError, match="periodic"):
        load(fchk_head(field.mol), entry("Translation vectors", [6.0, 0, 0]), entries)
