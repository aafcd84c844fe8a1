"""The adversary for CPUs: potentials are packed into arrays for the compiled BFGS."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sce_torch.adversary.base import Effort, Minima
from sce_torch.arrays import Array
from sce_torch.interactions import Interaction
from sce_torch.kernels import bfgs
from sce_torch.kernels.fields import BLOCK, Bells, Network, Table
from sce_torch.kernels.lanes import rows
from sce_torch.potentials.base import Potential
from sce_torch.potentials.gaussian import Gaussian
from sce_torch.potentials.neural import Neural
from sce_torch.problem import Problem, ProfileProblem
from sce_torch.threads import thread_map


def _numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def _table(knots: Array, value: Array, slope: Array, tail: float, radial: bool) -> Table:
    step, secant = np.diff(knots), np.diff(value) / np.diff(knots)
    square = (3 * secant - 2 * slope[:-1] - slope[1:]) / step
    cube = (slope[:-1] + slope[1:] - 2 * secant) / step**2
    cells = np.stack([knots, value, slope, np.append(square, 0), np.append(cube, 0)], 1)
    position = 0.5 + 0.5 * knots / (1 + np.abs(knots))
    finder = np.searchsorted(position, np.linspace(0, 1, 2**14) - 1e-12) - 1
    return Table(cells, finder.clip(0).astype(np.int32), tail, radial)


@cache
def _pair_table(interaction: Interaction) -> Table:
    d = torch.from_numpy((interaction.softening or 1.0) * np.sinh(np.linspace(1e-9, 16, 2000)))
    return _table(_numpy(d), _numpy(interaction(d)), _numpy(interaction.derivative(d)), 1.0, False)


def _potential_table(problem: ProfileProblem, potential: Potential) -> Table:
    knots, far = problem.fine_knots(max(len(potential.head), 64), 6), np.geomspace(1, 1e3, 60)
    knots = np.unique(np.concatenate([knots, knots[0] * far, knots[-1] * far, potential.breakpoints()]))
    knots = knots[(np.diff(knots, prepend=-np.inf) > 1e-7) & ((knots >= 0) | (problem.dim == 1))]
    value, gradient = potential.gradient(problem.tensor(problem.on_axis(knots)))
    return _table(knots, _numpy(value), _numpy(gradient[:, -1]), problem.electrons - 1.0, problem.dim == 3)


def _network(potential: Neural, dtype: Any) -> Network:
    def padded(tensor: Tensor) -> Any:
        array = _numpy(tensor)
        return np.ascontiguousarray(np.pad(array, [(0, -n % BLOCK) for n in array.shape]), dtype)

    first, head = potential.mixing @ potential.weight1, potential.head[: potential.width]
    sites = torch.column_stack([potential.centres, potential.scales**2, potential.total_charges()])
    widest = max(*first.shape, potential.width) + BLOCK
    return Network(
        _numpy(sites).astype(dtype),
        padded(first),
        padded(potential.shift @ potential.weight1 + potential.bias1),
        padded(potential.weight2),
        padded(potential.bias2),
        padded((potential.weight2 * head).T),
        padded(first.T),
        padded(head),
        np.zeros(widest, dtype),
        rows(5, widest, dtype=dtype),
    )


def _run(field: Any, interaction: Interaction, rules: bfgs.Rules, starts: Array) -> tuple[Array, Array]:
    x, values, pair = np.array(starts, order="C"), np.empty(len(starts)), _pair_table(interaction)

    def work(part: slice) -> None:
        own = field
        if isinstance(field, Network):
            own = field._replace(scratch=rows(*field.scratch.shape[:2], dtype=field.scratch.dtype))
        bfgs.relax(own, pair, rules, bfgs.workspace(*x.shape[1:]), x[part], values[part])

    # Each lane's arithmetic is its own, so the result does not depend on the split.
    size = int(np.clip(-(-len(x) // torch.get_num_threads()), 64, max(256, 40_000 // x.shape[1])))
    thread_map(work, [slice(i, i + size) for i in range(0, len(x), size)])
    return x, values


def relax_angles(interaction: Interaction, starts: Array, effort: Effort) -> tuple[Array, Array]:
    """Minimise the repulsion of configurations (M, N, 3) over directions, with every radius fixed."""
    rules = bfgs.Rules(0, True, effort.steps, effort.tolerance, 0.0, interaction.softening)
    return _run(_pair_table(interaction), interaction, rules, starts)


class Compiled:
    """Along one coordinate v is tabulated; in 3D a network is explored in float32 and polished in float64."""

    def __init__(self, problem: Problem, potential: Potential) -> None:
        self.problem, self.noise = problem, 0.0
        self.quick: Table | Bells | Network
        self.exact: Table | Bells | Network
        if isinstance(problem, ProfileProblem):
            self.quick = self.exact = _potential_table(problem, potential)
        elif isinstance(potential, Gaussian):
            centres, widths, charges = potential.pseudocharge(potential.head)
            self.quick = self.exact = Bells(_numpy(torch.column_stack([centres, 0.5**0.5 / widths, charges])))
        else:
            assert isinstance(potential, Neural)
            self.quick, self.exact = _network(potential, np.float32), _network(potential, np.float64)
            size = potential.head.norm() + potential.total_charges().abs().sum()
            self.noise = 3e-7 * problem.electrons**0.5 * float(size)

    def relax(self, starts: Tensor, effort: Effort, pinned: bool = True) -> Minima:
        interaction, noise = self.problem.interaction, 0.0 if effort.exact else self.noise
        rules = bfgs.Rules(int(pinned), False, effort.steps, effort.tolerance, noise, interaction.softening)
        x, values = _run(self.exact if effort.exact else self.quick, interaction, rules, _numpy(starts))
        return Minima(self.problem.tensor(x), self.problem.tensor(values))
