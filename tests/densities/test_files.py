import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

from sce_torch import InputError
from sce_torch.densities.files.reader import inspect_file, read
from sce_torch.errors import DensityWarning
from sce_torch.formats.numbers import BOHR

SHARED = ROOT.parent / "shared" / "densities"
LISTED = json.loads((SHARED / "wavefunctions.json").read_text()) if SHARED.exists() else {}
R = np.linspace(0, 20, 2001)
RHO = 2 * np.exp(-2 * R) / np.pi


def sample(name):
    return Path(pytest.importorskip("iodata").__file__).parent / "test" / "data" / name


def check(path, expected, tolerance):
    if expected["hartree_energy"] is None:  # costly, and not listed
        density = read(path)
        found = {"electrons": density.electrons_found, "centroid": density.centroid}
        found |= {"second_moment": density.second_moment, "hartree_energy": None}
    else:
        found = inspect_file(path)
    for key in ("electrons", "centroid", "second_moment", "hartree_energy"):
        assert found[key] == pytest.approx(expected[key], abs=tolerance), (path.name, key)


@pytest.mark.parametrize("name", LISTED)
def test_listed_wavefunctions(name):
    check(sample(name), LISTED[name], 1e-7)


@pytest.mark.slow
@pytest.mark.skipif(not LISTED, reason="needs the reference files")
def test_listed_cubes(tmp_path):
    runpy.run_path(str(SHARED / "make_cubes.py"))["main"](tmp_path)
    causes = {
        "orbital": "orbital",
        "truncated": "truncated",
        "spin_density": "negative",
        "cut_box": "1.59.*box",
    }
    for name, expected in json.loads((tmp_path / "expected.json").read_text()).items():
        if "refuse" in expected:
            with pytest.raises(InputError, match=causes[name.removesuffix(".cube")]):
                inspect_file((tmp_path / name).rename(tmp_path / "f.cube"))
        else:
            check(tmp_path / name, expected, 1e-4)


@pytest.mark.parametrize(
    "name", ["h2o.molden.input", "h2o_sto3g.fchk", "h2o_sto3g.wfn", "water_sto3g_hf.wfx"]
)
def test_format_is_found_from_content(tmp_path, name):
    (tmp_path / "f.TXT").write_text(sample(name).read_text(), encoding="utf-16", newline="\r\n")
    assert inspect_file(tmp_path / "f.TXT") == inspect_file(sample(name))


def test_wfx_needs_only_what_defines_the_density(tmp_path):
    text = re.sub(r"(?s)<Energy =.*", "", sample("water_sto3g_hf.wfx").read_text())
    core = "Additional Electron Density Function (EDF)>\n"
    (tmp_path / "f.wfx").write_text(
        f"{text}<{core}<EDF Primitive Types>\n1\n</EDF Primitive Types>\n</{core}"
    )
    assert inspect_file(tmp_path / "f.wfx") == inspect_file(sample("water_sto3g_hf.wfx"))


@pytest.mark.parametrize("cartesian", [False, True])
def test_files_from_pyscf(tmp_path, cartesian):
    pyscf = pytest.importorskip("pyscf")
    molden = pytest.importorskip("pyscf.tools.molden")
    basis = {"Cl": "lanl2dz", "H": "cc-pvtz"}
    mol = pyscf.M(atom="Cl 0 0 0; H .5 .7 .9", basis=basis, ecp={"Cl": "lanl2dz"}, cart=cartesian, verbose=0)
    field = mol.UHF().run(chkfile=str(tmp_path / "f.chk"))
    molden.from_scf(field, str(tmp_path / "f.molden"))
    unmarked = re.sub(r"(?m)^(Cl +1 +)7", r"\g<1>17", (tmp_path / "f.molden").read_text())
    (tmp_path / "g.molden").write_text(re.sub(r"\[core\]\n.*\n", "", unmarked))
    points = np.random.default_rng(0).normal(size=(20, 3))
    ao = mol.eval_gto("GTOval", points)
    for name in "f.chk", "f.molden", "g.molden":
        with pytest.warns(DensityWarning, match="valence only"):
            density = read(tmp_path / name)
        np.testing.assert_allclose(density(points), (ao @ sum(field.make_rdm1()) * ao).sum(1), rtol=1e-7)


def test_gaussian_checkpoint(tmp_path):
    (tmp_path / "f.chk").write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match="formchk"):
        read(tmp_path / "f.chk")


def test_tables(tmp_path):
    def saved(*columns, header=""):
        np.savetxt(tmp_path / "f.dat", np.column_stack(columns), header=header)
        return tmp_path / "f.dat"

    exact = pytest.approx(1.25, rel=1e-5)
    assert read(saved(R[::-1], RHO[::-1])).hartree_energy() == exact
    assert read(saved(R * BOHR, RHO / BOHR**3, header="r (angstrom) rho")).hartree_energy() == exact
    assert read(saved(R, R, RHO), column=3).hartree_energy() == exact
    assert read(saved(R, 4 * np.pi * R**2 * RHO), table="shell").hartree_energy() == exact
    assert inspect_file(saved(R - 10, np.exp(-np.pi * (R - 10) ** 2)))["hartree_energy"] is None
    assert inspect_file(saved(R, 1.05 * RHO), electrons=2)["electrons"] == pytest.approx(2.1)
    for values, header in (4 * np.pi * R**2 * RHO, ""), (1.05 * RHO, ""), (RHO, "r 4*pi*r^2*rho"):
        with pytest.raises(InputError, match=r"density\.table=radial\|shell\|line"):
            read(saved(R, values, header=header))
