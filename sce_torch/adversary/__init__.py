"""The inner problem: minimising c(x) - sum_i v(r_i) over the electrons' positions."""

import numpy as np
import torch

from sce_torch.adversary import compiled
from sce_torch.adversary.base import Adversary, Effort
from sce_torch.adversary.batched import Batched
from sce_torch.adversary.fractional import Mixed
from sce_torch.adversary.reference import Reference
from sce_torch.adversary.table import REACH, Tabulator
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions.numerics import compiled_pair, outlasts_coulomb
from sce_torch.kernels.forms import ABSENT, Network
from sce_torch.potentials.base import Potential

COMPILED = ("auto", "compiled")  # on the CPU, wherever the potential is


def tabulator_for(
    kind: str, problem: Problem, potential: Potential, error: float, rough: bool = False
) -> Tabulator | None:
    """For many searches in potentials like this one, to about `error` in a configuration's energy.

    A `rough` table is smaller, even if that misses the error.
    None unless the adversary would otherwise evaluate a network.
    """
    # A table is flat far out, and a taper that grows there would make a well of that.
    if (
        isinstance(problem, ProfileProblem)
        or kind not in COMPILED
        or outlasts_coulomb(problem.interaction, REACH)
    ):
        return None
    field = potential.bare.compiled(problem)
    return (
        Tabulator(problem, field.exact, error, rough) if field and isinstance(field.exact, Network) else None
    )


def build_adversary(
    kind: str, problem: Problem, potential: Potential, tabulator: Tabulator | None = None
) -> Adversary:
    """`auto` is compiled if the potential and the interaction have compiled forms, else torch."""
    adversary = _for_whole_counts(kind, problem, potential, tabulator)
    return Mixed(adversary, problem, potential) if problem.count.vacancy else adversary


def _for_whole_counts(
    kind: str, problem: Problem, potential: Potential, tabulator: Tabulator | None
) -> Adversary:
    if kind in COMPILED:
        field = potential.compiled(problem)
        pair = compiled_pair(problem.interaction)
        if field is not None and pair is not None:
            return compiled.Compiled(problem, field, pair, tabulator(field.quick) if tabulator else None)
        if kind == "compiled":
            which = "interaction" if field is not None else f"potential of the kind {potential.kind}"
            raise InputError(f"This {which} has no compiled form; use adversary.kind=auto.")
    return (Reference if kind == "reference" else Batched)(problem.interaction, potential)


def relax_angles(problem: Problem, starts: Array, effort: Effort) -> tuple[Array, Array]:
    """Minimise the repulsion of configurations (M, N, dim) over directions, with every radius fixed."""
    interaction = problem.interaction
    x = np.full_like(starts, ABSENT)
    values = np.zeros(len(starts))
    for rows, group, _ in problem.count.groups(starts):
        if group.shape[1] > 1 and compiled_pair(interaction) is not None:
            group, values[rows] = compiled.relax_angles(interaction, group, effort)
        elif group.shape[1] > 1:
            found = Batched(interaction, None).relax(torch.from_numpy(group), effort, pinned=False)
            group = found.x.numpy()
            values[rows] = found.value.numpy()
        x[rows, : group.shape[1]] = group
    return x, values
