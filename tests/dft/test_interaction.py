"""Interaction energies: what must vanish, what PySCF can check, the command, and bad input."""

import json
import warnings
from pathlib import Path

import pytest
from pyscf import gto, mp, scf
from support import SEED

import sce_torch
from sce_torch import InputError, dft
from sce_torch.dft import interaction
from sce_torch.interpolation import FORMULAS

PAIR = [[0], [1]]
slow = pytest.mark.slow


def molecule(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


def apart(atom, fragments, distance, **settings):
    return dft.interaction_energy(molecule(atom.format(distance), "cc-pvdz"), fragments, **settings)


@pytest.mark.parametrize(
    ("atom", "fragments"),
    [
        ("He 0 0 0; He 0 0 {}", PAIR),
        pytest.param("He 0 0 0; Ne 0 {} 1", PAIR, marks=slow),
        pytest.param("H 0 0 0; He {} 0 0; H 0 0 1.4", [[0, 2], [1]], marks=slow),
    ],
)
def test_distant_fragments_do_not_interact(atom, fragments):
    """SPL and LB are so exact that they still resolve the tail of W_inf at 50 bohr; see the next test."""
    for distance, names in (50, set(FORMULAS) - {"spl", "lb"}), (200, FORMULAS):
        found = apart(atom, fragments, distance)
        assert found.distant and list(found.sce) == ["fragment0", "fragment1"]
        for name in names:
            assert abs(getattr(found, name)) < 3 * found.errors[name] + 1e-9
        assert max(abs(found.spl), abs(found.lb), abs(found.isi), abs(found.revisi)) < 5e-6


@slow
@pytest.mark.parametrize(
    ("atom", "fragments"), [("He 0 0 0; He 0 0 {}", PAIR), ("H 0 0 -.7; H 0 0 .7; He 0 0 {}", [[0, 1], [2]])]
)
def test_what_is_left_at_50_bohr_is_the_cubic_tail_of_a_whole_solve(atom, fragments, monkeypatch):
    far = apart(atom, fragments, 50)
    monkeypatch.setattr(interaction.Distant, "holds", lambda *_: False)
    whole = apart(atom, fragments, 12)
    assert far.distant and not whole.distant
    assert far.w_inf == pytest.approx(whole.w_inf * (12 / 50) ** 3, abs=far.errors["w_inf"])


@pytest.mark.filterwarnings("ignore::sce_torch.DensityWarning")
def test_electrons_that_cross_the_vacuum_are_named():
    mol = molecule("He 0 0 0; Li 0 0 40", charge=1)
    with pytest.warns(RuntimeWarning, match="1.00 electrons have moved"):
        assert not interaction.Complex(mol, PAIR, True, [1, 0], None).distant
    with warnings.catch_warnings(action="error"):
        assert interaction.Complex(mol, PAIR, True, [0, 1], None).distant


def test_the_correction_is_not_the_difference_of_each_fragment_s_own_energy():
    helium = [-2.86, -1.026, -0.037, -1.5, 0.62]
    neon = [-128.5, -12.1, -0.37, -20.1, 21.9]
    summed = [a + b for a, b in zip(helium, neon)]
    assert set(interaction.size_consistent(summed, summed).values()) == {0.0}
    nothing = [0.0] * 5
    alone = [interaction.size_consistent(part, nothing)["spl"] for part in (summed, helium, neon)]
    assert abs(alone[0] - alone[1] - alone[2]) > 1e-4


@pytest.mark.parametrize("counterpoise", [True, False])
def test_the_weak_limit_is_that_of_pyscf(counterpoise):
    def energies(atom, charge):
        field = scf.RHF(molecule(atom, charge=charge)).run(conv_tol=1e-12)
        return field.e_tot, mp.MP2(field).run().e_corr

    whole = energies("Li 0 0 0; He 0 0 3.5", 1)
    first = energies("Li 0 0 0" + "; ghost-He 0 0 3.5" * counterpoise, 1)
    second = energies("ghost-Li 0 0 0; " * counterpoise + "He 0 0 3.5", 0)
    system = interaction.Complex(molecule("Li 0 0 0; He 0 0 3.5", charge=1), PAIR, counterpoise, [1, 0], None)
    found = (
        system.whole.weak.uncorrelated - system.summed.uncorrelated,
        system.whole.weak.second_order - system.summed.second_order,
    )
    assert found == pytest.approx([a - b - c for a, b, c in zip(whole, first, second)], abs=1e-7)
    assert not system.distant


def test_one_electron_has_no_correlation_and_a_bare_proton_no_run(tmp_path):
    mol = molecule("H 0 0 0; H 0 0 2", charge=1, spin=1)
    found = dft.interaction_energy(mol, PAIR, False, charges=[0, 1], out=tmp_path)
    exact = scf.UHF(mol).kernel() - scf.UHF(molecule("H 0 0 0", spin=1)).kernel()
    assert [getattr(found, name) for name in FORMULAS] == pytest.approx([exact] * len(FORMULAS), abs=1e-7)
    assert sce_torch.load(tmp_path / "complex").upper == 0
    with pytest.raises(InputError, match="already holds runs"):
        dft.interaction_energy(mol, PAIR, False, charges=[0, 1], out=tmp_path)
    again = dft.interaction_energy(mol, PAIR, False, charges=[0, 1], out=tmp_path, resume=True)
    assert again.isi == pytest.approx(found.isi, abs=1e-9)


@pytest.mark.parametrize(
    ("fragments", "options", "cause"),
    [
        ([[0, 1], [1, 2]], {}, "overlap: atom 1"),
        ([[0], [1]], {}, "missing"),
        ([[1], [2, 3]], {}, "counted from 0 to 2"),
        ([[0, 1, 2]], {}, "two fragments"),
        ([0, 1, 2], {}, "list of whole numbers"),
        ([[0], [1, 2]], {"charges": [1, 0]}, "do not add up"),
        ([[0], [1, 2]], {"charges": [0]}, "2 fragments, but 1 charges"),
        ([[0], [1, 2]], {"charges": [3, -3]}, "-1 electrons"),
        ([[0], [1, 2]], {"spins": [1, 1]}, "multiplicity"),
        ([[0], [1, 2]], {"spins": [0, 2]}, "cannot add up"),
        ([[0], [1, 2]], {"tolerence": 1e-3}, "tolerance"),
        ([[0], [1, 2]], {"resume": True}, "resume needs out"),
    ],
)
def test_bad_input_is_refused_before_any_work(monkeypatch, fragments, options, cause):
    monkeypatch.delattr(interaction, "lowest_mean_field")
    with pytest.raises(InputError, match=cause):
        dft.interaction_energy(molecule("He 0 0 0; H 0 0 5; H 0 0 6.4"), fragments, **options)


def write_config(distance):
    density = {"kind": "pyscf", "geometry": f"He 0 0 0; He 0 0 {distance}", "basis": "6-31g"}
    config = {"density": density, "fragments": PAIR, "tolerance": 1e-3, "seed": SEED}
    Path("pair.yaml").write_text(json.dumps(config))


@pytest.mark.parametrize("distance", [40, pytest.param(4, marks=slow)])
def test_the_command_agrees_with_the_function_and_resumes(cli, distance):
    write_config(distance)
    words = "interaction-energy", "--config", "pair.yaml", "--out", "out", "--jobs", "2"
    status, record, err = cli(*words, "--json")
    assert status == 0, err
    assert record == json.loads(Path("out/result.json").read_text())
    found = dft.interaction_energy(molecule(f"He 0 0 0; He 0 0 {distance}"), PAIR, tolerance=1e-3)
    assert record["uncorrelated"] == pytest.approx(found.uncorrelated, abs=1e-9)
    assert record["spl"] == pytest.approx(found.spl, abs=6 * found.errors["spl"] + 1e-9)
    assert cli(*words)[0] == 2
    status, out, _ = cli("interaction-energy", "--out", "out", "--resume")
    assert status == 0 and "revISI" in out
    write_config(distance + 1)
    status, _, err = cli(*words, "--resume")
    assert status == 2 and "another complex" in err
    assert json.loads(Path("out/result.json").read_text())["spl"] == pytest.approx(record["spl"], abs=1e-9)


def test_a_refused_command_leaves_nothing(cli):
    write_config(4)
    for word in "fragments=[[0],[0]]", "charges=[1,0]", "density.method=ccsd", "fragment=1":
        status, _, err = cli("interaction-energy", "--config", "pair.yaml", "--out", "out", word)
        assert status == 2 and err.startswith("error") and not Path("out").exists()
