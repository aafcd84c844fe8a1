"""What rank 0 of a run does around the ascent: its checkpoints and its progress bar."""

import math
import shutil
import sys
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from sce_torch.ascent.base import Step
from sce_torch.solver.loop import Check
from sce_torch.storage.checkpoint import encode
from sce_torch.storage.directory import RunDirectory
from sce_torch.training.fit import Fit


class Observer:
    """What a run tells of its fit."""

    def begin(self, fit: Fit) -> None:
        """Before the first turn."""

    def stepped(self, fit: Fit, step: Step) -> None:
        """After a step of the ascent or of the flow."""

    def checked(self, fit: Fit, check: Check) -> None:
        """After a turn's check."""

    def concluded(self, fit: Fit, record: dict[str, Any]) -> None:
        """After the final bounds. `record` is result.json."""


def tell_step(observers: list[Observer], fit: Fit) -> None:
    if fit.last_step:
        for observer in observers:
            observer.stepped(fit, fit.last_step)


def tell_check(observers: list[Observer], fit: Fit) -> None:
    if fit.last_check and fit.solver.solution is None:
        for observer in observers:
            observer.checked(fit, fit.last_check)


class Checkpoints(Observer):
    """last.ckpt before every cycle; best.ckpt, which resumes from the best potential, when that changes."""

    def __init__(self, directory: RunDirectory) -> None:
        self.directory = directory
        self.score = math.nan

    def _write(self, fit: Fit) -> None:
        checkpoint = fit.checkpoint
        state = fit.solver.state
        self.directory.write_checkpoint("last", encode(checkpoint))
        if state.best.score != self.score or checkpoint.solution is not None:
            minima = state.minima if state.current.score == state.best.score else None
            at_best = replace(checkpoint, state=replace(state, current=state.best, minima=minima))
            self.directory.write_checkpoint("best", encode(at_best))
            self.score = state.best.score

    def begin(self, fit: Fit) -> None:
        self._write(fit)

    def checked(self, fit: Fit, check: Check) -> None:
        self._write(fit)

    def concluded(self, fit: Fit, record: dict[str, Any]) -> None:
        self._write(fit)
        self.directory.write_result(record)


class Progress(Observer):
    """A bar on standard error. Where that is not a terminal, the line after each cycle stands alone."""

    def begin(self, fit: Fit) -> None:
        columns, rows = shutil.get_terminal_size()  # tqdm draws nothing where a terminal reports no size
        self.bar = tqdm(
            unit="step", file=sys.stderr, disable=None, leave=False, ncols=columns - 1, nrows=rows
        )
        self._reset(fit)

    def _reset(self, fit: Fit) -> None:
        state = fit.solver.state
        optimizer = fit.solver.settings.optimizer
        self.bar.unit = "step"
        self.bar.reset(optimizer.steps * (2 if optimizer.kind == "bundle" and not state.cycle else 1))
        self.bar.set_description("final bounds" if state.closing else f"cycle {state.cycle + 1}")

    def stepped(self, fit: Fit, step: Step) -> None:
        value = step.value / fit.solver.problem.hartree
        if step.found_lower is None:
            return self._flowed(step.done, value)
        self.bar.set_postfix_str("auditing" if fit.turn_done else f"unaudited {value:.8g}", refresh=False)
        self.bar.update()
        if fit.turn_done:
            self.bar.refresh()

    def _flowed(self, done: float, cost: float) -> None:
        if self.bar.unit != "%":
            self.bar.unit = "%"
            self.bar.reset(100)
            self.bar.set_description("flow")
        self.bar.set_postfix_str(f"cost {cost:.8g}", refresh=False)
        self.bar.update(int(100 * done) - self.bar.n)

    def checked(self, fit: Fit, check: Check) -> None:
        solver = fit.solver
        step = fit.last_step
        bracket = "[{lower:.8g}, {upper:.8g}]  gap {gap:.1e}".format(**fit.check_energies())
        what = f"cycle {solver.state.cycle}"
        if step is not None and step.found_lower is None:
            what += ", flow" if step.done == 1 else f", flow at {step.done:.0%}"
        tqdm.write(f"{what}: {bracket}  {solver.clock.elapsed():.0f} s", sys.stderr)
        self._reset(fit)

    def concluded(self, fit: Fit, record: dict[str, Any]) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
