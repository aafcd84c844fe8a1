"""One fit: the Trainers that can do it, and the solver's turns cut into Lightning's steps and epochs."""

from collections.abc import Callable
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.trainer.states import TrainerFn

from sce_torch.ascent.base import Step
from sce_torch.errors import InputError
from sce_torch.ranks import Ranks
from sce_torch.result import summarise
from sce_torch.solver.loop import Check, Solver
from sce_torch.storage.checkpoint import decode, encode
from sce_torch.storage.resume import named_start, reopen
from sce_torch.training.arguments import Start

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


class Fit:
    """A solver on each rank, started from rank 0's checkpoint.

    An epoch lasts until there is a new bracket: a turn's check, or the final bounds. It has at least one
    step, if only an idle one, since `ModelCheckpoint` passes over an epoch with none.
    """

    def __init__(self, trainer: pl.Trainer, start: Start) -> None:
        checkpoint, network, started, warm = start
        if trainer.world_size > 1:
            content = trainer.strategy.broadcast(encode(checkpoint) if checkpoint else b"")
            checkpoint = decode(content, "The checkpoint from rank 0", network)
        assert checkpoint is not None
        device = trainer.strategy.root_device
        checkpoint.problem.device = device
        if state := checkpoint.state:
            checkpoint.held = checkpoint.candidate  # which stays, even if the result lapses
            for candidate in checkpoint.held, state.current, state.best:
                candidate.potential.to(device)
            for potential in state.flow.potentials:
                potential.to(device)
        reopen(checkpoint)
        ranks = Ranks(trainer.global_rank, trainer.world_size, device)
        if state is None:
            warm = warm or named_start(checkpoint.config, network)
        self.solver = Solver(checkpoint.problem, checkpoint.config, ranks, state, warm, started, network)
        self.solver.solution = checkpoint.solution
        checkpoint.state = self.solver.state
        self.checkpoint = checkpoint
        self.last_step: Step | None = None  # None if it was idle, or failed
        self.last_check: Check | None = None  # None if the epoch ended without one
        self._in_turn = False

    @property
    def turn_done(self) -> bool:
        return not self._in_turn or self.solver.turn_done

    def step(self) -> None:
        self.last_step = self.last_check = None
        if not self._in_turn and self.solver.solution is None:
            self.solver.begin_turn()
            self._in_turn = True
        if not self.turn_done:
            self.last_step = self.solver.step()

    def end_turn(self) -> None:
        """Also one that has steps left, where the trainer has reached a limit."""
        self.last_check = self.solver.end_turn() if self._in_turn else None
        self._in_turn = False

    def check_energies(self) -> dict[str, float]:
        """The last check's bounds in hartree, and its gap."""
        assert self.last_check is not None
        found = self.last_check.bracket
        hartree = self.solver.problem.hartree
        names = "lower", "upper", "g", "lower_paper", "estimate"
        return {name: getattr(found, name) / hartree for name in names} | {"gap": found.gap}

    def conclude(self) -> dict[str, Any]:
        """Finish the checkpoint, and give its record. After a limit of the trainer's, the bounds are due."""
        checkpoint = self.checkpoint
        if self.solver.solution is None:
            self.solver.stop()
        if checkpoint.solution is None or checkpoint.record is None:
            checkpoint.solution = self.solver.run()
            checkpoint.record = summarise(checkpoint.solution, checkpoint.hartree_energy, checkpoint.weak)
        return checkpoint.record
