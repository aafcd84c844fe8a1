"""The adversary for CPUs: the compiled BFGS, on the compiled forms of the potential and the repulsion."""

import numpy as np
from torch import Tensor

from sce_torch.adversary.base import Effort, Minima
from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.interactions import Coulomb, Interaction
from sce_torch.interactions.numerics import compiled_pair
from sce_torch.kernels import bfgs
from sce_torch.kernels.fields import with_scratch
from sce_torch.kernels.forms import ABSENT, CompiledPotential, Form, Sum, Table
from sce_torch.kernels.lanes import LANES
from sce_torch.potentials.base import ROUNDING, to_numpy
from sce_torch.threads import thread_map, thread_slices


def _run(field: Form, pair: Table, rules: bfgs.Rules, starts: Array) -> tuple[Array, Array]:
    x = np.array(starts, order="C")
    values = np.empty(len(starts))
    dtype = np.float32 if rules.noise else np.float64

    def work(part: slice) -> None:
        workspace = bfgs.workspace(x.shape[1], x.shape[2], dtype)
        bfgs.relax(with_scratch(field), pair, rules, workspace, x[part], values[part])

    # Each lane's arithmetic is its own, so the result does not depend on the split.
    fewest = 4 * LANES  # in one call, so that few lanes idle at its end
    most = max(4 * fewest, 40_000 // x.shape[1])  # so that an interrupt is answered soon
    thread_map(work, thread_slices(len(x), fewest, most))
    return x, values


def _rules(
    interaction: Interaction, effort: Effort, pinned: bool, on_spheres: bool, noise: float
) -> bfgs.Rules:
    pair = float(interaction.softening), not isinstance(interaction, Coulomb)
    return bfgs.Rules(int(pinned), on_spheres, effort.steps, effort.tolerance, noise, *pair)


def relax_angles(problem: Problem, starts: Array, effort: Effort) -> tuple[Array, Array]:
    """Minimise the repulsion of configurations (M, N, dim) over directions, with every radius fixed."""
    pair = compiled_pair(problem.interaction)
    rules = _rules(problem.interaction, effort, False, True, 0.0)
    x = np.full_like(starts, ABSENT)
    values = np.zeros(len(starts))
    for rows, group, _ in problem.count.groups(starts):
        if group.shape[1] > 1:
            group, values[rows] = _run(pair, pair, rules, group)
        x[rows, : group.shape[1]] = group
    return x, values


class Compiled:
    def __init__(self, problem: Problem, field: CompiledPotential, table: Form | None) -> None:
        self.problem = problem
        self.field = field
        self.pair = compiled_pair(problem.interaction)
        self.table = table
        self.tabulated = table is not None

    def relax(self, starts: Tensor, effort: Effort, pinned: bool = True) -> Minima:
        form = self.field.quick
        noise = self.field.noise
        if self.table is not None:
            form = self.table
            noise = ROUNDING * self.problem.electrons**1.5  # v is about N in size, and N roundings add up
        elif effort.exact and not isinstance(form, Sum):  # a spline is float32 itself
            form = self.field.exact
            noise = 0.0
        rules = _rules(self.problem.interaction, effort, pinned, False, noise)
        x, values = _run(form, self.pair, rules, to_numpy(starts))
        return Minima(self.problem.tensor(x), self.problem.tensor(values))
