import bz2
import gzip
import lzma

import numpy as np
import pytest
from wavefunction_files import (
    AMMONIA,
    HYDRIDE,
    HYDROGEN,
    RADICAL,
    assert_is,
    molden,
    molden_head,
    molden_set,
    natural_orbitals,
    run,
)

from sce_torch import InputError
from sce_torch.densities import read
from sce_torch.errors import DensityWarning

pytestmark = pytest.mark.filterwarnings("error::sce_torch.errors.DensityWarning")


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "f").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read(tmp_path / "f", **options)

    return load


@pytest.mark.parametrize(
    ("atoms", "charge"),
    [(AMMONIA, 0), (HYDRIDE, 0), (HYDROGEN, 0), ("Li", 1), ("H", -1), ("F", -1), ("Mg", 2)],
)
def test_the_alpha_half_of_a_closed_shell_is_doubled(load, atoms, charge):
    field = run(atoms, charge=charge)
    with pytest.warns(DensityWarning) as caught:
        assert_is(load(molden(field, 0.5)), field)
    assert "alpha spin" in str(caught[0].message)


@pytest.mark.parametrize(
    ("atoms", "charge", "spin"), [("H", 0, 1), (HYDROGEN, 1, 1), ("He", 0, 2), ("Li", 1, 2)]
)
def test_a_system_of_one_spin_stays_as_it_is(load, atoms, charge, spin):
    field = run(atoms, method="UHF", charge=charge, spin=spin)
    text = molden_set(field.mol, field.mo_coeff[0], field.mo_occ[0], field.mo_energy[0])
    for copies in 1, 2:
        assert_is(load(molden_head(field.mol) + copies * text), field)


def test_without_energies_one_electron_is_in_doubt_until_the_user_says(load):
    field = run(HYDROGEN)
    text = molden_head(field.mol) + molden_set(field.mol, field.mo_coeff, field.mo_occ / 2)
    with pytest.warns(DensityWarning, match="electrons=2"):
        assert load(text).electrons == 1
    with pytest.warns(DensityWarning, match="closed shell"):
        assert_is(load(text, electrons=2), field)
    assert load(text, electrons=1).electrons == 1


