"""What Lightning's Trainer may hold for this solver, and the optimiser that it counts steps by."""

from collections.abc import Callable
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.trainer.states import TrainerFn

from sce_torch.errors import InputError

FULL_PRECISIONS = ("32-true", "64-true")  # Lightning's default leaves a float64 module as it is
_NO_RATE = (
    "the solver chooses its own steps, and the Trainer's optimiser, which only counts them, has no learning "
    "rate (that of the envelope ascent is the setting optimizer.rate)"
)
_NO_AVERAGE = (
    "the potential grows and changes its basis between epochs, so an average of its weights has no meaning; "
    "the solver keeps the best audited potential"
)
_OWN_COPY = "the solver trains all the weights of its own copy, which replaces the module's after each epoch"
_NO_BATCHES = "the solver draws its own nodes, whose number is the setting nodes, and has no batches"
REASONS: dict[type, str] = {
    callbacks.LearningRateMonitor: _NO_RATE,
    callbacks.LearningRateFinder: _NO_RATE,
    callbacks.StochasticWeightAveraging: _NO_AVERAGE,
    callbacks.WeightAveraging: _NO_AVERAGE,
    callbacks.BaseFinetuning: _OWN_COPY,
    callbacks.ModelPruning: _OWN_COPY,
    callbacks.BatchSizeFinder: _NO_BATCHES,
    callbacks.GradientAccumulationScheduler: _NO_BATCHES,
    callbacks.SpikeDetection: "a step returns no loss, and the solver itself rejects a bad one",
}


def check_trainer(trainer: pl.Trainer) -> None:
    """Refuse what a Trainer of the user's may hold that cannot work with this solver."""
    if trainer.precision not in FULL_PRECISIONS or trainer.strategy.root_device.type == "mps":
        raise InputError(
            "The bounds need float64: leave the Trainer's precision at its default or at 64, and on "
            "Apple's computers give it accelerator='cpu'."
        )
    if trainer.state.fn != TrainerFn.FITTING:
        return
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for kind, reason in REASONS.items():
            if isinstance(callback, kind):
                raise InputError(f"SCEModule cannot be fitted with {type(callback).__name__}: {reason}.")


class StepCounter(torch.optim.Optimizer):
    """Lightning counts steps by an optimiser's. The solver owns the real ones, which are new each cycle."""

    def __init__(self) -> None:
        super().__init__([{"params": []}], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None
