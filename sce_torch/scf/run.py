"""A self-consistent run from start to end, with its directory, logs and checkpoints."""

import math
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

from sce_torch import slurm
from sce_torch.config.densities import PyscfConfig
from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import FRESH_STARTS, Config
from sce_torch.config.trainer import ONE_PROCESS, logger_names
from sce_torch.errors import InputError
from sce_torch.hartree import hartree_energy
from sce_torch.result import summarise
from sce_torch.scf import model_for
from sce_torch.scf.loop import Snapshot, allowance, iterations
from sce_torch.scf.solutions import best_value
from sce_torch.solver.clock import Clock
from sce_torch.solver.setup import build_interaction
from sce_torch.storage.checkpoint import Checkpoint, encode
from sce_torch.storage.directory import RunDirectory
from sce_torch.storage.logs import RunLog
from sce_torch.storage.resume import check_same_settings, stored_checkpoint

TAGS = "scf/total_energy", "scf/vee_sce", "scf/residual"  # also the columns of a checkpoint's history
HINTS = {
    "alpha": "It mixes a GGA into a molecule's functional.",
    "share": "It belongs to the wire's scf.mixing=linear.",
}


def check_trainer(trainer: dict[str, Any]) -> None:
    logger_names(trainer)
    for key, value in trainer.items():
        honoured = key == "logger" or (key == "enable_progress_bar" and isinstance(value, bool))
        if not (honoured or (key, value) in ONE_PROCESS.items()):
            raise InputError(
                f"scf runs in one process and cannot honour trainer.{key}={value}; of the trainer's "
                "settings it takes logger, and enable_progress_bar as true or false."
            )


def check_scf_keys(config: Config, read: set[str], stored: ScfConfig | None) -> None:
    """A key outside `read` must keep its default. A stored run that has one can still be resumed."""
    for key, default in ScfConfig():
        if key in read or key == "max_iterations" or (value := getattr(config.scf, key)) == default:
            continue
        message = (
            f"scf.{key}={value} has no effect here: with density.kind={config.density.kind} and these "
            f"settings, the loop reads only scf.{', scf.'.join([*sorted(read), 'max_iterations'])}. "
            + HINTS.get(key, "")
        ).strip()
        if stored is None or getattr(stored, key) != value:
            raise InputError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _resumed(stored: Checkpoint, config: Config) -> tuple[Snapshot, dict[str, Any]]:
    """Where the loop stood, and its progress. The limits and tolerances may have changed."""
    if stored.scf is None or stored.state is None:
        raise InputError("This is not a self-consistent run; resume it with the command train.")
    before = stored.config
    progress = stored.scf["progress"]
    if len({(c.tolerance, c.absolute_tolerance, c.scf.tolerance) for c in (config, before)}) > 1:
        progress["converged"] = False
    free = config.scf.model_dump(include={"max_iterations", "tolerance", "share"})
    stored.config = before.model_copy(update={"scf": before.scf.model_copy(update=free)})
    if isinstance(before.density, PyscfConfig) and isinstance(config.density, PyscfConfig):
        # The file may state these too, so the model compares the molecules themselves.
        stated = config.density.model_dump(include={"unit", "charge", "spin"})
        stored.config = stored.config.model_copy(update={"density": before.density.model_copy(update=stated)})
    check_same_settings(stored, config, ("density", "interaction", "potential", "symmetry", "scf"))
    return Snapshot(stored.problem, stored.state, stored.scf["loop"], stored.solution), progress


