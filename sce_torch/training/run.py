"""A training run from start to end: new or resumed, with or without a directory."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from sce_torch.config.schema import Config
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.solver.setup import check_feasible, first_problem
from sce_torch.storage.checkpoint import Checkpoint
from sce_torch.storage.directory import RunDirectory, check_free
from sce_torch.storage.resume import check_same_density, check_same_settings, stored_checkpoint
from sce_torch.training.trainer import Session


class Outcome(NamedTuple):
    checkpoint: Checkpoint  # finished
    directory: Path | None  # None on all ranks but the first


def _resumed(stored: Checkpoint, config: Config, density: Callable[[], Density], ranks: int) -> Checkpoint:
    if stored.scf is not None:
        raise InputError("This is a self-consistent run; resume it with the command scf.")
    check_same_settings(stored, config, ("interaction", "potential", "symmetry"))
    path = getattr(config.density, "path", None) or getattr(config.density, "xyz", None)
    if (
        config.density != stored.config.density
        or (path is not None and Path(path).exists())
        or config.density.kind == "checkpoint"
    ):
        check_same_density(stored, density())
    check_feasible(stored.problem, config, ranks)
    config = config.model_copy(update={"tolerance": config.tolerance or stored.config.tolerance})
    unchanged = (config.tolerance, config.optimizer) == (stored.config.tolerance, stored.config.optimizer)
    if not unchanged or (stored.solution and stored.solution.status == "budget"):
        stored.solution = stored.record = None
    by_paper = {c.optimizer.kind == "nelder_mead" for c in (config, stored.config)}
    if len(by_paper) > 1 and stored.state is not None:
        stored.state.best.score = float("-inf")  # Nelder-Mead scores by another bound
    stored.config = config
    return stored


def train(
    config: Config,
    density: Callable[[], Density],
    out: str | Path | None,
    resume: bool,
    name: str | None,
    started: float,
) -> Outcome:
    """Without `out`, a directory is made under runs/ if there is a `name` for it."""
    session = Session(config.trainer)

    def lead() -> Outcome:
        if stored := stored_checkpoint(out) if resume else None:
            checkpoint = _resumed(stored, config, density, session.trainer.world_size)
        else:
            checkpoint = Checkpoint(*first_problem(density(), config, session.trainer.world_size))
        with RunDirectory(out, resume, name or "run") if out or name else nullcontext() as directory:
            if directory is not None:
                directory.write_config(checkpoint.config)
            if checkpoint.record is None or session.several:
                checkpoint = session.fit(checkpoint, directory, started)
            elif directory is not None:
                directory.write_result(checkpoint.record)  # the run had ended already
            return Outcome(checkpoint, directory.path if directory else None)

    if not session.leads:
        return session.launch(lambda: Outcome(session.fit(None, None, started), None))
    if out is not None:
        check_free(Path(out).expanduser(), resume)
    return session.launch(lead)
