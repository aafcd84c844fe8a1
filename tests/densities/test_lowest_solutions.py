"""The calculations of a config end in their lowest solution."""

import numpy as np
import pytest

from sce_torch import DensityWarning
from sce_torch.config.densities import PyscfConfig
from sce_torch.densities.orbitals.molecule import _calculate, build_mol

pyscf = pytest.importorskip("pyscf")
SQUARES = "H 0 0 0; H 2.3 0 0; H 2.3 2.3 0; H 0 2.3 0", "H 1 0 0; H 0 1 0; H -1 0 0; H 0 -1 0"


def molecule(geometry, basis="6-31g", **keys):
    return build_mol(PyscfConfig(kind="pyscf", geometry=geometry, basis=basis, **keys))


def test_manganese_is_3d5_4s2():
    mol = molecule("Mn", "def2-svp", spin=5)
    occupations = {"s+0": (4, 4)} | {f"p{m:+d}": (2, 2) for m in (-1, 0, 1)}
    occupations |= {f"d{m:+d}": (1, 0) for m in range(-2, 3)}
    stated = mol.copy().build(symmetry=True).ROHF().run(irrep_nelec=occupations)
    with pytest.warns(DensityWarning, match="excited"):
        field, _ = _calculate(mol, "hf")
    assert field.converged and field.e_tot == pytest.approx(stated.e_tot, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("atom", "spin", "energy"),  # ROHF from the natural orbitals of the lowest stable UHF
    [("Ti", 2, -848.325872), ("Fe", 4, -1262.262521), ("Co", 3, -1381.194273), ("Ni", 2, -1506.606919)],
)
def test_transition_metals(atom, spin, energy):
    assert _calculate(molecule(atom, spin=spin), "hf")[0].e_tot == pytest.approx(energy, abs=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("geometry", SQUARES)
def test_uhf_of_a_square_alternates(geometry):
    mol = molecule(geometry, "cc-pvdz")
    start = np.zeros((2, mol.nao, mol.nao))
    for atom, (_, _, first, _) in enumerate(mol.aoslice_by_atom()):
        start[atom % 2, first, first] = 1
    assert _calculate(mol, "uhf")[0].e_tot == pytest.approx(mol.UHF().run(start).e_tot, abs=1e-7)


@pytest.mark.parametrize(
    ("geometry", "basis", "spin"),
    [
        (SQUARES[0], "6-31g", 0),
        (SQUARES[1], "6-31g", 0),
        (SQUARES[0], "6-31g", 2),
        ("H 0 0 0; H 0 0 2; H 0 1.6 1", "6-31g", 1),
        ("H 0 0 0; H 0 0 2", "6-31g", 2),
    ],
)
def test_full_ci_gives_the_lowest_state_of_its_spin(geometry, basis, spin):
    from pyscf import ao2mo, fci

    mol = molecule(geometry, basis, spin=spin)
    field, matrix = _calculate(mol, "fci")
    c = field.mo_coeff
    size = mol.nao, mol.nelec
    order, hamiltonian = fci.direct_spin1.pspace(
        c.T @ field.get_hcore() @ c, ao2mo.full(mol, c), *size, np=999
    )
    states = np.linalg.eigh(hamiltonian)[1][np.argsort(order)].T.copy()
    state = next(state for state in states if abs(fci.spin_square(state, *size)[1] - spin - 1) < 0.01)
    np.testing.assert_allclose(matrix, c @ fci.direct_spin1.make_rdm1(state, *size) @ c.T, atol=1e-4)


def test_oxygen_keeps_its_axis_and_says_what_that_costs():
    mol = molecule("O 0 0 0; O 0 0 2.28", "cc-pvdz", spin=2)
    with pytest.warns(DensityWarning, match="less symmetric"):
        field, _ = _calculate(mol, "hf")
    assert field.e_tot == pytest.approx(mol.ROHF().run().e_tot, abs=1e-7)


@pytest.mark.filterwarnings("error::sce_torch.DensityWarning")
@pytest.mark.parametrize(
    ("geometry", "spin"), [("Li 0 0 0; H 0 0 3", 0), ("C", 2), ("O 0 0 0; H 0 0 1.8", 1)]
)
def test_an_ordinary_solution_stands(geometry, spin):
    mol = molecule(geometry, spin=spin)
    assert _calculate(mol, "hf")[0].e_tot == pytest.approx(mol.RHF().run().e_tot, abs=1e-7)
