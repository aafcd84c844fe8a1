"""The tuned adversaries against one torch.optim.LBFGS for each start."""

import numpy as np
import pytest
import torch
from support import problem_of

from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import POLISH, SEARCH, slack
from sce_torch.config.potentials import GaussianConfig, GridConfig, NeuralConfig
from sce_torch.potentials import build_potential

CASES = {
    "sphere": ("sphere", NeuralConfig()),
    "line": ("line", GridConfig(kind="grid")),
    "network in 3D": ("trimer", NeuralConfig()),
    "Gaussians in 3D": ("trimer", GaussianConfig(kind="gaussian")),
}


@pytest.fixture(params=CASES)
def setting(request):
    name, config = CASES[request.param]
    problem = problem_of(name)
    rng = np.random.default_rng(0)
    potential = build_potential(problem, config, rng)
    potential.head += problem.tensor(rng.normal(0, 1e-3, potential.head.shape))
    return problem, potential, problem.tensor(problem.scatter(problem.draw(1, rng).repeat(40, 0), rng))


@pytest.mark.parametrize("kind", ["compiled", "torch"])
def test_minima_are_as_deep_as_the_reference_s(setting, kind):
    problem, potential, starts = setting
    tuned, reference = (build_adversary(name, problem, potential) for name in (kind, "reference"))
    x, value = tuned.relax(starts, POLISH)
    assert torch.equal(x[:, 0], starts[:, 0])
    true = slack(problem.interaction, potential, x) + potential(x[:, 0])
    torch.testing.assert_close(value, true, atol=1e-6, rtol=0)
    assert true.min() <= reference.relax(starts[:3], SEARCH).value.min() + 1e-6
    assert (reference.relax(x[:6], SEARCH).value >= true[:6] - 1e-6).all()  # each is a local minimum


def test_free_minima_agree(setting):
    """Two searches may end in different minima, but each adversary must confirm all of the other's."""
    problem, potential, starts = setting
    compiled, plain = (build_adversary(name, problem, potential) for name in ("compiled", "torch"))
    for first, second in (compiled, plain), (plain, compiled):
        x = first.relax(starts, SEARCH, pinned=False).x
        x, value = first.relax(x, POLISH, pinned=False)
        torch.testing.assert_close(value, slack(problem.interaction, potential, x), atol=1e-6, rtol=0)
        torch.testing.assert_close(second.relax(x, SEARCH, pinned=False).value, value, atol=1e-4, rtol=0)


def test_a_result_does_not_depend_on_its_neighbours_in_the_batch(setting):
    problem, potential, starts = setting
    adversary = build_adversary("compiled", problem, potential)
    assert torch.equal(adversary.relax(starts, SEARCH).x[17:], adversary.relax(starts[17:], SEARCH).x)
