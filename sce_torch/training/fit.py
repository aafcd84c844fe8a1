"""One fit: the solver's turns cut into steps and epochs, for Lightning's loop or a plain one."""

from typing import Any

from sce_torch.ascent.base import Step
from sce_torch.ranks import Ranks
from sce_torch.result import summarise
from sce_torch.solver.loop import Check, Solver
from sce_torch.storage.checkpoint import decode, encode
from sce_torch.storage.resume import named_start, reopen
from sce_torch.training.arguments import Start


class Fit:
    """A solver on each rank, started from rank 0's checkpoint.

    An epoch lasts until there is a new bracket: a turn's check, or the final bounds. It has at least one
    step, if only an idle one, since `ModelCheckpoint` passes over an epoch with none.
    """

    def __init__(self, start: Start, ranks: Ranks) -> None:
        checkpoint, network, started, warm = start
        if ranks.count > 1:
            content = ranks.gather(encode(checkpoint) if checkpoint else b"")[0]
            checkpoint = decode(content, "The checkpoint from rank 0", network)
        assert checkpoint is not None
        device = ranks.device
        checkpoint.problem.device = device
        if state := checkpoint.state:
            checkpoint.held = checkpoint.candidate  # which stays, even if the result lapses
            for candidate in checkpoint.held, state.current, state.best:
                candidate.potential.to(device)
            for potential in state.flow.potentials:
                potential.to(device)
        reopen(checkpoint)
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
