"""A training run from start to end: new or resumed, with or without a directory."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from torch import nn

from sce_torch import slurm
from sce_torch.config.densities import input_files
from sce_torch.config.schema import Config
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.solver.setup import first_problem
from sce_torch.storage.checkpoint import Checkpoint
from sce_torch.storage.directory import RunDirectory, check_free
from sce_torch.storage.requeue import destination
from sce_torch.storage.resume import change_settings, check_same_density, reopen, stored_checkpoint
from sce_torch.training.start import Start
from sce_torch.training.trainer import Session


class Outcome(NamedTuple):
    checkpoint: Checkpoint  # finished
    directory: Path | None  # None on all ranks but the first


def _resumed(
    stored: Checkpoint, config: Config, density: Callable[[], Density], ranks: int, network: nn.Module | None
) -> Checkpoint:
    if stored.scf is not None:
        raise InputError("This is a self-consistent run; resume it with the command scf.")
    may_differ = (
        config.density != stored.config.density
        or any(path.exists() for path in input_files(config.density)[:1])
        or config.density.kind == "checkpoint"
    )
    change_settings(stored, config, ranks, network)
    if may_differ:
        check_same_density(stored, density())
    reopen(stored)
    return stored


def train(
    config: Config,
    density: Callable[[], Density],
    out: str | Path | None,
    resume: bool,
    name: str | None,
    started: float,
    network: nn.Module | None = None,
) -> Outcome:
    """Without `out`, a directory is made under runs/ if there is a `name` for it."""
    session = Session(config.trainer)
    has_files = bool(out or name)
    ranks = session.trainer.world_size
    if not has_files and not isinstance(config.trainer.get("logger") or False, bool):
        raise InputError("trainer.logger needs out, the directory to write to.")

    def lead() -> Outcome:
        if stored := stored_checkpoint(out, network) if resume else None:
            checkpoint = _resumed(stored, config, density, ranks, network)
        else:
            checkpoint = Checkpoint(*first_problem(density(), config, ranks, network))
        with RunDirectory(out, resume, name or "run") if has_files else nullcontext() as directory:
            if directory is not None:
                directory.write_config(checkpoint.config)
            if checkpoint.record is None or session.several:  # other ranks wait for the fit
                began = started + (directory.waited if directory else 0.0)
                checkpoint = session.fit(Start(checkpoint, network, began), directory)
            elif directory is not None:
                directory.write_result(checkpoint.record)  # the run had ended already
            return Outcome(checkpoint, directory.path if directory else None)

    with slurm.requeue_on_signal(session.leads and slurm.task_index() == 0) if has_files else nullcontext():
        if not session.leads:
            return session.launch(lambda: Outcome(session.fit(Start(None, network, started), None), None))
        out, resume = destination(config, out, resume, name)
        if out is not None:
            check_free(Path(out).expanduser(), resume)
        return session.launch(lead)
