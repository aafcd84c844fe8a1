"""An XYZ file of many frames, its curve, and the interpolations in a batch."""

import json
from pathlib import Path

import pytest
from pyscf import gto, scf
from test_batch import rows

import sce_torch
from sce_torch import densities, dft

SETTINGS = "density.basis=sto-3g", "tolerance=1e-2", "potential.width=8", "trainer.logger=false"


def write_frames(*atoms):
    Path("scan.xyz").write_text("".join(f"2\n\nH 0 0 0\n{atom}\n" for atom in atoms))


def test_each_frame_gets_a_row_and_starts_from_its_neighbour(cli):
    write_frames("H 0 0 0.74", "H 0 0 0.76")
    assert cli("batch", "scan.xyz", *SETTINGS, "interpolate=true", "--out", "out")[0] == 0
    first, second = rows()
    assert [(row["frame"], row["run"], row["warnings"]) for row in rows()] == [
        ("1", "scan_1", ""),
        ("2", "scan_2", ""),
    ]
    assert "scan_1" in Path("out/scan_2/config.yaml").read_text()
    assert float(first["hartree_energy"]) > float(second["hartree_energy"])

    field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.76", basis="sto-3g", verbose=0)).run()
    result = sce_torch.load("out/scan_2")
    assert float(second["hartree_energy"]) == pytest.approx(densities.from_pyscf(field).hartree_energy())
    assert float(second["w_inf_prime"]) == dft.w_inf_prime(result) > float(second["w_inf_prime_error"]) > 0
    expected = dft.interpolate(field, result)
    assert float(second["isi"]) == pytest.approx(expected.isi, abs=1e-7)
    assert float(second["isi_error"]) == pytest.approx(expected.errors["isi"], rel=1e-3)
    assert "interpolation" in json.loads(Path("out/scan_2/result.json").read_text())

    status, out, _ = cli("plot", "out")
    assert status == 0 and Path(out.strip()).read_bytes().startswith(b"\x89PNG")
    assert cli("batch", "--out", "out", "--resume")[0] == 0 and rows() == [first, second]


def test_frames_of_different_atoms_are_refused(cli):
    write_frames("H 0 0 0.74", "Li 0 0 1.6")
    assert cli("batch", "scan.xyz", *SETTINGS, "--out", "out")[0] == 2
    assert "different atoms" in rows()[0]["error"] and not list(Path("out").glob("scan*"))


def test_one_run_needs_its_frame_named(cli):
    write_frames("H 0 0 0.74", "H 0 0 0.76")
    for words in (), ("density.frame=3",):
        status, _, err = cli("inspect", "scan.xyz", "density.basis=sto-3g", *words)
        assert status == 2 and "frame" in err
    assert cli("inspect", "scan.xyz", "density.basis=sto-3g", "density.frame=2")[0] == 0


def test_interpolate_needs_a_mean_field(cli):
    for words in ("--config", "be"), ("--config", "h2", "density.method=ccsd"):
        status, _, err = cli("train", *words, "interpolate=true")
        assert status == 2 and "interpolate needs" in err
