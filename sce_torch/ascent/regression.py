"""Fitting all weights to noisy forces, such as those of a sampled plan, by stochastic descent."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Indices
from sce_torch.ascent.refit import Targets, residual_targets
from sce_torch.ascent.soap import Soap
from sce_torch.kernels.backward import new_tape, record
from sce_torch.kernels.fields import network_scratch
from sce_torch.kernels.forms import in_space
from sce_torch.kernels.lanes import LANES
from sce_torch.potentials.base import Potential
from sce_torch.potentials.neural import Neural
from sce_torch.ranks import Ranks
from sce_torch.threads import thread_map, thread_slices

BATCH = 512  # over all ranks
FEWEST_BLOCKS = 16  # of 16 points, for one thread
RATE = 1e-2
WARM_UP = 20  # steps, in which the eigenbases settle
COOLING = 0.7  # the last share of the steps, over which the rate falls to zero


Gradients = Callable[[Indices], Tensor]  # rows of the targets -> the loss, then its gradient by each weight


def _by_autograd(potential: Potential, aim: Targets, weights: list[Tensor]) -> Gradients:
    aim = residual_targets(potential, aim)

    def gradients(rows: Indices) -> Tensor:
        batch = aim.rows(torch.as_tensor(rows, device=aim.points.device))
        with torch.enable_grad():
            potential.requires_grad_(True)
            loss = batch.loss(*potential.correction(potential.inputs(batch.points), potential.head))
            parts = torch.autograd.grad(loss, weights, materialize_grads=True)
            potential.requires_grad_(False)
        return torch.cat([loss.detach()[None], *(part.flatten() for part in parts)])

    return gradients


def _by_kernel(network: Neural, aim: Targets, size: int) -> Gradients:
    points, force = (torch.from_numpy(in_space(part.numpy())) for part in (aim.points, aim.force))
    columns = torch.column_stack([points, force, aim.value, aim.value_root**2, aim.force_root**2])
    table = columns.float().numpy()
    field = network.packed(np.float32)
    parts = thread_slices(size // LANES, FEWEST_BLOCKS, size)
    work = [
        (part, network_scratch(field), new_tape(field, len(range(size // LANES)[part]))) for part in parts
    ]
    (inputs, _) = network.mixing.shape
    (inner, outer) = network.weight2.shape
    sites = len(network.charges)

    def gradients(rows: Indices) -> Tensor:
        field = network.packed(np.float32)
        aims = table[rows].reshape(-1, LANES, 9).transpose(0, 2, 1).copy()
        transposed = field.weight2.T.copy()
        thread_map(lambda w: record(field._replace(scratch=w[1]), transposed, aims[w[0]], w[2]), work)
        total = torch.zeros((), dtype=torch.float64)
        for part, _, tape in work:
            blocks = len(aims[part])
            sums = torch.from_numpy(tape.sums.sum(1)).double()
            a1, e1, a2, e2 = (torch.from_numpy(array).view(-1, 2 * blocks * LANES) for array in tape[:4])
            bias1, bias2 = (e.view(len(e), blocks, 2, LANES)[:, :, 0].sum((1, 2)).double() for e in (e1, e2))
            first = network.mixing.T @ (a1[:inputs] @ e1[:inner].T).double()
            first.addr_(network.shift, bias1[:inner])
            second = (a2[:inner] @ e2[:outer].T).double()
            moved = sums[-1 - sites : -1] @ network.transfers
            pieces = first.flatten(), bias1[:inner], second.flatten(), bias2[:outer], sums[:outer], moved
            total = total + torch.cat([sums[-1:] / 2, *pieces]) * 2
        return total

    return gradients


def loss_gradients(potential: Potential, aim: Targets, size: int) -> Gradients:
    """For batches of `size` rows, a multiple of 16; in the order of `hidden_parameters`, then the head."""
    if isinstance(potential, Neural) and potential.runs_compiled(aim.points):
        return _by_kernel(potential, aim, size)
    return _by_autograd(potential, aim, [*potential.hidden_parameters(), potential.head])


def regress(potential: Potential, aim: Targets, steps: int, ranks: Ranks, rng: np.random.Generator) -> None:
    """Change a potential that is linear in its head. `aim` holds this rank's points."""
    weights = [*potential.hidden_parameters(), potential.head]
    size = -(-BATCH // (ranks.count * LANES)) * LANES
    optimizer = Soap(weights)
    gradients = loss_gradients(potential, aim, size)
    for step in range(steps):
        sums = ranks.sum(gradients(rng.integers(len(aim.points), size=size)))
        rate = RATE * min(1, (step + 1) / WARM_UP, (1 - step / steps) / COOLING)
        # The gradient of the loss's logarithm: a batch with an outlier then counts no more than another.
        optimizer.step(list((sums[1:] / (sums[0] + 1e-30)).float().split([w.numel() for w in weights])), rate)
