"""Keeping an `SCEModule`'s parameters, which the user may change or load, in step with the solver's state."""

import itertools
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from sce_torch.potentials import restore_potential
from sce_torch.potentials.base import Potential
from sce_torch.solver.state import Candidate
from sce_torch.storage.checkpoint import Checkpoint


def same_weights(one: nn.Module, other: nn.Module) -> bool:
    first = one.state_dict()
    second = other.state_dict()
    return first.keys() == second.keys() and all(
        torch.equal(v.cpu(), second[k].cpu()) for k, v in first.items()
    )


def snapshot(checkpoint: Checkpoint, held: Candidate, weights: Potential) -> Checkpoint:
    """The checkpoint of `weights`, which began as a copy of `held`. If they differ, training starts there."""
    state = checkpoint.state
    assert state is not None
    if same_weights(weights, held.potential):
        return replace(checkpoint, held=None if checkpoint.solution else held)
    potential = weights.copy().to(checkpoint.problem.device, torch.float64).requires_grad_(False)
    held = Candidate(potential, held.pool, -math.inf)
    state = replace(
        state, current=held, best=held, widths=[], closing=None, bracket=None, minima=None, stalled=False
    )
    state.plan = None
    state.flow = replace(state.flow, potential=None, stalled=False)
    return replace(checkpoint, state=state, solution=None, record=None)


def in_stored_form(potential: Potential, weights: dict[str, Any], prefix: str) -> Potential:
    """A potential that can load the `weights` under `prefix`: in training a network may gain a spline."""
    stored = {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}
    if not (stored and "spline" in stored | potential.state_dict()):
        return potential
    device = potential.head.device
    copies = {name: value.detach().to(device, torch.float64, copy=True) for name, value in stored.items()}
    return restore_potential("neural", copies).requires_grad_(True)


def take_shapes(module: nn.Module, weights: dict[str, Any], prefix: str) -> None:
    """Resize a module's tensors to load `weights`, as the potential grows. A user's network is left alone."""
    for name, tensor in itertools.chain(module.named_parameters(), module.named_buffers()):
        new = weights.get(prefix + name)
        may_grow = name.replace(".inner.", ".").count(".") == 1
        if may_grow and isinstance(new, Tensor) and new.shape != tensor.shape:
            tensor.data = tensor.new_empty(new.shape)
            tensor.grad = None
