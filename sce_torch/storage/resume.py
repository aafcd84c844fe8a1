"""Taking up a checkpoint: what may change when its run is resumed, and its result."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import nn

from sce_torch.config.loading import validate
from sce_torch.config.schema import FRESH_STARTS, TOLERANCES, Config, Settings
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.result import Result, solution_of, summarise
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import check_feasible
from sce_torch.solver.state import Solution
from sce_torch.storage.checkpoint import Checkpoint, read_checkpoint
from sce_torch.storage.directory import has_checkpoint


def stored_checkpoint(out: str | Path | None, network: nn.Module | None = None) -> Checkpoint | None:
    """The checkpoint to go on from; None if the run ended before its first, or never began."""
    if out is None:
        raise InputError("--resume needs --out, the run to go on with.")
    folder = Path(out).expanduser()
    return read_checkpoint(folder, network) if has_checkpoint(folder) else None


def named_start(settings: Settings, network: nn.Module | None = None) -> Solution | None:
    """The solution of the run that the setting `start` names, if it names one."""
    if settings.start in FRESH_STARTS:
        return None
    if not Path(settings.start).exists():
        raise InputError(f"start must be plan, hartree or an earlier run, but there is no {settings.start}.")
    return solution_of(result_of(read_checkpoint(settings.start, network)))


def check_same_settings(stored: Checkpoint, config: Config, names: tuple[str, ...]) -> None:
    for name in names:
        before = stored.config.model_dump(mode="json")[name]
        now = config.model_dump(mode="json")[name]
        if before != now:
            raise InputError(
                f"The run cannot be resumed with a different {name}: it has {before}, not {now}."
            )


def check_same_density(stored: Checkpoint, density: Density, tolerance: float = 2e-5) -> None:
    """Compares values, so a file may be moved or spelt another way, but not changed.

    `tolerance` is on their mean relative difference, and leaves room for a file written with fewer digits.
    """
    old = stored.problem.density
    same = (old.dim, old.electrons) == (density.dim, density.electrons)
    if same:
        points = stored.problem.outward(stored.problem.draw(512, np.random.default_rng(0)))
        before = old(points)
        now = density(points)
        same = bool(np.mean(np.abs(before - now) / (before + now + 1e-300)) < tolerance)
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
    # Nelder-Mead scores by another bound than the others do.
    scored_anew = (config.optimizer.kind == "nelder_mead") != (before.optimizer.kind == "nelder_mead")
    if scored_anew and stored.state is not None:
        stored.state.best.score = -math.inf
        stored.state.bracket = None
    stored.config = config


def reopen(stored: Checkpoint) -> None:
    """A run that ended for want of budget has a new one; any other end stands."""
    if stored.solution is None or stored.record is None or stored.solution.status == "budget":
        stored.solution = stored.record = None


def audited_again(checkpoint: Checkpoint, seed: int | None = None, seconds: float = 0.0) -> Result:
    """The bounds of the checkpoint's potential, in one process and on nodes that no run has used.

    `seconds` have been spent before. The checkpoint is not changed.
    """
    state = checkpoint.state
    candidate = checkpoint.candidate
    earlier = checkpoint.solution
    assert state is not None
    data = checkpoint.config.model_dump(include=Settings.model_fields.keys() - {"adversary"}) | {
        "max_seconds": None
    }
    settings = validate(data | ({} if seed is None else {"seed": seed}), Settings)
    state = replace(state, best=candidate, current=candidate if earlier else state.current, seconds=seconds)
    solver = Solver(checkpoint.problem, settings, state=state)
    solution = solver.evaluate(earlier.status if earlier else "budget")
    return Result(solution, summarise(solution, checkpoint.hartree_energy, checkpoint.weak))


def result_of(checkpoint: Checkpoint) -> Result:
    """The stored result of a run that has ended; else the bounds are computed now."""
    if checkpoint.solution is not None and checkpoint.record is not None:
        return Result(checkpoint.solution, checkpoint.record)
    assert checkpoint.state is not None
    return audited_again(checkpoint, seconds=checkpoint.state.seconds)