class _Run:
    """A model with its clock and its progress."""

    def __init__(self, config: Config, stored: Checkpoint | None, started: float) -> None:
        self.config = config
        self.clock = Clock(config.max_seconds, started=started)
        self.progress: dict[str, Any] = {"iterations": 0, "converged": False, "seconds": 0.0, "history": []}
        model = model_for(config.density.kind)
        snapshot = None
        check_scf_keys(config, model.keys(config.scf), stored.config.scf if stored else None)
        if stored is not None:
            snapshot, self.progress = _resumed(stored, config)
        self.model = model.from_config(config, snapshot)
        self._earlier = self.progress["seconds"]

    def _checkpoint(self, at: Snapshot) -> Checkpoint:
        hartree = hartree_energy(at.problem.density, build_interaction(self.config))
        self.progress["seconds"] = self._earlier + self.clock.elapsed()
        scf = {"progress": self.progress, "loop": at.loop}
        return Checkpoint(self.config, at.problem, hartree, at.state, at.solution, scf=scf)

    def iterate(self, directory: RunDirectory, log: RunLog, pause: float = 2.0) -> None:
        """Checkpoints are at least `pause` seconds apart."""
        progress = self.progress
        saved = -math.inf
        most = 0 if progress["converged"] else self.config.scf.max_iterations - progress["iterations"]
        for step in iterations(self.model.iterate, most, self.clock):
            count = progress["iterations"] + 1
            row = [step.total_energy, step.vee_sce, step.residual]
            progress |= {"iterations": count, "converged": bool(step.converged)}
            progress["history"].append(row)
            log.scalars(dict(zip(TAGS, row)), count)  # first, so that no checkpoint is ahead of the log
            if self.clock.elapsed() > saved + pause:
                _save(directory, self._checkpoint(self.model.snapshot()))
                saved = self.clock.elapsed()
            if self.config.trainer.get("enable_progress_bar", True):
                line = f"iteration {count}: E = {step.total_energy:.8f}  residual {step.residual:.1e}"
                print(line, file=sys.stderr)

    def finish(self, directory: RunDirectory) -> dict[str, Any]:
        last = self.model.snapshot()
        _save(directory, self._checkpoint(last))
        solution, state, results = self.model.finish(allowance(self.clock))
        checkpoint = self._checkpoint(Snapshot(solution.problem, state, last.loop, solution))
        record = checkpoint.record = summarise(solution, checkpoint.hartree_energy)
        record |= {name: self.progress[name] for name in ("iterations", "converged", "seconds")}
        record |= {"vee_sce": best_value(solution)} | results
        if not record["converged"]:  # however narrow the bracket of the last density is
            record["status"] = "budget"
        _save(directory, checkpoint)
        directory.write_result(record)
        return record


def _save(directory: RunDirectory, checkpoint: Checkpoint) -> None:
    content = encode(checkpoint)
    for name in "last", "best":
        directory.write_checkpoint(name, content)


def run_scf(
    config: Config, out: str | Path | None, resume: bool, name: str, started: float
) -> tuple[dict[str, Any], Path]:
    """Returns the contents of result.json, and the run's directory."""
    check_trainer(config.trainer)
    if config.interpolate:
        raise InputError("interpolate belongs to train: scf has no mean field but its own.")
    if config.start not in FRESH_STARTS:
        raise InputError(f"For scf, start must be plan or hartree, not {config.start}: its density changes.")
    stored = stored_checkpoint(out) if resume else None
    run = _Run(config, stored, started)
    with RunDirectory(out, resume, name) as directory, slurm.requeue_on_signal():
        run.clock = Clock(config.max_seconds, started=started + directory.waited)
        directory.write_config(config)
        if stored and stored.record and stored.record["status"] != "budget" and run.progress["converged"]:
            directory.write_result(stored.record)  # the run had ended already
            return stored.record, directory.path
        with RunLog(directory.path, config, TAGS, run.progress["iterations"] + 1 if stored else 0) as log:
            run.iterate(directory, log)
        record = run.finish(directory)
    if not record["converged"]:
        warnings.warn(
            f"The loop did not converge in {record['iterations']} iterations; the bounds hold for its best "
            f"density. Go on with: sce-torch scf --out {shlex.quote(str(directory.path))} --resume "
            f"scf.max_iterations={max(2 * record['iterations'], config.scf.max_iterations)}",
            RuntimeWarning,
            stacklevel=2,
        )
    return record, directory.path
