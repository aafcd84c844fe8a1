"""A self-consistent run from start to end, with its directory, TensorBoard and checkpoints."""

import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from sce_torch.config import yaml_text
from sce_torch.config.schema import Config
from sce_torch.dft.loop import Iteration, Loop, Snapshot
from sce_torch.errors import InputError
from sce_torch.interactions import hartree_energy
from sce_torch.result import summarise
from sce_torch.solver.setup import build_interaction
from sce_torch.storage.checkpoint import Checkpoint, encode
from sce_torch.storage.directory import RunDirectory
from sce_torch.storage.resume import check_same_settings, stored_checkpoint

CHECKPOINT_SECONDS = 2.0  # between checkpoints, when iterations are quicker than that


def _build_loop(config: Config, snapshot: Snapshot | None) -> Loop:
    if config.density.kind == "wire":
        from sce_torch.dft.wire import WireLoop

        return WireLoop(config, snapshot)
    from sce_torch.dft.molecule import MoleculeLoop

    return MoleculeLoop(config, snapshot)


def _stored(config: Config, out: str | None) -> Checkpoint | None:
    stored = stored_checkpoint(out)
    if stored is not None:
        if stored.scf is None:
            raise InputError("This is not a self-consistent run; resume it with the command train.")
        limit = stored.config.scf.model_copy(update={"max_iterations": config.scf.max_iterations})
        stored.config = stored.config.model_copy(update={"scf": limit})
        check_same_settings(stored, config, ("density", "potential", "symmetry", "scf"))
    return stored


def _save(directory: RunDirectory, checkpoint: Checkpoint) -> None:
    content = encode(checkpoint)
    for name in "last", "best":
        directory.write_checkpoint(name, content)


def run_scf(
    config: Config, out: str | None, resume: bool, name: str, started: float
) -> tuple[dict[str, Any], Path]:
    """Returns the contents of result.json, and the run's directory."""
    if config.trainer != {"devices": 1}:
        raise InputError("scf runs in one process, and takes no trainer settings.")
    stored = _stored(config, out) if resume else None
    progress: dict[str, Any] = {"iterations": 0, "converged": False, "seconds": 0.0}
    snapshot = None
    if stored is not None and stored.scf is not None and stored.state is not None:
        progress, snapshot = (
            stored.scf["progress"],
            Snapshot(stored.problem, stored.state, stored.scf["loop"]),
        )
    loop, earlier = _build_loop(config, snapshot), progress["seconds"]
    deadline = started + 0.97 * (config.max_seconds or math.inf)

    def left(share: float) -> float | None:
        return None if deadline == math.inf else max(share * (deadline - time.monotonic()), 0.1)

    def checkpoint_of(snapshot: Snapshot) -> Checkpoint:
        progress["seconds"] = earlier + time.monotonic() - started
        hartree = hartree_energy(snapshot.problem.density, build_interaction(config))
        return Checkpoint(
            config,
            snapshot.problem,
            hartree,
            snapshot.state,
            scf={"progress": progress, "loop": snapshot.loop},
        )

    with (
        RunDirectory(out, resume, name) as directory,
        SummaryWriter(str(directory.path), flush_secs=2) as board,
    ):
        directory.write_config(config)
        board.add_text("settings", f"```\n{yaml_text.dump(config.model_dump(mode='json'))}```")
        saved, took = -math.inf, 0.0
        while not progress["converged"] and progress["iterations"] < config.scf.max_iterations:
            began = time.monotonic()
            if saved > -math.inf and began + 3 * took + 2 > deadline:  # keep time for the final audit
                break
            step = loop.iterate(left(0.5))
            took = time.monotonic() - began
            progress |= {"iterations": progress["iterations"] + 1, "converged": bool(step.converged)}
            _log(board, step, progress["iterations"])
            if time.monotonic() > saved + CHECKPOINT_SECONDS:
                _save(directory, checkpoint_of(loop.snapshot()))
                saved = time.monotonic()

        last = loop.snapshot()
        ending = loop.finish(left(1.0))
        checkpoint = checkpoint_of(Snapshot(ending.solution.problem, ending.state, last.loop))
        record = summarise(ending.solution, checkpoint.hartree_energy) | progress
        record |= {
            "total_energy": float(ending.total_energy),
            "vee_sce": (record["lower"] + record["upper"]) / 2,
        }
        record |= {"eigenvalues": [float(value) for value in ending.eigenvalues]}
        checkpoint.solution, checkpoint.record = ending.solution, record
        _save(directory, checkpoint)
        directory.write_result(record)
    if not progress["converged"]:
        warnings.warn(
            f"The loop did not converge in {progress['iterations']} iterations; the bounds hold for its last density. "
            "Go on with --resume and a larger scf.max_iterations or max_seconds.",
            RuntimeWarning,
            stacklevel=2,
        )
    return record, directory.path


def _log(board: SummaryWriter, step: Iteration, count: int) -> None:
    for name in "total_energy", "vee_sce", "residual":
        board.add_scalar(f"scf/{name}", getattr(step, name), count)
    print(f"iteration {count}: E = {step.total_energy:.8f}  residual {step.residual:.1e}", file=sys.stderr)
