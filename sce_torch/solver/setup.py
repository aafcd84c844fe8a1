"""From a density and the settings to a problem, and to the sizes that a run starts with."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from sce_torch.ascent.nelder_mead import MOST_PARAMETERS
from sce_torch.config.loading import override
from sce_torch.config.schema import (
    DEFAULT_TOLERANCE,
    GaussianConfig,
    GridConfig,
    NeuralConfig,
    Settings,
    WireInteractionConfig,
)
from sce_torch.densities.averaging import is_spherical, spherical_average
from sce_torch.densities.base import Density
from sce_torch.densities.profile import Profile
from sce_torch.densities.spatial import Spatial, Unreduced
from sce_torch.densities.symmetry import find_symmetry, no_symmetry
from sce_torch.densities.tables import Radial
from sce_torch.errors import InputError
from sce_torch.interactions import Coulomb, Interaction, Wire, hartree_energy
from sce_torch.potentials import build_potential, default_size
from sce_torch.problem import Problem, ProfileProblem, SpatialProblem

S = TypeVar("S", bound=Settings)
LIBRARY_BYTES = 0.8e9  # what Python, torch and the compiler hold


def build_interaction(settings: Settings) -> Interaction:
    config = settings.interaction
    return Wire(config.b) if isinstance(config, WireInteractionConfig) else Coulomb()


def settings_data(options: dict[str, Any], interaction: Coulomb | Wire | None = None) -> dict[str, Any]:
    """Keyword arguments as a config's data. The interaction may be an object, or a config's section."""
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in options.items()}
    section = plain.pop("interaction", interaction)
    if isinstance(section, Coulomb | Wire):
        section = {"kind": "wire", "b": float(section.b)} if isinstance(section, Wire) else None
    return override({"interaction": section}, plain)


def audit_adversary(settings: Settings) -> str:
    """The reference adversary is too slow for an audit of full depth."""
    return "auto" if settings.adversary.kind == "reference" else settings.adversary.kind


def build_problem(density: Density, settings: Settings, like: Problem | None = None) -> Problem:
    """Use all the symmetry that the density has. In 3D, keep the frame of `like` if its symmetry holds."""
    interaction = build_interaction(settings)
    if isinstance(interaction, Wire) and density.dim != 1:
        raise InputError("The wire interaction needs a density on a line, but this one is in 3D.")
    if isinstance(density, Radial) and not settings.symmetry:
        density = Unreduced(density)
    elif isinstance(density, Spatial) and settings.symmetry and is_spherical(density):
        density = spherical_average(density)
    if isinstance(density, Profile):
        return ProfileProblem(density, interaction)
    assert isinstance(density, Spatial)
    symmetry = find_symmetry(density) if settings.symmetry else no_symmetry(3)
    if isinstance(like, SpatialProblem) and symmetry.equals(like.symmetry):
        centres = like.density.centres
        if centres.shape == density.centres.shape and np.allclose(centres, density.centres):
            return SpatialProblem(density, interaction, like.symmetry, (like.origin, like.length))
    return SpatialProblem(density, interaction, symmetry)


def resolve_tolerance(problem: Problem, settings: Settings) -> float:
    return (
        settings.tolerance
        or DEFAULT_TOLERANCE["profile" if isinstance(problem, ProfileProblem) else "spatial"]
    )


def check_feasible(problem: Problem, settings: Settings, ranks: int) -> None:
    """Refuse what cannot work, before any file is made or changed."""
    most = largest_sizes(problem, settings, ranks)
    potential = build_potential(problem, settings.potential, np.random.default_rng(0), min(8, most.potential))
    few = stated_size(settings) is not None and len(potential.head) <= MOST_PARAMETERS
    if settings.optimizer.kind == "nelder_mead" and not few:
        raise InputError(
            f"Nelder-Mead suits a potential with up to {MOST_PARAMETERS} parameters; "
            "use potential.kind=gaussian, state a small size, or use optimizer.kind=bundle."
        )


def first_problem(density: Density, settings: S, ranks: int) -> tuple[S, Problem, float]:
    """The resolved settings, the problem and U."""
    problem = build_problem(density, settings)
    check_feasible(problem, settings, ranks)
    settings = settings.model_copy(update={"tolerance": resolve_tolerance(problem, settings)})
    return settings, problem, hartree_energy(problem.density, build_interaction(settings))


def stated_size(settings: Settings) -> int | None:
    """The potential's size if it is not the solver's to choose; 0 if it has none."""
    config = settings.potential
    if isinstance(config, GaussianConfig) or (isinstance(config, GridConfig) and config.spacing):
        return 0
    return config.width if isinstance(config, NeuralConfig) else config.knots


@dataclass(frozen=True)
class Sizes:
    """What grows when progress is slow."""

    potential: int  # hidden units or knots
    nodes: int
    plan: int  # configurations in a repeat in 3D; radial bins for a sphere


def largest_sizes(problem: Problem, settings: Settings, ranks: int) -> Sizes:
    """The ceilings that `max_memory_gb` and the settings give."""
    n, stated = problem.electrons, stated_size(settings)
    potential = min(3 * default_size(problem), 1024) if stated is None else stated
    spare, cuts = settings.max_memory_gb * 1e9 - LIBRARY_BYTES, getattr(settings.optimizer, "cuts", 4) + 2
    node_bytes = 8 * (cuts * (4 * (potential + 40) + 4 * n * problem.dim) + 6 * n * n + 1000)
    nodes = int(ranks * spare / node_bytes)
    if (settings.nodes or 256) > nodes:
        need = ((settings.nodes or 256) * node_bytes / ranks + LIBRARY_BYTES) / 1e9
        raise InputError(
            f"{settings.nodes or 256} nodes need about {need:.1f} GB, above max_memory_gb = "
            f"{settings.max_memory_gb:g}; raise that, or use fewer nodes."
        )
    plan = 512 if isinstance(problem, ProfileProblem) else int(min(spare / 2000, 2**21) / n)
    return Sizes(
        potential, settings.nodes or min(nodes, 2**12 if isinstance(problem, ProfileProblem) else 2**15), plan
    )


def first_sizes(problem: Problem, settings: Settings, most: Sizes) -> Sizes:
    size = default_size(problem) if stated_size(settings) is None else most.potential
    if isinstance(problem, ProfileProblem):
        nodes, plan = max(512, 4 * size), 256
    else:
        nodes, plan = max(1024, 8 * size), max(2**16 // problem.electrons, 4096)
    if settings.adversary.kind == "reference":  # about ten relaxations a second
        nodes = 16
    return Sizes(size, settings.nodes or min(nodes, most.nodes), min(plan, most.plan))


def clamped(sizes: Sizes, settings: Settings, most: Sizes) -> Sizes:
    """A resumed run's sizes, under settings that may have changed."""
    return Sizes(sizes.potential, settings.nodes or min(sizes.nodes, most.nodes), min(sizes.plan, most.plan))
