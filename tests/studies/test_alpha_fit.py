"""The fit of alpha, its sets and its cache, and the two scripts."""

import json
import runpy
import sys

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from pyscf import fci, scf
from support import ROOT

from sce_torch import DensityWarning, InputError
from sce_torch.studies.alpha_fit import NODES, best_alpha, energy_curve, fit
from sce_torch.studies.energies import Energies, MixedEnergy, read_set

SCRIPTS = ROOT / "scripts"


def run_script(monkeypatch, capsys, name, *words):
    monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
    runpy.run_path(str(SCRIPTS / name), run_name="__main__")
    return capsys.readouterr()


def test_straight_lines_give_the_linear_least_squares_fit():
    start = np.array([-0.4, -0.1, -0.9])
    slope = np.array([0.5, 0.3, 1.0])
    found = fit([Polynomial(line) for line in zip(start, slope)])
    assert found.alpha == pytest.approx(-start @ slope / (slope @ slope))
    assert found.own == pytest.approx(-start / slope)
    without_first = -start[1:] @ slope[1:] / (slope[1:] @ slope[1:])
    assert found.left_out[0] == pytest.approx(start[0] + without_first * slope[0])


def test_alpha_stays_between_zero_and_one():
    assert best_alpha([Polynomial([-2, 1])]) == 1
    assert best_alpha([Polynomial([1, 1])]) == 0


def test_a_quartic_is_recovered_from_energies_and_slopes():
    exact = Polynomial([-3, 0.5, -0.02, 0.004, -0.001])
    points = {a: MixedEnergy(exact(a), 0, 0, None if a == 1 else exact.deriv()(a)) for a in NODES}
    assert energy_curve(points).coef == pytest.approx(exact.coef)


@pytest.mark.parametrize("charge", [1, pytest.param(0, marks=pytest.mark.slow)])
def test_a_users_set_is_fitted_and_cached(tmp_path, monkeypatch, capsys, charge):
    (tmp_path / "h.xyz").write_text("1\n\nH 0 0 0\n")
    (path := tmp_path / "set.yaml").write_text(
        f"He: {{geometry: He 0 0 0, basis: cc-pvdz, charge: {charge}}}\n"
        "H: {xyz: h.xyz, basis: cc-pvdz, reference: -0.5}\n"
    )
    words = "fit_alpha.py", "--set", path, "--cache", tmp_path / "cache"
    record = json.loads(run_script(monkeypatch, capsys, *words, "--json").out)
    helium = read_set(path)[0]
    row = record["systems"]["He"]
    assert row["reference"] == pytest.approx(fci.FCI(scf.RHF(helium.mol).run()).kernel()[0], abs=1e-8)
    assert record["systems"]["H"]["reference"] == -0.5
    direct = Energies(tmp_path / "cache").mixed(helium, record["alpha"]).energy
    assert row["fitted"] == pytest.approx(direct - row["reference"], abs=5e-5)
    capsys.readouterr()
    again = run_script(monkeypatch, capsys, *words)
    assert f"alpha = {record['alpha']:.4f}" in again.out
    assert not again.err  # nothing was computed


def test_the_shipped_set_is_read():
    assert [system.mol.nelectron for system in read_set(SCRIPTS / "benchmark.yaml")[:5]] == [2, 2, 2, 4, 4]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("", "two molecules"),
        ("B: Be", "B: It must be a mapping"),
        ("B: {geometri: Be 0 0 0}", "did you mean 'geometry'"),
        ("B: {geometry: Be 0 0 0, reference: low}", "reference must be"),
        ("B: {geometry: Be 0 0 0, basis: nonsense}", "no basis set"),
    ],
)
def test_bad_sets_are_refused(tmp_path, entry, cause):
    (path := tmp_path / "set.yaml").write_text(f"A: {{geometry: He 0 0 0}}\n{entry}\n")
    with pytest.raises(InputError, match=cause):
        read_set(path)


@pytest.mark.slow
def test_the_h2_curve_is_drawn(tmp_path, monkeypatch, capsys):
    words = "--distances", 1.4, 3, "--basis", "sto-3g", "--alpha", 0, "--cache", tmp_path
    printed = run_script(monkeypatch, capsys, "h2_curve.py", *words, "--out", tmp_path / "h2.png").out
    _, hartree_fock, _, _, sce, full_ci, _ = np.loadtxt(printed.splitlines()[1:3]).T
    assert (sce < full_ci).all() and (full_ci < hartree_fock).all()
    assert (tmp_path / "h2.png").read_bytes().startswith(b"\x89PNG")


def test_a_reference_starts_from_the_lowest_solution_and_keeps_its_warning(tmp_path):
    path = tmp_path / "set.yaml"
    path.write_text(
        "square: {geometry: H 1 1 0; H -1 1 0; H -1 -1 0; H 1 -1 0, basis: sto-3g}\n"
        "diamond: {geometry: H 1.4142135624 0 0; H 0 1.4142135624 0; H -1.4142135624 0 0; "
        "H 0 -1.4142135624 0, basis: sto-3g}"
    )
    systems = read_set(path)
    for _ in "computed", "cached":
        with pytest.warns(DensityWarning, match="(square|diamond): .*excited"):
            square, diamond = map(Energies(tmp_path / "cache").hartree_fock, systems)
        assert square == pytest.approx(diamond, abs=1e-7)


def test_references_of_few_electrons_are_full_ci(tmp_path):
    path = tmp_path / "set.yaml"
    path.write_text(
        "H: {geometry: H, basis: 6-31g}\nfar: {geometry: H 0 0 0; H 0 0 12, basis: 6-31g}\n"
        "triplet: {geometry: H 0 0 0; H 0 0 2, spin: 2, basis: 6-31g}\nLi: {geometry: Li, basis: 6-31g}"
    )
    for system in read_set(path):
        exact = fci.FCI(scf.RHF(system.mol).run()).kernel()[0]
        assert Energies(tmp_path / "cache").reference(system) == pytest.approx(exact, abs=1e-5)
