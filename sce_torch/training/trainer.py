"""Building Lightning's trainer from the config's `trainer` section, and running the fit."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import lightning.pytorch as pl
import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from sce_torch.errors import InputError
from sce_torch.storage.checkpoint import Checkpoint
from sce_torch.storage.directory import RunDirectory
from sce_torch.storage.logs import RunLog
from sce_torch.training.callbacks import Checkpoints, Observer, Progress, Summary
from sce_torch.training.cluster import check_reachable, placement
from sce_torch.training.curves import TAGS, Curves
from sce_torch.training.module import SCEModule
from sce_torch.training.options import OWN, PASSED_ON, check_options
from sce_torch.training.start import Start

T = TypeVar("T")
DEFAULTS: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "num_nodes": 1, "max_epochs": -1}
# The run's own callbacks do these jobs.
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
    levels = {name: logging.getLogger(name).level for name in LOG_LEVELS}
    threads = torch.get_num_threads()
    environment = dict(os.environ)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for name, level in LOG_LEVELS.items():
            logging.getLogger(name).setLevel(level)
        try:
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)
            torch.set_num_threads(threads)
            for name in () if several else set(os.environ) - set(environment):
                del os.environ[name]


@contextmanager
def _plain_interrupt() -> Iterator[None]:
    """Lightning turns Ctrl-C into an exit with status 1, and may leave the signal ignored."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise error.__context__ from None


class Session:
    """One fit. Making it checks the options; nothing is started or written until `launch`."""

    def __init__(self, section: dict[str, Any]) -> None:
        check_options(section)
        self.own = OWN | {key: section[key] for key in OWN if section.get(key) is not None}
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

    def _observers(self, start: Start, directory: RunDirectory | None, stack: ExitStack) -> list[Observer]:
        shown = {Summary: "enable_model_summary", Progress: "enable_progress_bar"}
        observers: list[Observer] = [kind() for kind, key in shown.items() if self.own[key] and self.leads]
        if directory is not None and start.checkpoint is not None:
            state = start.checkpoint.state
            log = RunLog(directory.path, start.checkpoint.config, TAGS, state.steps + 1 if state else 0)
            observers += [
                Checkpoints(directory),
                Curves(stack.enter_context(log), self.own["log_every_n_steps"]),
            ]
        return observers

    def fit(self, start: Start, directory: RunDirectory | None) -> Checkpoint:
        with ExitStack() as stack, _plain_interrupt():
            observers = self._observers(start, directory, stack)
            self.trainer.callbacks.extend(observers)  # type: ignore[attr-defined]
            module = SCEModule(start)  # type: ignore[arg-type]
            self.trainer.fit(module)
            finished = module._conclude()
            for observer in observers:
                observer.concluded(finished)
        return finished
