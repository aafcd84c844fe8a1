"""The kinds of space that electrons live in. This is the one place that picks one for a density."""

from sce_torch.densities.averaging import is_spherical, spherical_average
from sce_torch.densities.base import Density
from sce_torch.densities.spatial import Planar, Spatial, unreduced
from sce_torch.densities.symmetry import Symmetry
from sce_torch.densities.tables import Circular, Line, Radial, Round
from sce_torch.geometry.base import Frame, Problem
from sce_torch.geometry.line import LineProblem
from sce_torch.geometry.sampled import PlaneProblem, SpaceProblem
from sce_torch.geometry.sphere import DiscProblem, SphereProblem
from sce_torch.interactions import Interaction

GEOMETRIES: dict[type, type[Problem]] = {
    Line: LineProblem,
    Circular: DiscProblem,
    Planar: PlaneProblem,
    Radial: SphereProblem,
    Spatial: SpaceProblem,
}


def problem_for(
    density: Density, interaction: Interaction, symmetry: Symmetry | None = None, frame: Frame | None = None
) -> Problem:
    """The density as it is, in its geometry. A stored problem brings its symmetry and frame."""
    geometry = next(GEOMETRIES[cls] for cls in type(density).__mro__ if cls in GEOMETRIES)
    return geometry(density, interaction, symmetry, frame)


def reduced_problem(
    density: Density, interaction: Interaction, symmetric: bool = True, like: Problem | None = None
) -> Problem:
    """The problem with all the symmetry that the density has, or with none unless `symmetric`.

    It takes the frame of `like` where that one's potential can serve here as it is.
    """
    if isinstance(density, Round) and not symmetric:
        density = unreduced(density)
    elif isinstance(density, Spatial) and symmetric and is_spherical(density):
        density = spherical_average(density)
    problem = problem_for(density, interaction)
    if symmetric:
        problem.symmetry = problem.find_symmetry()
    if like is not None and problem.resembles(like):
        return problem_for(density, interaction, like.symmetry, like.frame)
    return problem
