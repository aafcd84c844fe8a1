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
from sce_torch.kernels.forms import CompiledPotential, Form, Sum, Table
from sce_torch.potentials.base import to_numpy
from sce_torch.threads import thread_map, thread_slices

TABLE_ROUNDING = 3e-7  # of float32: v is about N in size, and N roundings add up
FEWEST = 64  # configurations in one call, so that few lanes idle at its end
CALL_ELECTRONS = 40_000  # ... and about the most electrons, so that an interrupt is answered soon


def _run(field: Form, pair: Table, rules: bfgs.Rules, starts: Array) -> tuple[Array, Array]:
    x = np.array(starts, order="C")
    values = np.empty(len(starts))
    dtype = np.float32 if rules.noise else np.float64

    def work(part: slice) -> None:
        bfgs.relax(
            with_scratch(field),
            pair,
            rules,
            bfgs.workspace(x.shape[1], x.shape[2], dtype),
            x[part],
            values[part],
        )

    # Each lane's arithmetic is its own, so the result does not depend on the split.
    most = max(4 * FEWEST, CALL_ELECTRONS // x.shape[1])
    thread_map(work, thread_slices(len(x), FEWEST, most))
    return x, values


def _rules(
    interaction: Interaction, effort: Effort, pinned: bool, on_spheres: bool, noise: float
) -> bfgs.Rules:
    pair = float(interaction.softening), not isinstance(interaction, Coulomb)
    return bfgs.Rules(int(pinned), on_spheres, effort.steps, effort.tolerance, noise, *pair)


def relax_angles(interaction: Interaction, starts: Array, effort: Effort) -> tuple[Array, Array]:
    pair = compiled_pair(interaction)
    return _run(pair, pair, _rules(interaction, effort, False, True, 0.0), starts)


def relax_pinned(
    field: Table, interaction: Interaction, starts: Array, effort: Effort
) -> tuple[Array, Array]:
    """As `Compiled.relax`, in a tabulated v that belongs to no problem."""
    return _run(field, compiled_pair(interaction), _rules(interaction, effort, True, False, 0.0), starts)


class Compiled:
    def __init__(self, problem: Problem, field: CompiledPotential, pair: Table, table: Form | None) -> None:
        self.problem = problem
        self.field = field
        self.pair = pair
        self.table = table
        self.tabulated = table is not None

    def relax(self, starts: Tensor, effort: Effort, pinned: bool = True) -> Minima:
        form = self.field.quick
        noise = self.field.noise
        if self.table is not None:
            form = self.table
            noise = TABLE_ROUNDING * self.problem.electrons**1.5
        elif effort.exact and not isinstance(form, Sum):  # a spline is float32 itself
            form = self.field.exact
            noise = 0.0
        rules = _rules(self.problem.interaction, effort, pinned, False, noise)
        x, values = _run(form, self.pair, rules, to_numpy(starts))
        return Minima(self.problem.tensor(x), self.problem.tensor(values))
