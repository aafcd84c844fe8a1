"""Figures, tables and cubes of finished runs."""

import numpy as np
import pytest
from iodata import load_one
from matplotlib.image import imread
from pyscf import gto
from pyscf.tools.cubegen import Cube
from scipy.special import erf

import sce_torch
from sce_torch import densities
from sce_torch.cli import main
from sce_torch.views.export import export_run
from sce_torch.views.plots import plot_run

CENTRE = np.array([1.0, -2.0, 0.5])
FIGURES = {"density", "potential", "comotion", "slack"}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    x = np.linspace(-8, 8, 400)
    grid = {"potential": {"kind": "grid"}, "max_cycles": 0}
    sce_torch.solve(densities.gaussians([CENTRE], 1.0, 2), out=folder / "sphere", **grid)
    line = densities.line(x + 30, 2 * np.exp(-x * x / 2) / np.sqrt(2 * np.pi))
    sce_torch.solve(line, out=folder / "coulomb_line", **grid)
    dimer = densities.gaussians([CENTRE, CENTRE + np.array([0, 1.5, 0])], [0.7, 0.9], 1)
    sce_torch.solve(dimer, out=folder / "dimer", tolerance=0.5, max_cycles=0)
    words = [
        "density.electrons=3",
        "density.L=3",
        "scf.potential=comotion",
        "max_cycles=0",
        "potential.kind=grid",
    ]
    assert main(["scf", "--config", "wire_L6", *words, "--out", str(folder / "wire")]) == 0
    return folder


def read_table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.parametrize(
    ("name", "extra"), [("sphere", ""), ("coulomb_line", ""), ("wire", "convergence"), ("dimer", "plane")]
)
def test_each_kind_of_run_gets_its_figures(runs, name, extra):
    files = plot_run(runs / name)
    assert {file.stem for file in files} == FIGURES | set(extra.split())
    for file in files:
        assert file.parent == runs / name / "figures"
        assert (np.ptp(imread(file)[..., :3], axis=-1) > 0.2).sum() > 100  # coloured, so not bare axes


@pytest.mark.parametrize("name", ["sphere", "wire"])
def test_tables_integrate_to_the_energies(runs, name):
    export_run(runs / name, format="csv")
    table = read_table(runs / name / "export" / "fields.csv")
    result = sce_torch.load(runs / name)
    assert table["weight"] @ table["w_inf"] == pytest.approx(result.upper - result.hartree_energy, 1e-5)
    assert table["weight"] @ (table["v"] - table["v_xc"]) / 2 == pytest.approx(result.hartree_energy, 1e-6)


def test_exported_comotion_is_the_exact_one_on_a_line(runs, tmp_path):
    (file,) = export_run(runs / "wire", tmp_path, quantities=["comotion"])
    table = read_table(file)
    density = sce_torch.load(runs / "wire").density
    shares = np.sort([density.cdf(table[name]) for name in ("f1", "f2", "f3")], axis=0)
    assert np.array_equal(table["x"], table["f1"])
    assert np.abs(np.diff(shares, axis=0) - 1 / 3).max() < 1e-8


def test_other_programs_read_the_cubes_of_a_sphere(runs, tmp_path):
    files = {file.stem: str(file) for file in export_run(runs / "sphere", tmp_path, "cube", spacing=0.4)}
    cubes = {name: load_one(file).cube for name, file in files.items()}
    rho, v, v_xc, w_inf = (cubes[name].data for name in ("density", "v", "v_xc", "w_inf"))
    points = cubes["v"].origin + np.moveaxis(np.indices(v.shape), 0, -1) @ cubes["v"].axes
    r = np.linalg.norm(points - CENTRE, axis=-1) + 1e-9
    assert np.allclose(v - v_xc, 2 * erf(r / np.sqrt(2)) / r, atol=1e-4)
    assert 0.4**3 * rho.sum() == pytest.approx(2, rel=1e-4)
    result = sce_torch.load(runs / "sphere")
    assert 0.4**3 * (rho * w_inf).sum() == pytest.approx(result.upper - result.hartree_energy, rel=1e-3)
    assert np.array_equal(Cube(gto.M(atom="He")).read(files["v"]), v)


@pytest.mark.filterwarnings("ignore::sce_torch.DensityWarning")
def test_cubes_of_a_lopsided_dimer_hold_the_right_value_at_each_point(runs, tmp_path):
    files = export_run(runs / "dimer" / "checkpoints" / "last.ckpt", tmp_path, spacing=0.45)
    rho, v, w_inf = (load_one(tmp_path / f"{name}.cube").cube for name in ("density", "v", "w_inf"))
    points = v.origin + np.moveaxis(np.indices(v.shape), 0, -1) @ v.axes
    result = sce_torch.load(runs / "dimer")
    assert np.allclose(v.data, result.fields(points)["v"], atol=1e-5)
    assert 0.45**3 * (rho.data * w_inf.data).sum() == pytest.approx(
        result.upper - result.hartree_energy, rel=2e-3
    )
    assert densities.read(tmp_path / "density.cube").centroid == pytest.approx(result.density.centroid, 1e-3)
    assert read_table(files[0]).dtype.names == ("s", "x", "y", "z", "density", "v", "v_xc", "w_inf", "v_resp")


@pytest.mark.parametrize(
    ("name", "words", "cause"),
    [
        ("sphere", ["--quantity", "winf"], "did you mean 'w_inf'"),
        ("sphere", ["--spacing", "0.001"], "above the limit"),
        ("sphere", ["--spacing", "nan"], "--spacing must be"),
        ("sphere", ["--format", "cube", "--quantity", "comotion"], "--format csv"),
        ("wire", ["--format", "cube"], "no cube"),
        ("wire", ["--spacing", "0.1"], "only tables"),
        ("coulomb_line", ["--quantity", "v_xc"], "infinite"),
        ("absent", [], "no run or checkpoint"),
    ],
)
def test_bad_requests_name_their_cause_and_write_nothing(runs, tmp_path, capsys, name, words, cause):
    assert main(["export", str(runs / name), *words, "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()
