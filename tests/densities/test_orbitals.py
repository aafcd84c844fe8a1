import numpy as np
import pytest

from sce_torch import InputError
from sce_torch.config.densities import PyscfConfig
from sce_torch.densities.orbitals.density import Orbitals
from sce_torch.densities.orbitals.molecule import build_mol, pyscf_density
from sce_torch.densities.orbitals.pyscf_objects import from_pyscf
from sce_torch.errors import DensityWarning

pyscf = pytest.importorskip("pyscf")
WATER = "O 0 0 0; H 0 1.43 1.1; H 0 -1.43 1.1"
POINTS = np.random.default_rng(0).normal(size=(50, 3))


def config(geometry, **options):
    return PyscfConfig(**{"kind": "pyscf", "geometry": geometry, "basis": "6-31g"} | options)


@pytest.fixture(scope="module")
def water():
    return build_mol(config(WATER, basis="6-31g*")).RHF().run()


def test_values_and_integrals(water):
    density = Orbitals.from_state(from_pyscf(water).state())
    ao = water.mol.eval_gto("GTOval", POINTS)
    matrix = water.make_rdm1()
    np.testing.assert_allclose(density(POINTS), (ao @ matrix * ao).sum(1), rtol=1e-10)
    assert density.hartree_energy() == pytest.approx(np.vdot(water.get_j(), matrix) / 2, rel=1e-10)
    points, weights = density.quadrature(0)
    assert 5 * weights @ density.hartree_potential(points) == pytest.approx(
        density.hartree_energy(), rel=1e-6
    )


def test_other_objects(water):
    expected = from_pyscf(water)(POINTS)
    for source in water.to_uhf(), water.to_ghf(), water.CASCI(1, 2).run():
        np.testing.assert_allclose(from_pyscf(source)(POINTS), expected, rtol=1e-8)
    for source in water.MP2().run(), water.CCSD().run():
        assert 1e-4 < abs(from_pyscf(source).second_moment / from_pyscf(water).second_moment - 1) < 0.02


def test_refusals(water):
    mol = water.mol
    orbitals = water.mo_coeff
    spin = np.outer(orbitals[:, 0], orbitals[:, 0]) - np.outer(orbitals[:, 1], orbitals[:, 1])
    for arguments, cause in [
        ((mol.RHF(),), "not been run"),
        ((mol, np.eye(3)), "shape"),
        ((mol, np.diag(water.mo_occ)), "molecular orbitals"),
        ((mol, spin), "spin"),
    ]:
        with pytest.raises(InputError, match=cause):
            from_pyscf(*arguments)
    state = from_pyscf(water).state()
    state["shells"][0, 0] = 99
    with pytest.raises(InputError, match="out of range"):
        Orbitals.from_state(state)


@pytest.mark.parametrize(
    "options", [{"basis": "H S\n1+1 1"}, {"basis": "nope"}, {"method": "nope"}, {"spin": 1}]
)
def test_bad_configs(options):
    with pytest.raises(InputError):
        pyscf_density(config(WATER, **options))


@pytest.mark.parametrize("method", ["hf", "uhf", "fci", "pbe"])
def test_stretched_hydrogen(method, capfd):
    density = pyscf_density(config("H 0 0 -6; H 0 0 6", method=method))
    points = POINTS + density.centres[0]
    np.testing.assert_allclose(density(points), density(-points), rtol=1e-6)
    for level, error in (0, 1e-6), (1, 1e-7):
        points, weights = density.quadrature(level)
        assert weights @ (points**2).sum(1) == pytest.approx(density.second_moment, rel=error)
    assert capfd.readouterr().out == ""


def test_a_pseudopotential_is_announced():
    with pytest.warns(DensityWarning, match="valence only"):
        assert pyscf_density(config("H 0 0 0; Cl 0 0 2.4", basis="lanl2dz")).electrons == 8


def test_a_failure_of_lapack_within_diis_is_survived(monkeypatch):
    from pyscf.lib.diis import DIIS

    config = PyscfConfig(kind="pyscf", geometry="Li 0 0 0; H 0 0 3", basis="6-31g")
    expected = pyscf_density(config).hartree_energy()
    extrapolate = DIIS.extrapolate

    def failing(self, count=None):
        if count > 5:
            raise np.linalg.LinAlgError("Internal Error.")
        return extrapolate(self, count)

    monkeypatch.setattr(DIIS, "extrapolate", failing)
    assert pyscf_density(config).hartree_energy() == pytest.approx(expected, rel=1e-7)
