"""From a density and the settings to a problem, and to the sizes that a run starts with."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import nn

from sce_torch.adversary import build_adversary
from sce_torch.ascent.nelder_mead import MOST_PARAMETERS
from sce_torch.bounds.planners import planner_for
from sce_torch.config.fields import check_argument
from sce_torch.config.loading import override
from sce_torch.config.schema import Settings
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.geometry import reduced_problem
from sce_torch.geometry.base import Problem
from sce_torch.hartree import hartree_energy
from sce_torch.interactions import Interaction
from sce_torch.interactions.sections import config_section, from_section
from sce_torch.potentials import build_potential
from sce_torch.ranks import Ranks

S = TypeVar("S", bound=Settings)


def relative_tolerance(problem: Problem, settings: Settings) -> float | None:
    """`tolerance`, or the geometry's default unless `absolute_tolerance` replaces that."""
    return settings.tolerance or (None if settings.absolute_tolerance else problem.tuning.tolerance)


class Tolerance(NamedTuple):
    relative: float
    absolute: float  # in hartree

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "Tolerance":
        return cls(relative_tolerance(problem, settings) or 0.0, settings.absolute_tolerance or 0.0)

    def width(self, energy: float, hartree: float = 1.0) -> float:
        """The widest bracket that meets either, around `energy`, in units where one hartree is `hartree`."""
        return max(self.relative * energy, self.absolute * hartree)


def build_interaction(settings: Settings) -> Interaction:
    return from_section(settings.interaction)


def user_network(options: dict[str, Any]) -> nn.Module | None:
    """The network that keyword arguments give as the potential, if any."""
    return options["potential"] if isinstance(options.get("potential"), nn.Module) else None


def settings_data(options: dict[str, Any], interaction: Interaction | None = None) -> dict[str, Any]:
    """Keyword arguments as a config's data. The interaction and the potential may be objects."""
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in options.items()}
    section = plain.pop("interaction", interaction)
    if isinstance(section, Interaction):
        section = config_section(section)
    if user_network(options) is not None:
        plain["potential"] = {"kind": "custom"}
    for key, value in ({"interaction": section} | plain).items():
        check_argument(key, value)
    return override({"interaction": section}, plain)


def audit_adversary(settings: Settings) -> str:
    """The reference adversary is too slow for an audit of full depth."""
    return "auto" if settings.adversary.kind == "reference" else settings.adversary.kind


def build_problem(density: Density, settings: Settings, like: Problem | None = None) -> Problem:
    """Use all the symmetry that the density has. Keep the frame of `like` if its potential can serve."""
    return reduced_problem(density, build_interaction(settings), settings.symmetry, like)


def check_feasible(
    problem: Problem, settings: Settings, ranks: int, network: nn.Module | None = None
) -> None:
    """Refuse what cannot work, before any file is made or changed."""
    most = largest_sizes(problem, settings, ranks)
    potential = build_potential(
        problem, settings.potential, np.random.default_rng(0), min(8, most.potential), network
    )
    build_adversary(settings.adversary.kind, problem, potential)
    few = settings.potential.size is not None and len(potential.head) <= MOST_PARAMETERS
    if settings.optimizer.kind == "nelder_mead" and not few:
        raise InputError(
            f"Nelder-Mead suits a potential with up to {MOST_PARAMETERS} parameters; "
            "use potential.kind=gaussian, state a small size, or use optimizer.kind=bundle."
        )


def first_problem(
    density: Density, settings: S, ranks: int, network: nn.Module | None = None
) -> tuple[S, Problem, float]:
    """The resolved settings, the problem and U."""
    problem = build_problem(density, settings)
    check_feasible(problem, settings, ranks, network)
    settings = settings.model_copy(update={"tolerance": relative_tolerance(problem, settings)})
    return settings, problem, hartree_energy(problem.density, build_interaction(settings))


@dataclass(frozen=True)
class Sizes:
    """What grows when progress is slow."""

    potential: int  # hidden units or knots
    nodes: int
    plan: int  # as the geometry's `Planner` counts it


@dataclass(frozen=True)
class Ceilings:
    """What limits the sizes.

    Attributes:
        library_bytes: What Python, torch and the compiler hold.
        growths: Of a potential, at the most,
        units: and its largest size. Newton's step costs the cube of it.
        fewest_nodes: That memory must allow.
        work: Nominal seconds of a start at every node. A step makes four, and must not hold up a checkpoint.
        reference_nodes: For the reference adversary, which makes about ten relaxations a second.
    """

    library_bytes: float = 0.8e9
    growths: int = 4
    units: int = 1024
    fewest_nodes: int = 256
    work: float = 4.0
    reference_nodes: int = 16


def largest_sizes(problem: Problem, settings: Settings, ranks: int) -> Sizes:
    """The ceilings that `max_memory_gb` and the settings give."""
    ceilings = Ceilings()
    n = problem.electrons
    stated = settings.potential.size
    grown = min(int(problem.tuning.growth**ceilings.growths * problem.default_size()), ceilings.units)
    potential = grown if stated is None else stated
    spare = settings.max_memory_gb * 1e9 - ceilings.library_bytes
    cuts = getattr(settings.optimizer, "cuts", 4) + 2
    # For each cut, four copies of its slopes and its configuration; then the pair arrays of the curvature.
    unit_bytes = 32 * cuts
    other_bytes = 8 * (cuts * (160 + 4 * n * problem.dim) + 6 * n * n + 1000)
    wanted = settings.nodes or ceilings.fewest_nodes
    if stated is None:  # the potential grows only as far as those nodes leave room
        room = int((ranks * spare / wanted - other_bytes) / unit_bytes)
        potential = min(potential, max(room, problem.default_size()))
    node_bytes = unit_bytes * potential + other_bytes
    nodes = int(ranks * spare / node_bytes)
    if wanted > nodes:
        need = (wanted * node_bytes / ranks + ceilings.library_bytes) / 1e9
        raise InputError(
            f"{wanted} nodes need about {need:.1f} GB, above max_memory_gb = "
            f"{settings.max_memory_gb:g}; raise that, or use fewer nodes."
        )
    plan = planner_for(problem, Ranks()).most_size(spare)
    nodes = min(
        nodes, problem.tuning.most_nodes, max(int(ceilings.work / problem.relax_work), ceilings.fewest_nodes)
    )
    return Sizes(potential, settings.nodes or nodes, plan)


def first_sizes(problem: Problem, settings: Settings, most: Sizes) -> Sizes:
    size = problem.default_size() if settings.potential.size is None else most.potential
    nodes = max(problem.tuning.first_nodes, problem.tuning.nodes_per_unit * size)
    plan = planner_for(problem, Ranks()).first_size()
    if settings.adversary.kind == "reference":
        nodes = Ceilings().reference_nodes
    return Sizes(size, settings.nodes or min(nodes, most.nodes), min(plan, most.plan))


def clamped(sizes: Sizes, settings: Settings, most: Sizes) -> Sizes:
    """A resumed run's sizes, under settings that may have changed."""
    return Sizes(sizes.potential, settings.nodes or min(sizes.nodes, most.nodes), min(sizes.plan, most.plan))
