"""The functions that `sce_torch` exports."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from sce_torch.bounds.comotion import comotion_plan
from sce_torch.config.loading import validate
from sce_torch.config.schema import Settings
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.interactions import Interaction
from sce_torch.result import Result, summarise
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_problem, first_problem, user_network
from sce_torch.storage.checkpoint import read_checkpoint
from sce_torch.storage.resume import audited_again, named_start, result_of
from sce_torch.training.arguments import as_config, checked_arguments, given_start

__all__ = ["Result", "comotion_energy", "evaluate", "load", "solve"]


@torch.inference_mode(False)
def solve(
    density: Density,
    *,
    interaction: Interaction | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **settings: Any,
) -> Result:
    """Bracket V_ee^SCE of a density between an audited lower bound and the cost of a plan.

    No global state is changed: not the default dtype, a seed, nor a thread count.

    Args:
        density: From `sce_torch.densities`, in bohr and electrons per bohr^dim.
        interaction: The repulsion, from `sce_torch.interactions`. The default is Coulomb's.
        out: A directory for the run's config, checkpoints, curves and result. Without it, no file is written.
        resume: Go on with the run in `out`, or start it if there is none.
        **settings: The keys of a config, such as `tolerance`, `max_seconds`, `seed` or
            `potential={"kind": "grid"}`. `potential` may also be a `torch.nn.Module` that maps points
            (..., dim) to (...) or (..., 1). A float64 copy of it is trained, and it is not changed.
            `start` may also be the `Result` or the run of a like density, such as a nearby geometry. An
            unlike one is not used, and a `RuntimeWarning` says so.

    Returns:
        The bounds in hartree, with the potential and the plan behind them. They hold whatever its `status`.

    Raises:
        InputError: For a bad density, setting or network, or if `out` holds a run and `resume` is not set.
        BoundError: If the lower bound exceeds the upper beyond their errors.
    """
    started = time.monotonic()
    network = user_network(settings)
    data = checked_arguments(density, interaction, settings)
    checked = validate(data, Settings)
    if out is None and not resume and "trainer" not in data:
        warm = given_start(settings) or named_start(checked, network)
        checked, problem, hartree = first_problem(density, checked, 1, network)
        solution = Solver(problem, checked, warm=warm, started=started, network=network).run()
        return Result(solution, summarise(solution, hartree))

    from sce_torch.training.run import train  # its logs and figures are slow to import

    folder = None if out is None else Path(out).expanduser()
    data["trainer"] = {"devices": 1, "enable_progress_bar": False} | checked.trainer
    config = as_config(data, folder)
    outcome = train(
        config, lambda: (density, None), folder, resume, None, started, network, given_start(settings)
    )
    return result_of(outcome.checkpoint)


@torch.inference_mode(False)
def evaluate(
    path: str | os.PathLike[str], *, seed: int | None = None, potential: nn.Module | None = None
) -> Result:
    """Compute the bounds of a stored potential again, on fresh nodes and without training.

    Args:
        path: A run's directory, one of its checkpoints, or a checkpoint that Lightning saved of an
            `SCEModule`. A run gives its best potential, and Lightning's file the one that the module held.
        seed: Of the fresh nodes. The default is the run's, whose stream no cycle has used.
        potential: For a run with a network of your own, one of the same form. It is not changed.

    Returns:
        The new bounds in hartree, with the potential and the plan behind them.

    Raises:
        InputError: If the file is missing, damaged, foreign or newer than this release, or if `potential`
            is missing or does not match.
        BoundError: If the lower bound exceeds the upper beyond their errors.
    """
    return audited_again(read_checkpoint(path, potential), seed)


@torch.inference_mode(False)
def load(path: str | os.PathLike[str], *, potential: nn.Module | None = None) -> Result:
    """Open a stored result. No code is run from the file.

    Args:
        path: A run's directory, one of its checkpoints, or a checkpoint that Lightning saved of an
            `SCEModule`.
        potential: For a run with a network of your own, one of the same form. It is not changed.

    Returns:
        The stored result, in hartree. If the run had not ended, `evaluate` computes its bounds now.

    Raises:
        InputError: If the file is missing, damaged, foreign or newer than this release, or if `potential`
            is missing or does not match.
        BoundError: If bounds computed now are in the wrong order beyond their errors.
    """
    return result_of(read_checkpoint(path, potential))


def comotion_energy(density: Density, *, interaction: Interaction | None = None) -> float:
    """The repulsion of Seidl's co-motion functions, for a spherical or circular density, or a line.

    Args:
        density: From `sce_torch.densities`; spherical, circular, or on a line.
        interaction: The repulsion, from `sce_torch.interactions`. The default is Coulomb's.

    Returns:
        An energy in hartree. For a convex repulsion it is V_ee^SCE on a line and for up to two electrons;
        otherwise it is an upper bound.

    Raises:
        InputError: If the density is of another kind.
    """
    problem = build_problem(density, validate(checked_arguments(density, interaction, {}), Settings))
    if not isinstance(problem, ProfileProblem):
        raise InputError(
            "Co-motion functions in closed form need a spherical or circular density, or a line."
        )
    return comotion_plan(problem, np.random.default_rng(0)).cost / problem.hartree
