"""What rank 0 of a run does around the ascent: its checkpoints and its progress bar."""

import math
import shutil
import sys
from dataclasses import replace
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.utilities.model_summary import summarize
from tqdm import tqdm

from sce_torch.storage.checkpoint import Checkpoint, encode
from sce_torch.storage.directory import RunDirectory
from sce_torch.training.epochs import Epochs


class Observer(pl.Callback):
    """Lightning's hooks, in the solver's terms."""

    def begin(self, epochs: Epochs, checkpoint: Checkpoint) -> None:
        """Before the first cycle."""

    def stepped(self, epochs: Epochs) -> None:
        """After a step of ascent."""

    def checked(self, epochs: Epochs, checkpoint: Checkpoint) -> None:
        """After a cycle's check."""

    def concluded(self, checkpoint: Checkpoint) -> None:
        """After the final bounds."""

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self.begin(module._epochs, module._checkpoint)

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        if module._epochs.last_step is not None:
            self.stepped(module._epochs)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if module._epochs.last_check is not None and module._checkpoint.solution is None:
            self.checked(module._epochs, module._checkpoint)


class Checkpoints(Observer):
    """last.ckpt before every cycle; best.ckpt, which resumes from the best potential, when that changes."""

    def __init__(self, directory: RunDirectory) -> None:
        self.directory = directory
        self.score = math.nan

    def _write(self, checkpoint: Checkpoint) -> None:
        state = checkpoint.state
        assert state is not None
        self.directory.write_checkpoint("last", encode(checkpoint))
        if state.best.score != self.score or checkpoint.solution is not None:
            minima = state.minima if state.current.score == state.best.score else None
            self.directory.write_checkpoint(
                "best", encode(replace(checkpoint, state=replace(state, current=state.best, minima=minima)))
            )
            self.score = state.best.score

    def begin(self, epochs: Epochs, checkpoint: Checkpoint) -> None:
        self._write(checkpoint)

    def checked(self, epochs: Epochs, checkpoint: Checkpoint) -> None:
        self._write(checkpoint)

    def concluded(self, checkpoint: Checkpoint) -> None:
        assert checkpoint.record is not None
        self._write(checkpoint)
        self.directory.write_result(checkpoint.record)


class Summary(Observer):
    """Lightning's table of the module's parameters, on standard error."""

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        print(summarize(module), file=sys.stderr)


class Progress(Observer):
    """A bar on standard error. Where that is not a terminal, the line after each cycle stands alone."""

    def begin(self, epochs: Epochs, checkpoint: Checkpoint) -> None:
        columns, rows = shutil.get_terminal_size()  # tqdm draws nothing where a terminal reports no size
        self.bar = tqdm(
            unit="step", file=sys.stderr, disable=None, leave=False, ncols=columns - 1, nrows=rows
        )
        self._reset(epochs)

    def _reset(self, epochs: Epochs) -> None:
        state = epochs.solver.state
        optimizer = epochs.solver.settings.optimizer
        self.bar.unit = "step"
        self.bar.reset(optimizer.steps * (2 if optimizer.kind == "bundle" and not state.cycle else 1))
        self.bar.set_description("final bounds" if state.closing else f"cycle {state.cycle + 1}")

    def stepped(self, epochs: Epochs) -> None:
        assert epochs.last_step is not None
        value = epochs.last_step.value / epochs.solver.problem.hartree
        if epochs.last_step.found_lower is None:
            return self._flowed(epochs.last_step.done, value)
        self.bar.set_postfix_str("auditing" if epochs.cycle_done else f"unaudited {value:.8g}", refresh=False)
        self.bar.update()
        if epochs.cycle_done:
            self.bar.refresh()

    def _flowed(self, done: float, cost: float) -> None:
        if self.bar.unit != "%":
            self.bar.unit = "%"
            self.bar.reset(100)
            self.bar.set_description("flow")
        self.bar.set_postfix_str(f"cost {cost:.8g}", refresh=False)
        self.bar.update(int(100 * done) - self.bar.n)

    def checked(self, epochs: Epochs, checkpoint: Checkpoint) -> None:
        solver = epochs.solver
        step = epochs.last_step
        bracket = "[{lower:.8g}, {upper:.8g}]  gap {gap:.1e}".format(**epochs.check_energies())
        what = f"cycle {solver.state.cycle}"
        if step is not None and step.found_lower is None:
            what += ", flow" if step.done == 1 else f", flow at {step.done:.0%}"
        tqdm.write(f"{what}: {bracket}  {solver.clock.elapsed():.0f} s", sys.stderr)
        self._reset(epochs)

    def concluded(self, checkpoint: Checkpoint) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
