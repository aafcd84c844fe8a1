"""Kohn-Sham SCE where levels meet."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from pyscf import gto

from sce_torch import dft
from sce_torch.scf.molecule.ensemble import FreeEnergy

slow = pytest.mark.slow


def molecule(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


def test_the_free_energy_s_derivatives_where_two_levels_meet():
    changes = np.random.default_rng(0).normal(size=(3, 5, 5))
    free = FreeEnergy(np.diag([-3, 0, 0, 0.2, 9.0]), changes + changes.swapaxes(1, 2), (2, 1), 0.1)
    move = torch.tensor([0.3, -0.5, 0.2], dtype=torch.float64)
    gradient, curvature = free.derivatives()
    below, here, above = (free.along(move)(step).value() for step in (-1e-4, 0, 1e-4))
    assert (above - below) / 2e-4 == pytest.approx(float(gradient @ move), rel=1e-4)
    assert (2 * here - above - below) / 1e-8 == pytest.approx(float(move @ curvature @ move), rel=1e-3)
    occupations = free.filled().occupations
    assert occupations.sum(1) == pytest.approx([2, 1]) and occupations[0, 1] == occupations[0, 2]


@pytest.mark.parametrize(
    ("atom", "charge", "spin"),
    [
        ("Li 0 0 0; H 0 0 10", 0, 0),
        pytest.param("Li 0 0 0; H 0 0 20", 0, 0, marks=slow),
        pytest.param("Li 0 0 0; H 0 0 12", 1, 1, marks=slow),
        pytest.param("He 0 0 0; H 0 0 9", 1, 0, marks=slow),
        pytest.param("Be 0 0 0; H 0 0 9", 0, 1, marks=slow),
        pytest.param("H 0 0 0; H 0 0 6; H 0 0 12; H 0 0 18", 0, 0, marks=slow),
        pytest.param("H 0 0 0; H 0 0 6; H 0 6 0; H 0 6 6", 0, 0, marks=slow),
    ],
)
def test_a_broken_bond_converges_and_never_climbs(atom, charge, spin):
    energies = []
    field = dft.KSSCE(molecule(atom, charge=charge, spin=spin))
    field.callback = lambda found: energies.append(found["e_tot"])
    field.kernel()
    lower, upper = field.e_bracket
    assert field.converged and lower <= field.e_tot <= upper < lower + 5e-3
    assert field.e_tot < min(energies) + 5e-3
    assert field.mo_occ.sum() == pytest.approx(field.mol.nelectron) and field.mo_occ.min() >= 0


@slow
def test_a_stopped_command_gives_its_best_state_and_goes_on(cli):
    words = "scf", "--config", "he_scf", "density.geometry=Li 0 0 0; H 0 0 10", "density.basis=6-31g"
    status, out, err = cli(*words, "--out", "run", "scf.max_iterations=2")
    stopped = json.loads(Path("run/result.json").read_text())
    seen = [float(line.split()[4]) for line in err.splitlines() if line.startswith("iteration")]
    assert status == 0 and "its bracket" in out and "level_shift" not in err
    assert max(seen) - min(seen) < 5e-3 or stopped["total_energy"] < min(seen) + 5e-3
    ended = cli("scf", "--out", "run", "--resume", "scf.max_iterations=40", "--json")[1]
    assert ended["converged"] and ended["e_upper"] - ended["e_lower"] < 5e-3
    assert stopped["e_lower"] <= ended["e_upper"] and ended["e_lower"] <= stopped["e_upper"]


@pytest.mark.parametrize(
    "words",
    [
        ("density.kind=wire", "density.electrons=3", "density.L=300", "potential.kind=grid"),
        pytest.param(("--config", "dot", "density.electrons=3", "density.omega=1e-3"), marks=slow),
    ],
)
def test_a_wire_and_a_dot_converge_where_their_gap_closes(cli, words):
    record = cli("scf", *words, "tolerance=1e-3", "--json")[1]
    assert record["converged"] and record["e_lower"] <= record["total_energy"] <= record["e_upper"]
    assert record["e_upper"] - record["e_lower"] < 5e-3 * record["total_energy"]
