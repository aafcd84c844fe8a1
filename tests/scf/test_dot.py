"""The self-consistent quantum dot."""

import numpy as np
import pytest
from support import FIXTURES, SEED

import sce_torch
from sce_torch.config.densities import DotConfig
from sce_torch.interactions import Coulomb
from sce_torch.scf.dot.equations import DotEquations
from sce_torch.storage.checkpoint import read_checkpoint


def test_a_stored_loop_goes_on_from_its_own_density():
    stored = read_checkpoint(FIXTURES / "v2" / "dot_scf")
    equations = DotEquations(stored.config.density, Coulomb(), SEED, stored.scf["loop"]["model"])
    points = np.outer(np.linspace(0, 4, 9), [1, 0])
    assert equations.density()(points) == pytest.approx(stored.problem.density(points), rel=1e-8)
    assert any(equations.advance(equations.width(1e-4)).converged for _ in range(20))


def test_a_fractional_count_lies_below_the_mean_of_the_whole_ones():
    equations = DotEquations(DotConfig(kind="dot", electrons=1.5, omega=1), Coulomb(), SEED)
    steps = (equations.advance(equations.width(1e-3)) for _ in range(40))
    energy = next(step.total_energy for step in steps if step.converged)
    assert energy == pytest.approx(1.71944, abs=3e-4) and energy < (1 + 2.547632) / 2


def test_a_dot_of_two_electrons_and_its_resumption(cli):
    words = "scf", "--config", "dot", "density.electrons=2", "density.omega=1", "--out", "run", "--json"
    assert not cli(*words, "scf.max_iterations=2", "max_cycles=0")[1]["converged"]
    record = cli(*words, "--resume")[1]
    assert record["converged"] and record["total_energy"] == pytest.approx(2.547632, abs=5e-5)
    assert record["vee_sce"] == pytest.approx(0.52897, rel=1e-3) and record["occupations"] == pytest.approx(
        [2]
    )
    # The virial theorem: 2 T_s + V is twice the trap's energy.
    trap = sce_torch.load("run").density.second_moment
    assert 2 * (record["total_energy"] - trap) - record["vee_sce"] == pytest.approx(2 * trap, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("electrons", "omega", "comotion"), [(5, 0.001, 0.09486726), (6, 0.28, 6.79471)])
def test_dots_reach_or_undercut_the_comotion_energy(cli, electrons, omega, comotion):
    record = cli(
        "scf", "--config", "dot", f"density.electrons={electrons}", f"density.omega={omega}", "--json"
    )[1]
    assert record["converged"] and record["gap"] < 1e-4
    assert 0.997 * comotion < record["total_energy"] < comotion + 1e-4 * record["vee_sce"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_loop_does_not_end_where_its_two_estimates_cross(seed):
    equations = DotEquations(DotConfig(kind="dot", electrons=5, omega=0.001), Coulomb(), seed)
    assert any(equations.advance(equations.width(1e-4)).converged for _ in range(200))
    assert equations.vee == pytest.approx(0.06178, rel=2e-3)  # at the crossing it is about 1% lower
