"""The inner problem: minimising c(x) - sum_i v(r_i) over the electrons' positions."""

from sce_torch.adversary.base import Adversary
from sce_torch.adversary.batched import Batched, Reference
from sce_torch.adversary.compiled import Compiled, relax_angles
from sce_torch.adversary.fractional import Mixed
from sce_torch.adversary.table import Tabulation, Tabulator
from sce_torch.errors import InputError
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions.numerics import outlasts_coulomb
from sce_torch.kernels.forms import Network
from sce_torch.potentials.base import Potential

__all__ = ["build_adversary", "relax_angles", "tabulator_for"]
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
        or outlasts_coulomb(problem.interaction, Tabulation().reach)
    ):
        return None
    field = potential.bare.compiled(problem)
    return (
        Tabulator(problem, field.exact, error, rough) if field and isinstance(field.exact, Network) else None
    )


def build_adversary(
    kind: str, problem: Problem, potential: Potential, tabulator: Tabulator | None = None
) -> Adversary:
    """`auto` is compiled if the potential has a compiled form, else torch."""
    field = potential.compiled(problem) if kind in COMPILED else None
    adversary: Adversary
    if field is not None:
        adversary = Compiled(problem, field, tabulator(field.quick) if tabulator else None)
    elif kind == "compiled":
        raise InputError(
            f"This potential of the kind {potential.kind} has no compiled form; use adversary.kind=auto."
        )
    else:
        adversary = (Reference if kind == "reference" else Batched)(problem.interaction, potential)
    return Mixed(adversary, problem, potential) if problem.count.vacancy else adversary
