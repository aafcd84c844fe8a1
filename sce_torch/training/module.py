"""The Lightning module that maximises the dual. An epoch is a cycle of the solver."""

import itertools
from collections.abc import Iterator
from typing import Any

import lightning.pytorch as pl

from sce_torch.ascent.base import Step
from sce_torch.ranks import Ranks
from sce_torch.result import summarise
from sce_torch.solver.loop import Check, Solver
from sce_torch.storage.checkpoint import Checkpoint, decode, encode


class DualModule(pl.LightningModule):
    """Rank 0 brings the checkpoint to start from, and sends it to the others."""

    def __init__(self, checkpoint: Checkpoint | None, started: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._first, self._started = checkpoint, started
        self.last_step: Step | None = None
        self.last_check: Check | None = None

    def on_fit_start(self) -> None:
        trainer, checkpoint = self.trainer, self._first
        if trainer.world_size > 1:
            content = trainer.strategy.broadcast(encode(checkpoint) if checkpoint else b"")
            checkpoint = decode(content, "The checkpoint from rank 0")
        assert checkpoint is not None
        self.checkpoint, device = checkpoint, trainer.strategy.root_device
        checkpoint.problem.device, checkpoint.solution, checkpoint.record = device, None, None
        if checkpoint.state is not None:
            checkpoint.state.current.potential.to(device)
            checkpoint.state.best.potential.to(device)
        ranks = Ranks(trainer.global_rank, trainer.world_size, device)
        self.solver = Solver(
            checkpoint.problem, checkpoint.config, ranks, checkpoint.state, started=self._started
        )
        checkpoint.state = self.solver.state

    def configure_optimizers(self) -> None:
        """The solver owns its optimisers, which start afresh with every cycle."""

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()  # the solver draws its own nodes

    def on_train_epoch_start(self) -> None:
        self.solver.begin_cycle()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        return -1 if self.solver.cycle_done else None

    def training_step(self, batch: Any) -> None:
        def ascend() -> None:
            self.last_step = self.solver.step()

        optimizer: Any = self.optimizers()
        optimizer.step(closure=ascend)  # so that Lightning counts the step, for trainer.max_steps

    def on_train_epoch_end(self) -> None:
        self.last_check = self.solver.end_cycle()
        self.trainer.should_stop |= self.solver.solution is not None

    def conclude(self) -> Checkpoint:
        """The finished checkpoint. If a limit of Lightning's ended the fit, the bounds are still due."""
        if self.solver.solution is None:
            self.solver.stop()
        solution = self.checkpoint.solution = self.solver.run()
        self.checkpoint.record = summarise(solution, self.checkpoint.hartree_energy)
        return self.checkpoint
