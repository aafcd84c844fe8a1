"""The solver's cycles, cut into Lightning's steps and epochs."""

from collections.abc import Callable
from typing import Any

import torch

from sce_torch.ascent.base import Step
from sce_torch.solver.loop import Check, Solver


class StepCounter(torch.optim.Optimizer):
    """Lightning counts steps by an optimiser's. The solver owns the real ones, which are new each cycle."""

    def __init__(self) -> None:
        super().__init__([{"params": []}], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


class Epochs:
    """An epoch lasts until there is a new bracket: a cycle's check, or the final bounds.

    It has at least one step, if only an idle one, since `ModelCheckpoint` passes over an epoch with none.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.last_step: Step | None = None  # None if it was idle, or failed
        self.last_check: Check | None = None  # None if the epoch ended without one
        self._in_cycle = False

    @property
    def cycle_done(self) -> bool:
        return not self._in_cycle or self.solver.turn_done

    def step(self) -> None:
        self.last_step = self.last_check = None
        if not self._in_cycle and self.solver.solution is None:
            self.solver.begin_turn()
            self._in_cycle = True
        if not self.cycle_done:
            self.last_step = self.solver.step()

    def end_cycle(self) -> None:
        """Also one that has steps left, where the trainer has reached a limit."""
        self.last_check = self.solver.end_turn() if self._in_cycle else None
        self._in_cycle = False

    def check_energies(self) -> dict[str, float]:
        """The last check's bounds in hartree, and its gap."""
        assert self.last_check is not None
        found = self.last_check.bracket
        hartree = self.solver.problem.hartree
        energies = {
            name: getattr(found, name) / hartree
            for name in ("lower", "upper", "g", "lower_paper", "estimate")
        }
        return energies | {"gap": found.gap}
