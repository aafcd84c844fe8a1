"""Building Lightning's trainer from the config's `trainer` section, and running the fit."""

import inspect
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import lightning.pytorch as pl
import torch
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.utils.tensorboard import SummaryWriter

from sce_torch.config.loading import suggestion
from sce_torch.errors import InputError
from sce_torch.storage.checkpoint import Checkpoint
from sce_torch.storage.directory import RunDirectory
from sce_torch.training.callbacks import Board, Checkpoints, Observer, Progress
from sce_torch.training.module import DualModule

T = TypeVar("T")
SILENCE = timedelta(minutes=10)  # a rank that does not answer for this long is lost
LAUNCHER = "lightning.fabric.strategies.launchers.subprocess_script"
DEFAULTS: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "num_nodes": 1, "max_epochs": -1}
# The solver draws its own nodes, takes its own steps, and is deterministic.
MEANINGLESS = ("callbacks", "plugins", "barebones", "default_root_dir", "deterministic", "benchmark")
MEANINGLESS_PREFIXES = ("gradient_clip", "accumulate_", "limit_", "val_", "overfit_", "min_", "fast_dev")


class SharedNodes(DDPStrategy):
    """DDP's launcher and process group. The solver sums across ranks itself, so the module is not wrapped."""

    def configure_ddp(self) -> None:
        pass


@contextmanager
def _quiet(several: bool) -> Iterator[None]:
    """Hide Lightning's advice on models and data loaders, and undo what it does to the process.

    With several ranks its environment variables stay, so that a script's next fit finds them again.
    """
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric", LAUNCHER)]
    levels = [logger.level for logger in loggers]
    threads, environment = torch.get_num_threads(), dict(os.environ)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:  # the launcher says when a rank has died
            logger.setLevel(logging.INFO if logger.name == LAUNCHER else logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels):
                logger.setLevel(level)
            torch.set_num_threads(threads)
            for name in () if several else set(os.environ) - set(environment):
                del os.environ[name]


class Session:
    """One fit. Making it checks the options; nothing is started or written until `launch`."""

    def __init__(self, section: dict[str, Any]) -> None:
        known = list(inspect.signature(pl.Trainer).parameters)
        for key in section:
            if key not in known:
                raise InputError(f"Unknown key 'trainer.{key}'; {suggestion(key, known)}")
            if key in MEANINGLESS or key.startswith(MEANINGLESS_PREFIXES):
                raise InputError(f"trainer.{key} has no meaning for this solver; leave it out.")
        options = DEFAULTS | section
        if str(options.pop("precision", 64)) not in ("64", "64-true") or options["accelerator"] == "mps":
            raise InputError("The bounds need float64, so trainer.precision and Apple's MPS cannot be used.")
        self.board, self.progress = options.pop("logger", True), options.pop("enable_progress_bar", True)
        if options.pop("strategy", "auto") not in ("auto", "ddp"):
            raise InputError("trainer.strategy must be auto or ddp.")
        if "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun has said how many
            options["devices"] = int(os.environ["LOCAL_WORLD_SIZE"])
            options["num_nodes"] = int(os.environ["WORLD_SIZE"]) // options["devices"]
        self.several = options["devices"] != 1 or options["num_nodes"] != 1
        off = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
        options |= dict.fromkeys((*off, "use_distributed_sampler"), False)
        try:
            with _quiet(self.several):
                strategy = SharedNodes(timeout=SILENCE) if self.several else "auto"
                self.trainer = pl.Trainer(strategy=strategy, **options)
        except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"Lightning refuses the trainer settings: {str(error).splitlines()[0]}"
            ) from error

    @property
    def leads(self) -> bool:
        """Rank 0 reads the density and owns the run's directory."""
        return self.trainer.is_global_zero

    def launch(self, work: Callable[[], T]) -> T:
        """Start the other ranks, which import their libraries while `work` reads the density."""
        launcher: Any = self.trainer.strategy.launcher
        with _quiet(self.several):
            try:
                return launcher.launch(work) if launcher else work()
            except BaseException:
                while launcher and launcher.procs:  # off the list first, or its observer would kill us too
                    launcher.procs.pop().kill()
                raise

    def fit(
        self, checkpoint: Checkpoint | None, directory: RunDirectory | None, started: float
    ) -> Checkpoint:
        observers: list[Observer] = [Progress()] if self.progress and self.leads else []
        writer = SummaryWriter(str(directory.path), flush_secs=2) if directory and self.board else None
        observers += ([Checkpoints(directory)] if directory else []) + ([Board(writer)] if writer else [])
        self.trainer.callbacks.extend(observers)  # type: ignore[attr-defined]
        module = DualModule(checkpoint, started)
        try:
            self.trainer.fit(module)
            finished = module.conclude()
            for observer in observers:
                observer.concluded(finished)
        finally:
            if writer:
                writer.close()
        return finished
