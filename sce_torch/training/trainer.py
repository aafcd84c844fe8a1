"""Building Lightning's trainer from the config's `trainer` section, and running the fit."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import lightning.pytorch as pl
import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.model_summary import summarize

from sce_torch.config.trainer import ONE_PROCESS, PASSED_ON, own_options
from sce_torch.errors import InputError, log_levels
from sce_torch.training.arguments import Start
from sce_torch.training.cluster import check_reachable, placement
from sce_torch.training.fit import Fit
from sce_torch.training.module import SCEModule
from sce_torch.training.observers import Observer, tell_check, tell_step

T = TypeVar("T")
DEFAULTS: dict[str, Any] = ONE_PROCESS | {"max_epochs": -1}
# The run's own observers do these jobs.
TURNED_OFF = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
LOG_LEVELS = {
    "lightning.pytorch": logging.ERROR,
    "lightning.fabric": logging.ERROR,
    "lightning.fabric.strategies.launchers.subprocess_script": logging.INFO,  # says when a rank has died
    "lightning.pytorch.profilers": logging.INFO,  # prints the report
}


@contextmanager
def _quiet(several: bool) -> Iterator[None]:
    """Hide Lightning's advice on models and data loaders, and undo what it does to the process.

    With several ranks its environment variables stay, so that a script's next fit finds them again.
    """
    threads = torch.get_num_threads()
    environment = dict(os.environ)
    with warnings.catch_warnings(), log_levels(LOG_LEVELS):
        warnings.filterwarnings("ignore", module="lightning")
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            for name in () if several else set(os.environ) - set(environment):
                del os.environ[name]


class _Observed(SCEModule):
    """The module of a run, which tells its observers what the fit does."""

    def __init__(self, start: Start, observers: list[Observer], summary: bool) -> None:
        super().__init__(start)  # type: ignore[arg-type]
        self.observers = observers
        self.summary = summary

    def on_train_start(self) -> None:
        if self.summary:
            print(summarize(self), file=sys.stderr)
        for observer in self.observers:
            observer.begin(self._fit)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        tell_step(self.observers, self._fit)
        super().on_train_batch_end(outputs, batch, batch_idx)

    def on_train_epoch_end(self) -> None:
        tell_check(self.observers, self._fit)
        super().on_train_epoch_end()


class Session:
    """One fit. Making it checks the options; nothing is started or written until `launch`."""

    def __init__(self, section: dict[str, Any]) -> None:
        self.summary = own_options(section)["enable_model_summary"]
        options = DEFAULTS | {key: section[key] for key in PASSED_ON if key in section}
        options |= dict.fromkeys(TURNED_OFF, False)
        try:
            options |= placement(options["devices"], options["num_nodes"])
            self.several = options["strategy"] != "auto"
            with _quiet(self.several):
                self.trainer = pl.Trainer(
                    default_root_dir=os.devnull,  # Lightning would resume from any hpc_ckpt_* in a real one
                    use_distributed_sampler=False,
                    **options,
                )
        except InputError:
            raise
        except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"Lightning refuses the trainer settings: {str(error).splitlines()[0]}"
            ) from error
        check_reachable(self.trainer.strategy)
        self.ranks = self.trainer.world_size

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

    def fit(self, start: Start, observers: list[Observer]) -> Fit:
        """Ctrl-C stays a `KeyboardInterrupt`. Lightning exits with status 1, and may leave it ignored."""
        module = _Observed(start, observers, self.leads and self.summary)
        handler = signal.getsignal(signal.SIGINT)
        try:
            self.trainer.fit(module)
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, handler)
            raise error.__context__ from None
        return module._fit
