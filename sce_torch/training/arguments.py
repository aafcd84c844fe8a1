"""What `solve` and `SCEModule` start from: their arguments, or a checkpoint. Lightning is not imported."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from sce_torch.config.loading import override, validate
from sce_torch.config.schema import Config, Settings
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.result import Result, solution_of
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import first_problem, settings_data, user_network
from sce_torch.solver.state import Solution
from sce_torch.storage.checkpoint import Checkpoint, unpack
from sce_torch.storage.resume import change_settings, check_same_density, named_start


def checked_arguments(density: Density, interaction: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as a config's data, without its `density` section."""
    if not isinstance(density, Density):
        raise InputError(
            f"Expected a density from sce_torch.densities (such as radial, line, from_pyscf or read), "
            f"not a {type(density).__name__}."
        )
    start = settings.get("start")
    if isinstance(start, Result):  # no config can name it
        settings = {key: value for key, value in settings.items() if key != "start"}
    elif isinstance(start, os.PathLike):
        settings = settings | {"start": os.path.abspath(start)}
    return settings_data(settings, interaction)


def given_start(settings: dict[str, Any]) -> Solution | None:
    """The solution of the `Result` that keyword arguments give as the start, if any."""
    return solution_of(settings["start"]) if isinstance(settings.get("start"), Result) else None


def as_config(data: dict[str, Any], folder: Path | None) -> Config:
    """A density that came as an object has no source but the run's own checkpoint."""
    validate(data, Settings)  # which refuses the keys `density` and `scf`
    return validate(data | {"density": {"kind": "checkpoint", "path": str(folder or "")}}, Config)


class Start(NamedTuple):
    """In a run of ours the first potential waits for the fit, and only rank 0 has a checkpoint."""

    checkpoint: Checkpoint | None
    network: nn.Module | None
    started: float | None = None  # when a run of ours began; None under the user's Trainer
    warm: Solution | None = None  # of a like density, for a new run


def _module_arguments(density: Density, interaction: Any, settings: dict[str, Any]) -> dict[str, Any]:
    data = checked_arguments(density, interaction, settings)
    if "trainer" in data:
        raise InputError("SCEModule takes no trainer settings; give them to your lightning.Trainer.")
    return data


def new_start(density: Density, interaction: Any, settings: dict[str, Any]) -> Start:
    data = _module_arguments(density, interaction, settings)
    network = user_network(settings)
    checkpoint = Checkpoint(*first_problem(density, as_config(data, None), 1, network))
    warm = given_start(settings) or named_start(checkpoint.config, network)
    checkpoint.state = Solver(checkpoint.problem, checkpoint.config, warm=warm, network=network).state
    return Start(checkpoint, network)


def _keeping_potential(stored: Checkpoint, config: Config, network: nn.Module | None) -> None:
    stored.held = stored.candidate  # which stays, even if the new settings void the result
    change_settings(stored, config, 1, network)


def stored_start(content: Any, name: str, settings: dict[str, Any]) -> Start:
    """From a file's content, with the arguments of `load_from_checkpoint`."""
    network = user_network(settings)
    stored = unpack(content, name, network)
    stored.scf = None  # the density is fixed from here on
    if given_start(settings):
        raise InputError("A checkpoint has its own potential: leave out start.")
    changes = {key: value for key, value in settings.items() if key != "potential" or value is not network}
    density = changes.pop("density", stored.problem.density)
    data = _module_arguments(density, None, changes)
    if "density" in settings:
        check_same_density(stored, density)
    if "interaction" in changes:
        changes["interaction"] = data.get("interaction", "coulomb")
    if changes:
        _keeping_potential(stored, validate(override(stored.config.model_dump(), changes), Config), network)
    return Start(stored, network)


def resumed(content: Any, name: str, present: Checkpoint, network: nn.Module | None) -> Checkpoint:
    """A file's state under the `present` settings, for `ckpt_path`."""
    stored = unpack(content, name, network)
    check_same_density(stored, present.problem.density)
    _keeping_potential(stored, present.config, network)
    return stored
