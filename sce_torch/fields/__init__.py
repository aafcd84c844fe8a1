"""The two fields behind the energy density and the response potential, in the solver's frame.

They are v, with its right constant, and S: the mean repulsion on an electron at r, over the plan.
"""

from collections.abc import Callable

import numpy as np

from sce_torch.arrays import Array
from sce_torch.fields.exact import ExactFields
from sce_torch.fields.fitted import FieldFitter
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.solver.state import Solution

PairFields = Callable[[Array], tuple[Array, Array]]  # points (M, dim) -> v and S, each (M,)


def pair_fields(solution: Solution) -> PairFields:
    problem = solution.problem
    if problem.electrons == 1:
        return lambda x: (np.zeros(len(x)), np.zeros(len(x)))
    if isinstance(problem, ProfileProblem) and problem.comotion_is_optimal:
        return ExactFields(problem)
    return FieldFitter().fit(solution)
