"""A training run from start to end: new or resumed, with or without a directory."""

import os
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import nn

from sce_torch import slurm
from sce_torch.config.densities import input_files
from sce_torch.config.schema import Config
from sce_torch.config.trainer import check_options, needs_lightning, own_options
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.interpolation import WeakLimit
from sce_torch.ranks import Ranks
from sce_torch.result import summarise
from sce_torch.solver.setup import first_problem
from sce_torch.solver.state import Solution
from sce_torch.storage.checkpoint import Checkpoint, encode
from sce_torch.storage.directory import RunDirectory, destination
from sce_torch.storage.logs import RunLog
from sce_torch.storage.resume import (
    change_settings,
    check_same_density,
    named_start,
    reopen,
    stored_checkpoint,
)
from sce_torch.training.arguments import Start
from sce_torch.training.curves import TAGS, Curves
from sce_torch.training.fit import Fit
from sce_torch.training.observers import Checkpoints, Observer, Progress, tell_check, tell_step

if TYPE_CHECKING:
    from sce_torch.training.trainer import Session

Source = Callable[[], tuple[Density, WeakLimit | None]]  # it is called only where it is needed


class Trained(NamedTuple):
    checkpoint: Checkpoint  # finished
    directory: Path | None  # None on all ranks but the first


class Alone:
    """A fit in this process, on its CPU. It does without Lightning, which is slow to import."""

    leads = True
    several = False
    ranks = 1

    def launch(self, work: Callable[[], Trained]) -> Trained:
        return work()

    def fit(self, start: Start, observers: list[Observer]) -> Fit:
        fit = Fit(start, Ranks())
        for observer in observers:
            observer.begin(fit)
        while fit.solver.solution is None:
            fit.step()
            tell_step(observers, fit)
            if fit.turn_done:
                fit.end_turn()
                tell_check(observers, fit)
        return fit


def open_session(section: dict[str, Any]) -> "Alone | Session":
    """For a config's `trainer` section. It is checked, and nothing is started."""
    check_options(section)
    if not needs_lightning(section) and slurm.tasks() == 1 and "TORCHELASTIC_RUN_ID" not in os.environ:
        return Alone()
    from sce_torch.training.trainer import Session

    return Session(section)


def _fitted(
    session: "Alone | Session", options: dict[str, Any], start: Start, directory: RunDirectory | None
) -> Checkpoint:
    observers: list[Observer] = [Progress()] if session.leads and options["enable_progress_bar"] else []
    with ExitStack() as stack:
        if directory is not None and start.checkpoint is not None:
            state = start.checkpoint.state
            log = RunLog(directory.path, start.checkpoint.config, TAGS, state.steps + 1 if state else 0)
            observers += [
                Checkpoints(directory),
                Curves(stack.enter_context(log), options["log_every_n_steps"]),
            ]
        fit = session.fit(start, observers)
        record = fit.conclude()
        for observer in observers:
            observer.concluded(fit, record)
        return fit.checkpoint


def _resumed(
    stored: Checkpoint, config: Config, source: Source, ranks: int, network: nn.Module | None
) -> Checkpoint:
    if stored.scf is not None:
        raise InputError("This is a self-consistent run; resume it with the command scf.")
    may_differ = (
        config.density != stored.config.density
        or any(path.exists() for path in input_files(config.density)[:1])
        or config.density.kind == "checkpoint"
        or (config.interpolate and stored.weak is None)
    )
    asked_anew = config.interpolate != stored.config.interpolate
    change_settings(stored, config, ranks, network)
    if may_differ:
        density, stored.weak = source()
        check_same_density(stored, density)
    reopen(stored)
    stored.weak = stored.weak if config.interpolate else None
    if asked_anew and stored.solution is not None:
        stored.record = summarise(stored.solution, stored.hartree_energy, stored.weak)
    return stored


def train(
    config: Config,
    source: Source,
    out: str | Path | None,
    resume: bool,
    name: str | None,
    started: float,
    network: nn.Module | None = None,
    warm: Solution | None = None,
) -> Trained:
    """Without `out`, a directory is made under runs/ if there is a `name` for it.

    `warm` is the solution of a like density, in place of one that the config names.
    """
    session = open_session(config.trainer)
    options = own_options(config.trainer)
    has_files = bool(out or name)
    ranks = session.ranks
    if not has_files and not isinstance(config.trainer.get("logger") or False, bool):
        raise InputError("trainer.logger needs out, the directory to write to.")

    def lead() -> Trained:
        earlier = warm
        if stored := stored_checkpoint(out, network) if resume else None:
            record = stored.record
            checkpoint = _resumed(stored, config, source, ranks, network)
        else:
            earlier = warm or named_start(config, network)
            density, weak = source()
            checkpoint = Checkpoint(*first_problem(density, config, ranks, network), weak=weak)
        with RunDirectory(out, resume, name or "run") if has_files else nullcontext() as directory:
            if directory is not None:
                directory.write_config(checkpoint.config)
            if checkpoint.record is None or session.several:  # other ranks wait for the fit
                began = started + (directory.waited if directory else 0.0)
                checkpoint = _fitted(session, options, Start(checkpoint, network, began, earlier), directory)
            elif directory is not None:  # the run had ended already
                for kind in ("last", "best") if checkpoint.record is not record else ():
                    directory.write_checkpoint(kind, encode(checkpoint))
                directory.write_result(checkpoint.record)
            return Trained(checkpoint, directory.path if directory else None)

    with slurm.requeue_on_signal(session.leads and slurm.task_index() == 0) if has_files else nullcontext():
        if not session.leads:
            return session.launch(
                lambda: Trained(_fitted(session, options, Start(None, network, started, warm), None), None)
            )
        out, resume = destination(config, out, resume, name)
        return session.launch(lead)
