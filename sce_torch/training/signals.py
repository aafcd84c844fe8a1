"""Signals during a fit: SIGTERM, and SLURM's warning under the user's own Trainer."""

import signal
import threading
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from sce_torch import slurm

TERMINATED = 128 + signal.SIGTERM  # the status that a shell reports for the signal


class Termination(pl.Callback):
    """On SIGTERM Lightning ends the fit after the present step, and the status is 143 in place of its 0.

    With `at_once`, or with several ranks, the handler from before the fit is put back instead: Lightning's
    broadcasts from inside the handler, which the other ranks would take for one of the solver's sums.
    """

    def __init__(self, at_once: bool) -> None:
        self.at_once = at_once
        self._before: Any = None

    def on_fit_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._before = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        before = self._before
        self._before = None
        possible = before is not None and threading.current_thread() is threading.main_thread()
        if possible and (self.at_once or trainer.world_size > 1):
            signal.signal(signal.SIGTERM, before)

    def on_exception(self, trainer: pl.Trainer, module: pl.LightningModule, error: BaseException) -> None:
        if isinstance(error, SIGTERMException):
            error.code = TERMINATED

    def on_fit_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.received_sigterm:  # after Lightning's last look
            raise SIGTERMException(TERMINATED)


class Signals(Termination):
    """The module's one callback. It also requeues the job on SLURM's warning signal.

    Lightning's handler saves whatever state the signal finds, and then waits at a barrier, which deadlocks
    against any sum of the solver's that another rank has begun. This one exchanges nothing: rank 0 keeps the
    checkpoint of each epoch's start, and writes that. So it need not wait for the end of a step either, which
    may be an audit of some minutes.
    """

    _job: pl.Trainer | None = None  # in a fit that SLURM may requeue
    _signal: int | None = None  # while the handler is ours
    _saved: dict[str, Any] | None = None
    _stale = True  # an epoch has begun since
    _warned = False
    _requeued = False

    def on_fit_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """Lightning sets its own handler after this, and only if there is none."""
        super().on_fit_start(trainer, module)
        environment = trainer._accelerator_connector.cluster_environment
        if not (isinstance(environment, SLURMEnvironment) and environment.auto_requeue):
            return
        self._job = trainer
        self._stale = True
        self._warned = self._requeued = False
        number = environment.requeue_signal
        in_charge = threading.current_thread() is threading.main_thread()
        if number is not None and in_charge and signal.getsignal(number) in (None, signal.SIG_DFL):
            self._signal = number
            signal.signal(number, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        self._warned = True
        self._requeue()

    def _requeue(self) -> None:
        trainer = self._job
        if trainer is None or not trainer.is_global_zero or self._saved is None or self._requeued:
            return
        self._requeued = True
        path = trainer._checkpoint_connector.hpc_save_path(trainer.default_root_dir)
        trainer.strategy.save_checkpoint(self._saved, path)
        self._requeued = slurm.requeue()

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if self._job is None:
            return
        if self._stale:  # on every rank, as a callback's state may be a sum over them
            self._saved = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
            self._stale = False
            for logger in trainer.loggers:
                logger.save()
        # A signal that came before the first checkpoint, or to another rank alone.
        warned = self._warned
        if warned:  # or a signal that comes just now would be lost
            self._warned = False
        if trainer.strategy.reduce_boolean_decision(warned, all=False):
            self._requeue()

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._stale = True

    def _leave(self, trainer: pl.Trainer) -> None:
        if self._signal is not None:
            trainer._signal_connector.teardown()  # now, or it would put our handler back afterwards
            signal.signal(self._signal, signal.SIG_DFL)
        self._job = self._signal = self._saved = None

    def on_exception(self, trainer: pl.Trainer, module: pl.LightningModule, error: BaseException) -> None:
        self._leave(trainer)
        super().on_exception(trainer, module, error)

    def on_fit_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._leave(trainer)
        super().on_fit_end(trainer, module)
