"""XYZ files and geometries as programs and people write them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import yaml

from sce_torch import DensityWarning, InputError
from sce_torch.config.densities import PyscfConfig, input_files, section_for_file
from sce_torch.config.loading import read_config, validate
from sce_torch.config.schema import Config
from sce_torch.densities.orbitals.molecule import build_mol
from sce_torch.formats.numbers import BOHR

pytest.importorskip("pyscf")
PLACES = np.array([[0, 0, 0.12], [0, 0.76, -0.47], [0, -0.76, -0.47]])


def rows(form="{s} {x} {y} {z}", places=PLACES):
    atoms = enumerate(zip("OHH", (8, 1, 1), places), 1)
    return "".join(form.format(k=k, s=s, n=n, x=x, y=y, z=z) + "\n" for k, (s, n, (x, y, z)) in atoms)


WATER = rows()


@pytest.fixture
def read(tmp_path):
    """The molecule of an XYZ text, or of a geometry, and its warnings as one string."""

    def build(text=None, **keys):
        if text is not None:
            (tmp_path / "a.xyz").write_text(text, "utf-8")
            keys["xyz"] = str(tmp_path / "a.xyz")
        with warnings.catch_warnings(record=True, action="always", category=DensityWarning) as caught:
            mol = build_mol(PyscfConfig(kind="pyscf", basis="sto-3g", **keys))
        return mol, " ".join(str(warning.message).replace(str(tmp_path), "") for warning in caught)

    return build


def assert_water(mol):
    assert mol.atom_charges().tolist() == [8, 1, 1]
    np.testing.assert_allclose(mol.atom_coords() * BOHR, PLACES, atol=1e-8)


@pytest.mark.parametrize(
    ("comment", "charge", "spin"),
    [
        ("-1 2", -1, 1),
        ("  +1\t2 ", 1, 1),
        ("0,3", 0, 2),
        ("\u22122 1", -2, 0),
        ("2 0", 2, 0),
        ("1 2 water cation", 1, 1),
        ("0 3 0 2 0 2", 0, 2),
        ("charge=1, multiplicity=4, basis=def2-QZVPPD, xc_grid=000099000590", 1, 3),
        ("Charge = -1 Multiplicity = 2", -1, 1),
        ("charge 2 mult 3", 2, 2),
        ("chrg: 1; uhf: 3", 1, 3),
        ("charge=2+.", 2, 0),
        ('{"charge": -1, "spin_multiplicity": 2}', -1, 1),
        ('total_charge=1.0 spin=2 pbc="F F F"', 1, 1),
        ("spin=2", 0, 2),
        ("spin=3", 0, 2),
        ("charge=1 spin=3/2", 1, 3),
        ("2S+1=3", 0, 2),
        ("multiplicity=triplet", 0, 2),
        ("CSD_code = ABC | q = 2 | S = 1 | MND = 4", 2, 2),
    ],
)
def test_a_comment_gives_the_charge_and_the_spin(read, comment, charge, spin):
    mol, said = read(f"3\n{comment}\n{WATER}")
    assert (mol.charge, mol.spin) == (charge, spin) and "comment line" in said


@pytest.mark.parametrize(
    "comment",
    [
        "",
        "0 1",
        "charge=0, multiplicity=1",
        "1,2-diol",
        "12 100",
        "-76.4",
        "gdb 3\t799.58 437.9",
        " i =        1, time = 0.5, E = -17.2",
        "Energy = -76.4 a.u., R = 1.8 bohr, forces in hartree/bohr, energy_unit=au",
        "Au",
        "q=0.35 s=1 T=300",
        "Coordinates from ORCA-job input E -76.3",
        "coordinates in Angstrom",
    ],
)
def test_a_title_changes_nothing(read, comment):
    mol, said = read(f"3\n{comment}\n{WATER}")
    assert_water(mol)
    assert (mol.charge, mol.spin, said) == (0, 0, "")


@pytest.mark.parametrize("comment", ["triplet water", "H2O+", "the cation", "1 3 dioxane", "box 9 9 9"])
def test_a_comment_that_is_not_understood_is_quoted(read, comment):
    mol, said = read(f"3\n{comment}\n{WATER}")
    assert (mol.charge, mol.spin) == (0, 0) and said


def test_the_files_beside_and_the_config(read, tmp_path):
    (tmp_path / ".CHRG").write_text(" +1\r\n")
    (tmp_path / ".UHF").write_text("3\n")
    mol, said = read(f"3\n\n{WATER}")
    assert (mol.charge, mol.spin) == (1, 3) and ".CHRG" in said and ".UHF" in said
    for keys, expected in ({"charge": 0}, (0, 0)), ({"spin": 1}, (1, 1)), ({"charge": -1}, (-1, 3)):
        mol, said = read(f"3\n\n{WATER}", **keys)
        assert (mol.charge, mol.spin) == expected and "overrules" in said
    with pytest.raises(InputError, match=r"comment line and charge 1 in \.CHRG"):
        read(f"3\n0 1\n{WATER}")
    assert read(f"3\n0 1\n{WATER}", charge=0, spin=0)[0].nelectron == 10
    section = PyscfConfig(**section_for_file(tmp_path / "a.xyz"))
    assert [path.name for path in input_files(section)] == ["a.xyz", ".CHRG", ".UHF"]


def test_a_charge_among_the_other_lines(read):
    shares = "3\nProperties=species:S:1:pos:R:3:initial_charges:R:1\n" + rows("{s} {x} {y} {z} 0.33333")
    for text in f"1 2\n{WATER}", f"3\nwater\n1 2\n{WATER}", f"3\n\n{WATER}$chrg 1\n", shares:
        assert read(text)[0].nelec == (5, 4)
    assert read(geometry=f"0 3\n{WATER}", unit="angstrom")[0].spin == 2
    assert read(geometry="-1 1; F")[0].nelectron == 10


@pytest.mark.parametrize(
    "text",
    [
        "3\nProperties=species:S:1:Z:I:1:pos:R:3\n" + rows("{s} {n} {x} {y} {z}"),
        '3\nE=1 properties="id:I:1:v:R:3:pos:R:3:species:S:1"\n' + rows("{k} 1 2 3 {x} {y} {z} {s}"),
        "3\nProperties=Z:I:1:pos:R:3:charge:R:1\n" + rows("{n} {x} {y} {z} 1"),
        "3\n\n" + rows("{s} {n}.0 {x} {y} {z}"),
        "3\n\n" + rows("{s}\t{x}\t{y}\t{z}\t-0.{n}") + "1650.0\t3800.0\t3900.0\nO\tO\nInChI=1S/H2O/h1H2\n",
        "3\n" + WATER,
        "3,,,\n,,,\n" + rows("{s},{x},{y},{z}") + ",,,\n",
        "3 bohr\n\n" + rows(places=PLACES / BOHR),
        *(
            f"3\n{c}\n" + rows(places=PLACES / BOHR)
            for c in ("units=Bohr", "water (bohr)", "geometry in a.u.")
        ),
        "3\nunit: pm\n" + rows(places=PLACES * 100),
        '3\nLattice="2 0 0 0 2 0 0 0 2" pbc="F F F"\n' + WATER,
        '3\nLattice="9 0 0 4 9 0 1 2 9"\n'
        + rows(places=PLACES + np.array([[0, 0, 0], [5, 11, 9], [1, 2, 9]])),
        "3\nLattice=[[9,0,0], [0,9,0], [0,0,1]] pbc=[T, T, F]\n" + rows(places=PLACES + np.diag([0, 9, 0])),
        "3\n\n" + rows(places=PLACES + np.diag([0, 9, 0])) + "VEC1 9 0 0\nVEC2 0 9 0\nVEC3 0 0 9\n",
    ],
)
def test_layouts_units_and_cells(read, text):
    mol, said = read(text)
    assert_water(mol)
    assert mol.nelec == (5, 5) and "bonds" not in said


def test_the_configs_unit_and_bonds_in_the_other(read):
    in_bohr = "3\n\n" + rows(places=PLACES / BOHR)
    mol, said = read(in_bohr, unit="bohr")
    assert_water(mol)
    assert not said
    assert "density.unit=bohr" in read(in_bohr)[1]
    for geometry in WATER, "H 0 0 0; H 0 0 0.74", "N 0 0 0; N 0 0 1.1":
        assert "density.unit=angstrom" in read(geometry=geometry)[1]
    for geometry in "Ar 0 0 0; Ar 0 0 3.76", "H 0 0 0; H 0 0 2", "F 0 0 0; F 0 0 1.41", "Ne":
        assert not read(geometry=geometry, unit="angstrom")[1]
    assert read("1\n\nNe\n")[0].nelectron == 10


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"3\n0 2\n{WATER}", "multiplicity 2"),
        (f"3\ncharge=0.5\n{WATER}", "whole number"),
        (f"2\n\n{WATER}", "announces 2"),
        (f"4\n\n{WATER}", "announces 4"),
        (f"3\n\n{WATER}3\n\n{WATER}", "several"),
        ("3\n\n" + rows("{s} {k} {x} {y} {z}"), "column"),
        ("3\n\n" + rows("{k} {n} {x} {y} {z}"), "column"),
        (f"3\nProperties=species:S:1:Z:I:1:pos:R:3\n{WATER}", "5 columns"),
        ('1\nLattice="0 2.6 2.6 2.6 0 2.6 2.6 2.6 0"\nAr 0 0 0\n', "periodic"),
        (f'3\nLattice="3 0 0 0 20 0 0 0 20" pbc="T F F"\n{WATER}', "periodic"),
        ("3\n\nH 0 0 0\nH 0 0 0.7\nTv 0 0 2\n", "periodic"),
        ("2\n\nHe 0 0 0\n@He 0 0 3\n", "ghost"),
    ],
)
def test_files_that_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("geometry", "cause"),
    [
        ("O; H 1 0.96; H 1 0.96 2 104.5", "Z-matrix"),
        ("0 1\nO\nH 1 r\nr = 0.96", "Z-matrix"),
        *(
            (f"He 0 0 0; {ghost} 0 0 3", "ghost")
            for ghost in ("ghost-He", "Gh(He)", "X-He", "He-Bq", "He:", "Bq")
        ),
        ("0 1; He 0 0 0; --; 0 1; He 0 0 3", "fragments"),
        ("He 0 0 0; units angstrom", "density.unit"),
    ],
)
def test_geometries_that_are_refused(read, geometry, cause):
    with pytest.raises(InputError, match=cause):
        read(geometry=geometry)


def test_a_stored_config_keeps_its_unit(tmp_path):
    """Runs of the first release stored `unit: bohr` beside a file that they read in angstrom."""
    first = {
        "kind": "pyscf",
        "geometry": None,
        "xyz": "a.xyz",
        "unit": "bohr",
        "basis": "sto-3g",
        "charge": 0,
    }
    first |= {"spin": None, "method": "hf", "electrons": None, "average": False}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump({"density": first}))
    for data in {"density": first}, read_config(str(tmp_path / "config.yaml")):
        assert validate(data, Config).density.unit is None
    config = validate({"density": {"xyz": "a.xyz", "unit": "bohr"}}, Config)
    assert validate(config.model_dump(mode="json"), Config) == config


def test_an_xyz_file_on_the_command_line(cli):
    Path("li.xyz").write_text("1\n1 1\nLi 0 0 0\n")
    Path("basis.yaml").write_text("density: {kind: pyscf, basis: sto-3g}")
    status, found, _ = cli("inspect", "li.xyz", "density.basis=sto-3g", "--json")
    assert status == 0 and found["electrons"] == pytest.approx(2) and "comment line" in found["notes"][0]
    assert cli("inspect", "li.xyz", "--config", "basis.yaml", "--json")[1] == found
    assert cli("inspect", "--config", "basis.yaml", "density.xyz=li.xyz", "--json")[1] == found
    status, record, err = cli(
        "train", "li.xyz", "density.basis=sto-3g", "max_cycles=0", "tolerance=0.05", "--out", "run", "--json"
    )
    assert status == 0 and record["electrons"] == 2 and "charge 1" in err
    assert record["hartree_energy"] == pytest.approx(found["hartree_energy"])


@pytest.mark.parametrize("name", ["be", "trimer", "wire_L6"])
def test_inspect_takes_any_config(cli, name):
    status, found, _ = cli("inspect", "--config", name, "--json")
    assert status == 0 and found["electrons"] == pytest.approx(4, rel=1e-3)


def test_scf_reads_the_same_molecule_and_says_when_it_has_not_converged(cli):
    Path("a.xyz").write_text("1\n1 1\nLi 0 0 0\n")
    words = "scf", "a.xyz", "density.basis=6-31g", "scf.alpha=1", "scf.max_iterations=1", "tolerance=0.01"
    words += "--out", "run"
    status, out, _ = cli(*words)
    record = json.loads(Path("run/result.json").read_text())
    assert (status, record["electrons"], record["converged"], record["status"]) == (0, 2, False, "budget")
    assert "status       budget: the loop did not converge" in out
    assert cli(*words, "--resume", "density.charge=1")[0] == 0
    Path("a.xyz").write_text("1\n1 3\nLi 0 0 0\n")
    status, _, err = cli(*words, "--resume")
    assert status == 2 and "has changed" in err
