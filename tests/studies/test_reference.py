"""The shipped reference table, and the checks that rest on it."""

import numpy as np
import pytest
from support import ROOT

import sce_torch
from sce_torch import InputError, dft
from sce_torch.config.densities import BohrConfig, PyscfConfig
from sce_torch.config.loading import read_config
from sce_torch.sources import build_density
from sce_torch.studies import oscillations, questions, reference
from sce_torch.table import read_table


def test_the_manual_shows_the_table_of_the_shipped_configs():
    rows = read_table()
    page = (ROOT / "docs/atoms.md").read_text()
    assert rows.keys() == {path.stem for path in ROOT.glob("configs/reference/*/*.yaml")}
    assert reference.with_tables(page, rows) == page != reference.with_tables(page, rows | {"Ne": rows["Ar"]})


def test_every_row_is_consistent():
    for row in read_table().values():
        density = read_config(row["config"])["density"]
        assert (density.get("basis", ""), row["status"]) == (row["basis"], "tolerance")
        assert row["lower"] <= row["estimate"] <= row["upper"] and 1 < row["lieb_oxford"] < 1.58
        if row["group"] != "molecule":
            assert row["lower"] - row["lower_error"] <= row["comotion_energy"] * (1 + 1e-7)
        elif row["electrons"] <= 10:
            assert row["upper"] - row["lower"] <= 1.6e-3


def test_a_row_is_looked_up_and_repeated(cli):
    row = sce_torch.reference("He")
    assert cli("reference", "He", "--json")[1] == row and "H2O_ccsd" in cli("reference")[1]
    again = cli("train", "--config", row["config"], "--json")[1]
    assert again["estimate"] == pytest.approx(row["estimate"], rel=3e-5)
    with pytest.raises(InputError, match="did you mean 'H2O'"):
        sce_torch.reference("h2o")
    assert "reference/Ne" in cli("train", "--config", "reference/ne")[2]


def test_a_bohr_atom_has_the_moments_of_its_orbitals():
    density = build_density(BohrConfig(kind="bohr", electrons=10))
    assert density.second_moment == pytest.approx((2 * 3 + 2 * 42 + 6 * 30) / 10)


def test_the_coefficient_b_is_the_published_one_on_the_published_energy():
    assert pytest.approx(0.005317, abs=1e-6) == questions.PC_GRADIENT
    assert questions.coefficient(sce_torch.reference("Bohr10"), 7.561855) == pytest.approx(0.004804, abs=1e-6)


def test_the_zero_point_term_by_a_route_of_its_own(beryllium):
    x = beryllium.sample(4000).numpy()
    checked = oscillations.zero_point(x, np.full(len(x), 1 / len(x)))
    assert checked == pytest.approx(dft.w_inf_prime(beryllium), rel=1e-2)


@pytest.mark.slow
def test_the_published_zero_point_term_of_neon_follows_from_its_own_recipe():
    density = build_density(PyscfConfig(**read_config("reference/Ne")["density"]))
    routes = questions._routes("Ne", sce_torch.solve(density, tolerance=1e-2))
    assert routes["co-motion, SCE1's formula"] == pytest.approx(questions.PUBLISHED["Ne"], rel=0.015)
