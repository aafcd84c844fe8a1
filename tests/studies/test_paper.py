"""The paper's own potentials and optimiser, and the command that makes its tables and figures."""

import numpy as np
import pytest
import torch

import sce_torch
from sce_torch import densities
from sce_torch.cli import main
from sce_torch.config.loading import read_config, validate
from sce_torch.config.schema import Config
from sce_torch.scf.wire.model import WireModel
from sce_torch.studies.paper import beryllium, trimer
from sce_torch.studies.paper.runs import Runs

TRIMER = {  # N: lower_paper / N at the paper's parameters, and optimised
    2: (0.1964, 0.19657),
    3: (0.4518, 0.45626),
    4: (0.7323, 0.73370),
    5: (1.0368, 1.03852),
    6: (1.3452, 1.34618),
}


def cells(text):
    rows = (line.strip("|").split("|") for line in text.splitlines() if line.startswith("|"))
    return {name.strip(): [cell.strip() for cell in rest] for name, *rest in rows}


@pytest.mark.slow
def test_one_gaussian_by_nelder_mead(tmp_path):
    result = Runs(tmp_path, {}).train("be_gaussian1")
    assert result.lower_paper / 4 == pytest.approx(0.64739, abs=1e-5)
    assert result.parameters["sigma"] == pytest.approx(0.8630, abs=1e-3)
    assert result.status == "ansatz_limit"


def test_the_papers_two_gaussians_have_a_deeper_minimum(tmp_path):
    result = Runs(tmp_path, {"max_cycles": 0}).train("be_gaussian2", "", beryllium.PRINTED_PARAMETERS)
    assert result.g == pytest.approx(-5.98742, abs=1e-5)
    assert result.lower_paper / 4 == pytest.approx(0.76053, abs=1e-5)


def test_the_comotion_potential_attains_the_comotion_energy():
    density = densities.models.exponential(2, 0.0, 2.0)
    r, v = beryllium.comotion_potential(density)
    middle = density.quantile(np.array([0.5]))[0]  # where the two electrons face each other
    g = 0.5 / middle - 2 * np.interp(middle, r, v)
    t, weights = density.rule(512)
    assert 2 * weights @ np.interp(t, r, v) + g == pytest.approx(0.3391805, rel=1e-4)


@pytest.mark.parametrize(("length", "spacing", "extent"), [(6, 1.5, 7.5), (14, 4, 28)])
def test_the_papers_grid_is_even_and_starts_from_the_smoothed_potential(length, spacing, extent):
    loop = WireModel(validate(read_config(f"wire_paper_L{length}"), Config), None)
    problem, state, *_ = loop.snapshot()

    def v(x):
        return state.current.potential(torch.from_numpy(problem.inward(x[:, None]))).numpy() / problem.length

    inside = np.arange(0, extent + 0.1, spacing)
    beyond = extent + spacing * np.array([1, 2, 7.3])
    assert len(state.current.potential.head) == len(inside)
    assert v(inside + 0.3) == pytest.approx(v(-inside - 0.3))
    assert v(beyond) == pytest.approx(3 / beyond)
    assert v(inside) == pytest.approx(loop.equations.comotion().potential(inside), rel=0.1)


def test_the_command_refuses_to_change_the_papers_systems(tmp_path, capsys):
    assert main(["paper", "density.L=3", "--out", str(tmp_path)]) == 2
    assert "The paper fixes density.L" in capsys.readouterr().err
    assert main(["paper", "scf.share=0.3", "--only", "trimer", "--out", str(tmp_path)]) == 2
    assert "only the wire" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_makes_every_table_and_figure(tmp_path):
    assert main(["paper", "--out", str(tmp_path)]) == 0
    be, wire, three = (
        cells((tmp_path / f"paper_{name}.md").read_text()) for name in ("beryllium", "wire", "trimer")
    )
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert float(be["two Gaussians, `lower_paper`"][1]) == pytest.approx(0.7958, abs=5e-5)
    assert [float(cell.split()[0]) for cell in wire["V, dual"]] == pytest.approx([1.025338, 0.340254], 1e-3)
    for row, expected in zip(("`lower_paper` at those", "`lower_paper`, optimised"), zip(*TRIMER.values())):
        assert list(map(float, three[row])) == pytest.approx(expected, rel=5e-4)
    network = sce_torch.load(tmp_path / "runs" / "be")
    r, exact = beryllium.comotion_potential(network.density)
    assert np.abs(network.potential(network.density.place(r)).numpy() - exact).max() < 5e-3


def test_the_trimer_at_the_papers_parameters(tmp_path):
    bound = trimer.bound_at_printed(Runs(tmp_path, {}), 2)
    assert bound / 2 == pytest.approx(TRIMER[2][0], abs=1e-4)
