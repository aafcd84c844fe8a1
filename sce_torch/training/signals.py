"""SIGTERM during a fit, after which Lightning would exit with status 0 as if all were done."""

import signal
import threading
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.utilities.exceptions import SIGTERMException

from sce_torch.training.requeue import Requeue

TERMINATED = 128 + signal.SIGTERM  # the status that a shell reports for the signal


class Termination(pl.Callback):
    """Lightning ends the fit after the present step, and the status is 143.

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


class Signals(Requeue, Termination):
    """The module's one callback."""