def test_what_is_no_total_density_is_refused(load):
    closed = run(AMMONIA, "sto-3g")
    radical = run(RADICAL, method="UHF", spin=1)
    mol = closed.mol
    excess = natural_orbitals(radical, np.subtract(*radical.make_rdm1()))
    alpha = radical.mo_coeff[0], radical.mo_occ[0], radical.mo_energy[0]
    for text, cause in [
        (molden(closed, 0.5, spin="Beta"), "beta"),
        (molden(run(HYDROGEN), 0.5, spin="Beta"), "beta"),
        (molden_head(mol) + molden_set(mol, closed.mo_coeff, np.ones(mol.nao)), "every orbital"),
        (molden_head(mol) + molden_set(mol, closed.mo_coeff, np.full(mol.nao, 2)), "every orbital"),
        (molden_head(radical.mol) + molden_set(radical.mol, *excess), "spin"),
        (molden_head(radical.mol) + molden_set(radical.mol, *alpha), "open shell"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(text)


@pytest.mark.parametrize("energies", [True, False])
@pytest.mark.parametrize(("atom", "spin"), [("N", 3), ("P", 3), ("C", 2), ("O", 2)])
def test_the_alpha_orbitals_of_a_high_spin_atom_are_never_read_in_silence(load, atom, spin, energies):
    """Nitrogen's five are neither the atom, nor N2+, nor half of N3-."""
    field = run(atom, method="UHF", spin=spin)
    alpha = field.mo_coeff[0], field.mo_occ[0], *[field.mo_energy[0]] * energies
    with pytest.raises(
        InputError if energies else (InputError, DensityWarning), match=r"open shell|alpha spin"
    ):
        load(molden_head(field.mol) + molden_set(field.mol, *alpha))


def test_sets_of_orbitals(load):
    field = run(HYDRIDE)
    radical = run(RADICAL, method="UHF", spin=1)
    mol = field.mol
    matrix = field.MP2().run().make_rdm1(ao_repr=True)
    own = molden_set(mol, field.mo_coeff, field.mo_occ)
    natural = molden_set(mol, *natural_orbitals(field, matrix))
    for text in 3 * molden(field), molden(field) + own, molden(field) + own.removeprefix("[MO]\n"):
        assert_is(load(text), field)
    for later in natural, natural.removeprefix("[MO]\n"):
        with pytest.warns(DensityWarning, match="several sets"):
            assert_is(load(molden(field) + later), field, matrix)
    with pytest.warns(DensityWarning, match="several sets"):
        assert_is(load(molden(run("Li 0 0 0; H 0 0 4")) + molden(field)), field)
    with pytest.raises(InputError, match="several sets"):
        load(molden(field) + molden_set(mol, field.mo_coeff[:, :1], [2]))
    for labels, copies in (("Alpha", "Beta"), 1), (("Alpha", "Beta"), 2), (("Alpha", "Alpha"), 1):
        sets = [
            molden_set(radical.mol, c, n, spin=s) for c, n, s in zip(radical.mo_coeff, radical.mo_occ, labels)
        ]
        assert_is(load(molden_head(radical.mol) + copies * "".join(sets)), radical)


def test_few_digits(load, recwarn):
    field = run(HYDRIDE, "cc-pvtz")
    text = molden_set(field.mol, field.mo_coeff.round(3), field.mo_occ)
    density = load(molden_head(field.mol) + text)
    assert density.electrons_found == pytest.approx(4, rel=1e-3)
    assert density.hartree_energy() == pytest.approx(np.vdot(field.get_j(), field.make_rdm1()) / 2, rel=5e-3)
    field = run("He", "cc-pvtz")
    orbitals, occupations = natural_orbitals(field, field.CISD().run().make_rdm1(ao_repr=True))
    assert abs(occupations.round(2).sum() - 2) > 0.005
    assert load(molden_head(field.mol) + molden_set(field.mol, orbitals, occupations.round(2))).electrons == 2


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packed_text(load, pack):
    data = pack(molden(run(HYDRIDE)).encode())
    assert_is(load(data), run(HYDRIDE))
    with pytest.raises(InputError, match="truncated"):
        load(data[:-50])


@pytest.mark.parametrize(
    "section", ["[Pseudo]\nCl 1 7\n", "[Nval]\nCl 7\n", "[Core]\nCl: 10\n", "[Core]\n1 : 10\n", ""]
)
def test_pseudopotentials(load, section):
    field = run("Cl 0 0 0", "lanl2dz", ecp="lanl2dz", charge=-1)
    head = molden_head(field.mol).replace("Cl   1   7", "Cl 1 17").replace("[core]\n1 : 10\n", "")
    assert "Cl 1 17" in head and "core" not in head
    with pytest.warns(DensityWarning, match="valence only"):
        assert_is(load(head + section + molden_set(field.mol, field.mo_coeff, field.mo_occ)), field)


def test_an_unmarked_ghost_is_no_pseudopotential(load):
    field = run(HYDRIDE + "; ghost-Ne 0 0 -6")
    text = molden(field).replace("GHOST-Ne   3   0", "Ne 3 10")
    with pytest.warns(DensityWarning, match="ghost"):
        assert_is(load(text), field)


@pytest.mark.parametrize(
    "cell",
    ["[Cell] AU\n30 0 0\n15 25.98076211353 0\n0 0 30\n", f"[Cell]\n{3 * ' 15.87531632709'} 90 90 60\n"],
)
def test_a_molecule_across_its_cell_is_joined(load, cell):
    field = run(AMMONIA)
    places = field.mol.atom_coords()
    places[2] += [15, 15 * 3**0.5, 30]
    orbitals = molden_set(field.mol, field.mo_coeff, field.mo_occ)
    with pytest.warns(DensityWarning, match="joined"):
        assert_is(load(molden_head(field.mol.set_geom_(places, inplace=False)) + cell + orbitals), field)
    assert_is(load(molden(field) + cell), field)


def test_a_chain_is_refused_even_if_its_orbitals_are_normalised(load):
    with pytest.raises(InputError, match="periodic"):
        load(molden(run("He")) + "[Cell] AU\n20 0 0\n0 20 0\n0 0 4\n")
