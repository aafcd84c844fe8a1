"""Newton's method on a soft minimum."""

import numpy as np
import pytest
import torch
from scipy import sparse
from support import SEED

from sce_torch.ascent.newton import Newton, SoftMinimum, SparseSoftMinimum


@pytest.mark.parametrize("nodes", [1, 7])
def test_it_ends_where_the_gradient_vanishes(nodes):
    rng = np.random.default_rng(SEED)
    level, slope, pull, start = (
        torch.tensor(rng.normal(size=s)) for s in ((nodes, 30), (nodes, 30, 4), 4, 4)
    )
    weights = torch.tensor(rng.uniform(0.5, 1, nodes))
    metric = 0.1 * torch.eye(4, dtype=torch.float64)
    if nodes == 1:
        cuts = SparseSoftMinimum(level, sparse.csr_array(slope[0].numpy()), weights, 0.05, active=0)
    else:
        cuts = SoftMinimum(level, slope, weights, 0.05, active=0)
    step = Newton(steps=100).maximise([cuts], pull, metric, start).requires_grad_()
    soft = -0.05 * torch.logsumexp((slope @ step - level) / 0.05, 1)
    (weights @ soft + pull @ step - step @ metric @ step / 2).backward()
    assert step.grad.abs().max() < 1e-5
