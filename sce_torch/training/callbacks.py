"""What rank 0 does around the ascent: checkpoints, TensorBoard and the progress bar.

Lightning calls a callback's `on_train_epoch_end` before the module's, so a cycle's outcome is picked
up when the next one starts, and at the end of the fit.
"""

import math
import shutil
import sys
import time
from dataclasses import replace
from typing import Any

import lightning.pytorch as pl
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from sce_torch.config import yaml_text
from sce_torch.solver.loop import Check
from sce_torch.storage.checkpoint import Checkpoint, encode
from sce_torch.storage.directory import RunDirectory
from sce_torch.training.figures import potential_figure, slack_figure
from sce_torch.training.module import DualModule

PICTURE_SECONDS = 15.0  # between pictures, which take a while to draw


class Observer(pl.Callback):
    def cycle_ended(self, module: DualModule, check: Check | None) -> None:
        """Also called before the first cycle, with no check."""

    def stepped(self, module: DualModule) -> None: ...

    def concluded(self, checkpoint: Checkpoint) -> None: ...

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        self.cycle_ended(module, module.last_check)

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.cycle_ended(module, module.last_check)

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        if module.last_step is not None:
            self.stepped(module)


class Checkpoints(Observer):
    """last.ckpt before every cycle; best.ckpt, which resumes from the best potential, when that changes."""

    def __init__(self, directory: RunDirectory) -> None:
        self.directory, self.score = directory, math.nan

    def _write(self, checkpoint: Checkpoint) -> None:
        state = checkpoint.state
        assert state is not None
        self.directory.write_checkpoint("last", encode(checkpoint))
        if state.best.score != self.score or checkpoint.solution is not None:
            self.directory.write_checkpoint(
                "best", encode(replace(checkpoint, state=replace(state, current=state.best)))
            )
            self.score = state.best.score

    def cycle_ended(self, module: DualModule, check: Check | None) -> None:
        if module.solver.solution is None:
            self._write(module.checkpoint)

    def concluded(self, checkpoint: Checkpoint) -> None:
        assert checkpoint.record is not None
        self._write(checkpoint)
        self.directory.write_result(checkpoint.record)


class Board(Observer):
    """TensorBoard keeps float32, so the gap has a scalar of its own."""

    def __init__(self, writer: SummaryWriter) -> None:
        self.writer, self.drawn = writer, -math.inf

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        text = yaml_text.dump(module.checkpoint.config.model_dump(mode="json"))
        self.writer.add_text("settings", f"```\n{text}```", module.solver.state.steps)

    def stepped(self, module: DualModule) -> None:
        step, solver = module.last_step, module.solver
        assert step is not None
        self.writer.add_scalar(
            "training/unaudited_value", step.value / solver.problem.length, solver.state.steps
        )
        self.writer.add_scalar("training/restarts_found_lower", step.found_lower, solver.state.steps)

    def _bounds(self, values: dict[str, float], step: int) -> None:
        for name in "lower", "upper", "gap", "g", "lower_paper":
            self.writer.add_scalar(f"bounds/{name}", values[name], step)
        self.writer.add_scalar("bounds/log10_gap", math.log10(max(values["gap"], 1e-16)), step)
        self.writer.flush()

    def cycle_ended(self, module: DualModule, check: Check | None) -> None:
        if check is None:
            return
        problem, steps = module.solver.problem, module.solver.state.steps
        self.writer.add_scalar("training/check_restarts_found_lower", check.audit.found_lower, steps)
        if module.solver.state.closing or time.monotonic() > self.drawn + PICTURE_SECONDS:
            potential = potential_figure(problem, check.candidate.potential)
            for name, figure in ("potential", potential), ("slack", slack_figure(problem, check)):
                self.writer.add_figure(f"pictures/{name}", figure, steps, close=False)
            self.drawn = time.monotonic()
        energies = {name: value / problem.length for name, value in vars(check.bracket).items()}
        self._bounds(energies | {"gap": check.bracket.gap}, steps)

    def concluded(self, checkpoint: Checkpoint) -> None:
        assert checkpoint.record is not None and checkpoint.state is not None
        self._bounds(checkpoint.record, checkpoint.state.steps + 1)


class Progress(Observer):
    """A bar on standard error. Where that is not a terminal, the line after each cycle stands alone."""

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        columns, rows = shutil.get_terminal_size()  # tqdm draws nothing where a terminal reports no size
        self.bar = tqdm(
            unit="step", file=sys.stderr, disable=None, leave=False, ncols=columns - 1, nrows=rows
        )

    def cycle_ended(self, module: DualModule, check: Check | None) -> None:
        solver, optimizer = module.solver, module.solver.settings.optimizer
        if check is not None:
            lower, upper = (
                value / solver.problem.length for value in (check.bracket.lower, check.bracket.upper)
            )
            line = f"cycle {solver.state.cycle}: [{lower:.8g}, {upper:.8g}]  gap {check.bracket.gap:.1e}"
            tqdm.write(f"{line}  {solver.clock.elapsed():.0f} s", sys.stderr)
        self.bar.reset(optimizer.steps * (2 if optimizer.kind == "bundle" and not solver.state.cycle else 1))
        self.bar.set_description(
            "final bounds" if solver.state.closing else f"cycle {solver.state.cycle + 1}"
        )

    def stepped(self, module: DualModule) -> None:
        assert module.last_step is not None
        value = module.last_step.value / module.solver.problem.length
        self.bar.set_postfix_str(
            "auditing" if module.solver.cycle_done else f"unaudited {value:.8g}", refresh=False
        )
        self.bar.update()
        if module.solver.cycle_done:
            self.bar.refresh()

    def concluded(self, checkpoint: Checkpoint) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
