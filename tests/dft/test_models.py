"""The semilocal models, the further interpolations, the Lieb-Oxford ratio, and published densities."""

import math

import numpy as np
import pytest
from pyscf import gto, scf
from support import ROOT

import sce_torch
from sce_torch import InputError, densities, dft
from sce_torch.densities import models
from sce_torch.result import solution_of
from sce_torch.zero_point import ZeroPoint

PUBLIC = ROOT.parent / "shared" / "densities" / "public"
NEON = {
    "LDA": (-21.693159, 35.510892),
    "PC": (-20.015578, 24.388708),
    "PC_revised": (-20.015578, 22.920859),
    "mPC": (-21.043643, 38.673352),
    "hPC": (-20.095583, 23.033942),
    "ePC": (-20.088033, 22.441205),
}
# Not a real atom: two orbitals of one function each, in the published layout.
SLATER = """      MODEL   K(2)2P(3), 4S
   E =  -1.0
  ORBITAL ENERGIES AND EXPANSION COEFFICIENTS
        S                    1S
  BASIS/ORB.ENERGY       -4.0
              CUSP        1.0
  1S        3.000000      1.0000000
        P                    2P
  BASIS/ORB.ENERGY       -0.5
              CUSP        1.0
  2P        1.500000      1.0000000
"""


def field_of(atom, method=scf.RHF, **options):
    return method(gto.M(atom=atom, basis="cc-pvdz", verbose=0, **options)).run(conv_tol=1e-12)


def test_the_models_of_neon_from_orbitals_and_from_a_stored_run(tmp_path):
    field = field_of("Ne")
    found = dft.semilocal(field)
    assert list(found) == list(NEON)
    assert np.array(list(found.values())) == pytest.approx(np.array(list(NEON.values())), abs=2e-5)
    sce_torch.solve(
        densities.from_pyscf(field), potential={"kind": "gaussian"}, max_cycles=0, nodes=32, out=tmp_path
    )
    result = sce_torch.load(tmp_path)
    assert np.array([list(v.values()) for v in result.models.values()]) == pytest.approx(
        np.array(list(NEON.values())), rel=1e-5
    )
    assert dft.semilocal(result.density)["ePC"] == pytest.approx(NEON["ePC"], rel=1e-5)


def test_open_shells():
    field = field_of("Li", scf.UHF, spin=1)
    assert dft.semilocal(field)["ePC"] == pytest.approx((-2.597263, 1.444429), abs=1e-5)
    total = densities.from_pyscf(field.mol, sum(field.make_rdm1()))  # as a file gives it, without the spins
    assert dft.semilocal(total)["ePC"] == pytest.approx((-2.597263, 1.444429), abs=2e-3)
    assert dft.semilocal(field_of("H", scf.UHF, spin=1))["ePC"][1] == pytest.approx(0, abs=1e-8)


def test_a_density_gets_the_models_that_it_allows():
    r = np.linspace(0, 1, 101)
    ball = densities.radial(r, np.full(101, 1.5 / np.pi))
    assert list(dft.semilocal(ball)) == ["LDA"] and "ePC" not in dft.semilocal(models.exponential(4, 0, 2))
    for density, ratio in (ball, 1.106709), (models.exponential(2, 0, 2), 1.254850):
        assert sce_torch.solve(density, tolerance=1e-5).lieb_oxford == pytest.approx(ratio, abs=1e-5)
    assert sce_torch.load(ROOT / "tests/fixtures/v1/sphere").lieb_oxford == pytest.approx(1.25485, abs=5e-3)
    with pytest.raises(InputError, match="3D"):
        dft.semilocal(densities.gaussians([[0, 0]], 1, 2))


def test_lb_and_the_generalised_isi():
    limits = -12.1255502, -0.1875672, *NEON["hPC"]
    found = dft.lb(*limits[:3]), dft.genisi(*limits), dft.genisi2(*limits)
    assert found == pytest.approx((-0.1814319, -0.1697086, -0.1837517), abs=2e-7)
    assert dft.lb(-1, -1e-12, -2) == pytest.approx(-1e-12, rel=1e-6) and dft.lb(-1, -math.inf, -2) == -1
    for formula in dft.genisi, dft.genisi2:  # one electron, and a broken bond
        assert formula(-1, 0.0, -1, 0.0) == 0 and formula(-1, -math.inf, -2, 0.0) == pytest.approx(-1)
        assert formula(-1, -math.inf, -2, 0.5) == pytest.approx(formula(-1, -1e12, -2, 0.5))
    energies = dft.interpolate(field_of("He"))
    limits = energies.exchange, energies.second_order, energies.w_inf, energies.w_inf_prime
    assert (energies.lb, energies.genisi, energies.genisi2) == (
        dft.lb(*limits[:3]),
        dft.genisi(*limits),
        dft.genisi2(*limits),
    )


@pytest.mark.parametrize(
    ("omega", "v", "u", "slope"),
    [(0.5, 0.2870977, 1.0302504, 0.208056), (0.1, 0.1177087, 0.4219273, 0.054142)],
)
def test_hookes_atom(omega, v, u, slope):
    result = sce_torch.solve(densities.hooke(omega))
    assert (result.upper, result.hartree_energy) == pytest.approx((v, u), abs=2e-7)
    assert abs(dft.w_inf_prime(result) - slope) < 3 * dft.w_inf_prime_error(result) + 1e-6 < 0.02 * slope


def test_a_ripple_in_the_potential_does_not_reach_the_zero_point_term(monkeypatch):
    solution = solution_of(sce_torch.solve(densities.hooke(0.5)))
    smooth = solution.potential.gradient

    def rippled(points):
        value, slope = smooth(points)
        phase = 2 * np.pi * points.norm(dim=1, keepdim=True).log() / 0.04
        return value, slope * (1 + 0.006 * phase.sin())  # v'' changes by about v' / r

    monkeypatch.setattr(solution.potential, "gradient", rippled)
    assert ZeroPoint().estimate(solution).value == pytest.approx(0.208056, rel=3e-3)
    assert ZeroPoint(spans=(0.0,)).estimate(solution).value != pytest.approx(0.208056, rel=5e-3)


def test_a_slater_table(tmp_path):
    (file := tmp_path / "a.ion").write_bytes(SLATER.replace("\n", "\r\n").encode())
    density = densities.read(file)
    assert density.electrons == 5 and density.second_moment == pytest.approx((2 * 3 / 9 + 3 * 7.5 / 2.25) / 5)
    assert "ePC" in dft.semilocal(density)
    file.write_text(
        SLATER.replace("K(2)", "[HE]").replace("3.000000      1.0000000", " .300000     -1.0000000")
    )
    assert densities.read(file).second_moment == pytest.approx((2 * 3 / 0.09 + 3 * 7.5 / 2.25) / 5)
    for old, new, cause in [
        ("1.0000000\n        P", "0.9\n        P", "norm"),
        ("2P(3)", "2P(3)3D(1)", "3D"),
        ("2P(3)", "", "no occupation"),
        ("K(2)", "K(1)", "full shell"),
    ]:
        file.write_text(SLATER.replace(old, new))
        with pytest.raises(InputError, match=cause):
            densities.read(file)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="needs the published tables")
@pytest.mark.parametrize(
    ("name", "square", "u"),
    [("be.slater", 4.329686, 7.156057), ("ne.slater", 0.937191, 66.147331), ("h.an", 9.411102, 0.790970)],
)
def test_the_published_slater_tables(name, square, u):
    density = densities.read(PUBLIC / name)
    assert (density.second_moment, density.hartree_energy()) == pytest.approx((square, u), rel=2e-6)
