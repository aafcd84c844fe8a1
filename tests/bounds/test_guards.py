"""The guards behind the lower bound: the audit finds a planted well, and crossed bounds are an error."""

import numpy as np
import pytest
import torch
from support import problem_of

import sce_torch
from sce_torch import BoundError, interactions
from sce_torch.adversary import build_adversary, search, tabulator_for
from sce_torch.adversary.base import SEARCH, slack
from sce_torch.bounds.bracket import moment_bound
from sce_torch.config.potentials import NeuralConfig
from sce_torch.config.schema import Settings
from sce_torch.densities import models
from sce_torch.potentials import build_potential
from sce_torch.potentials.base import Potential
from sce_torch.ranks import Ranks
from sce_torch.solver.bounding import Auditor
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem

PAIR = models.exponential(2, 0, 2)
EXACT = 0.3391805


class Planted(Potential):
    """A potential with a Gaussian bump at every image of one point. It is a well for an electron."""

    def __init__(self, problem, smooth, place, width, depth):
        super().__init__(head=smooth.head.clone())
        self.smooth = smooth
        self.fold = problem.symmetry.spherical
        self.width = width
        self.depth = depth
        self.images = problem.tensor(problem.symmetry.orbit(place, 1e-6))

    def forward(self, x):
        y = x.norm(dim=-1, keepdim=True) * x.new_tensor([0, 0, 1]) if self.fold else x
        square = (y[..., None, :] - self.images).square().sum(-1)
        return self.smooth(x) + self.depth * torch.exp(-square / (2 * self.width**2)).sum(-1)

    def breakpoints(self):
        return float(self.images[0, -1]) + self.width * np.linspace(-5, 5, 41)


@pytest.mark.parametrize(
    ("density", "width"),
    [(models.beryllium(), 0.002), pytest.param(models.trimer(2, 0.5, 1), 0.03, marks=pytest.mark.slow)],
    ids=["sphere", "3D"],
)
def test_the_audit_finds_a_narrow_deep_well_that_training_never_saw(density, width):
    problem = build_problem(density, Settings())
    rng = np.random.default_rng(0)
    depth = 0.5
    start = Solver(problem, Settings()).state.best
    place = problem.symmetry.fold(problem.draw(1, rng))[0]
    planted = Planted(problem, start.potential, place, width, depth)
    auditor = Auditor(problem, "auto", Ranks())
    found = auditor.audit(planted, start.pool, auditor.depth(256, 1e-3, True, 1 / 8), 1e-3, (0,))
    # Any configuration with an electron in the well bounds its node's slack from above.
    witness = found.x.copy()
    witness[:, 1] = (
        place * np.where(np.linalg.norm(witness[:, :1] - place, axis=-1) < 1, -1, 1)
        if planted.fold
        else place
    )
    ceiling = slack(problem.interaction, planted, problem.tensor(witness)).numpy()
    assert (
        found.lower <= found.linear + found.weights @ np.minimum(ceiling, found.slack) + 3 * found.lower_error
    )
    plain = auditor.audit(start.potential, start.pool, auditor.depth(256, 1e-3, False), 1e-3, (0,))
    assert found.g < plain.g - 0.8 * depth and found.lower < plain.lower - 0.5 * depth


def test_a_search_that_misses_minima_ends_in_an_error_and_no_result(monkeypatch, cli, tmp_path):
    def idle(problem, adversary, starts, effort, pinned=True):
        x = starts.copy()
        x[:, 1:] = 0.7 * x[:, :1] + 0.05  # far too close to electron 0
        return x, np.ones(len(x))

    monkeypatch.setattr(search, "relax", idle)
    with pytest.raises(BoundError, match="lies above the upper bound"):
        sce_torch.solve(PAIR, max_cycles=0)
    status, out, err = cli("train", "density.kind=exponential", "max_cycles=0", "--out", "run")
    assert (status, out) == (1, "") and "missed a minimum" in err
    assert not (tmp_path / "run" / "result.json").exists()


def test_a_table_gives_the_minima_of_its_network():
    problem = problem_of("trimer")
    rng = np.random.default_rng(0)
    potential = build_potential(problem, NeuralConfig(), rng)
    potential.head += problem.tensor(rng.normal(0, 0.01, potential.head.shape))
    adversary = build_adversary("auto", problem, potential, tabulator_for("auto", problem, potential, 1e-5))
    x, value = adversary.relax(problem.tensor(problem.scatter(problem.draw(256, rng), rng)), SEARCH)
    true = slack(problem.interaction, potential, x) + potential(x[:, 0])
    assert adversary.tabulated and (value - true).square().mean().sqrt() < 1e-4
    assert (true - build_adversary("torch", problem, potential).relax(x, SEARCH).value).median() < 1e-5


def test_a_poor_potential_still_gives_a_useful_bound():
    result = sce_torch.solve(PAIR, potential={"kind": "gaussian", "sigma": 1e-3}, max_cycles=0)
    problem = result._solution.problem
    assert moment_bound(problem) / problem.hartree == pytest.approx(12**-0.5)  # the mean of r^2 is 3
    assert result.lower_paper < 0 and result.lower == pytest.approx(12**-0.5) and result.lower < EXACT


def test_a_changed_repulsion_is_honoured():
    class Doubled(interactions.Coulomb):
        def __call__(self, distance):
            return 2 / distance

    class Named(interactions.Coulomb):
        label = "mine"

    result = sce_torch.solve(PAIR, interaction=Doubled(), max_cycles=0)
    assert result.lower <= result.upper == pytest.approx(2 * EXACT, abs=1e-6)
    assert result.hartree_energy == pytest.approx(2.5, abs=1e-6) and result.lieb_oxford is None
    assert sce_torch.comotion_energy(PAIR, interaction=Named()) == pytest.approx(EXACT, abs=1e-6)
