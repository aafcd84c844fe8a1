"""What may change when a run is resumed."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import nn

from sce_torch.config.schema import TOLERANCES, Config
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.solver.setup import check_feasible
from sce_torch.storage.checkpoint import Checkpoint, read_checkpoint

DENSITY_POINTS = 512  # at which two densities are compared
DENSITY_TOLERANCE = 2e-5  # on their mean relative difference: room for a file written with fewer digits


def stored_checkpoint(out: str | Path | None, network: nn.Module | None = None) -> Checkpoint | None:
    """The checkpoint to go on from; None if the run ended before its first, or never began."""
    if out is None:
        raise InputError("--resume needs --out, the run to go on with.")
    folder = Path(out).expanduser()
    return read_checkpoint(folder, network) if any(folder.glob("checkpoints/*.ckpt")) else None


def check_same_settings(stored: Checkpoint, config: Config, names: tuple[str, ...]) -> None:
    for name in names:
        before, now = (c.model_dump(mode="json")[name] for c in (stored.config, config))
        if before != now:
            raise InputError(
                f"The run cannot be resumed with a different {name}: it has {before}, not {now}."
            )


def check_same_density(stored: Checkpoint, density: Density) -> None:
    """Compares values, so a file may be moved or spelt another way, but not changed."""
    old = stored.problem.density
    same = (old.dim, old.electrons) == (density.dim, density.electrons)
    if same:
        points = stored.problem.outward(stored.problem.draw(DENSITY_POINTS, np.random.default_rng(0)))
        before = old(points)
        now = density(points)
        same = bool(np.mean(np.abs(before - now) / (before + now + 1e-300)) < DENSITY_TOLERANCE)
    if not same:
        raise InputError(
            "The run cannot be resumed with a different density; start a new run with another --out."
        )


def change_settings(stored: Checkpoint, config: Config, ranks: int, network: nn.Module | None) -> None:
    """Give a checkpoint new settings. Its result lapses if they ask for another."""
    check_same_settings(stored, config, ("interaction", "potential", "symmetry"))
    check_feasible(stored.problem, config, ranks, network)
    before = stored.config
    if not (config.tolerance or config.absolute_tolerance):
        config = config.model_copy(update={name: getattr(before, name) for name in TOLERANCES})
    if any(getattr(config, name) != getattr(before, name) for name in (*TOLERANCES, "optimizer")):
        stored.solution = stored.record = None
        if stored.state is not None:
            stored.state.stalled = False
            stored.state.closing = None
            stored.state.flow = replace(stored.state.flow, stalled=False)
    by_paper = {c.optimizer.kind == "nelder_mead" for c in (config, before)}
    if len(by_paper) > 1 and stored.state is not None:
        # Nelder-Mead scores by another bound
        stored.state.best.score = -math.inf
        stored.state.bracket = None
    stored.config = config


def reopen(stored: Checkpoint) -> None:
    """A run that ended for want of budget has a new one; any other end stands."""
    if stored.solution is None or stored.record is None or stored.solution.status == "budget":
        stored.solution = stored.record = None
