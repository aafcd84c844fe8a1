"""What a run shows in TensorBoard and writes to metrics.csv."""

import math
import time
from collections.abc import Mapping

from sce_torch.storage.checkpoint import Checkpoint
from sce_torch.storage.logs import RunLog
from sce_torch.training.callbacks import Observer
from sce_torch.training.epochs import Epochs
from sce_torch.training.figures import potential_figure, slack_figure

PICTURE_SECONDS = 15.0  # between pictures, which take a while to draw
SMALLEST_GAP = 1e-16  # stands for a gap that noise has made zero or negative, on the logarithmic chart
# These sort first, so TensorBoard opens on them. On one chart, the first steps would dwarf the bracket.
BRACKET = "V_ee/bracket"
UNAUDITED = "V_ee/unaudited_value"
FLOWING = "V_ee/while_flowing"
BOUNDS = ("lower", "upper", "gap", "g", "lower_paper", "estimate")
TAGS = (
    *(f"bounds/{name}" for name in (*BOUNDS, "log10_gap")),
    *(
        f"training/{name}"
        for name in (
            "unaudited_value",
            "restarts_found_lower",
            "check_restarts_found_lower",
            "flow_cost",
        )
    ),
)


def _tagged(values: Mapping[str, float]) -> dict[str, float]:
    """TensorBoard keeps float32, so the gap has scalars of its own."""
    tagged = {f"bounds/{name}": values[name] for name in BOUNDS}
    return tagged | {"bounds/log10_gap": math.log10(max(values["gap"], SMALLEST_GAP))}


class Curves(Observer):
    """The training value at every step, and the audited bounds after every cycle.

    TensorBoard smooths a curve and hides the outer 5% of a chart's points, which leaves little of one
    point a cycle. So there, each cycle's bracket is drawn across all the steps of that cycle.
    """

    def __init__(self, log: RunLog, every: int) -> None:
        self.run_log = log
        self.every = every
        self.drawn = -math.inf
        self.waiting: list[tuple[int, float]] = []  # this cycle's steps, with their wall times

    def stepped(self, epochs: Epochs) -> None:
        step = epochs.last_step
        count = epochs.solver.state.steps
        assert step is not None
        if not self.every or count % self.every:
            return
        value = step.value / epochs.solver.problem.hartree
        if step.found_lower is None:
            self.run_log.scalars({"training/flow_cost": value}, count)
        else:
            found = {"training/restarts_found_lower": step.found_lower}
            self.run_log.scalars({"training/unaudited_value": value} | found, count)
        if self.run_log.has_board:
            self.run_log.board().add_scalar(FLOWING if step.found_lower is None else UNAUDITED, value, count)
            self.waiting.append((count, time.time()))

    def _bounds(self, values: Mapping[str, float], step: int, more: Mapping[str, float]) -> None:
        earlier = [point for point in self.waiting if point[0] < step]
        self.waiting = []
        if self.run_log.has_board:
            for point in earlier:
                for tag, value in _tagged(values).items():
                    self.run_log.board().add_scalar(tag, value, *point)
            for point in (*earlier, (step, time.time())):
                for name in "lower", "upper":
                    self.run_log.board(name).add_scalar(BRACKET, values[name], *point)
        self.run_log.scalars({**_tagged(values), **more}, step)

    def checked(self, epochs: Epochs, checkpoint: Checkpoint) -> None:
        check = epochs.last_check
        problem = epochs.solver.problem
        state = epochs.solver.state
        assert check is not None
        if check.audit is None:  # the flow has paused, or proposes no potential
            return self._bounds(epochs.check_energies(), state.steps, {})
        found = {"training/check_restarts_found_lower": check.audit.found_lower}
        self._bounds(epochs.check_energies(), state.steps, found)
        if self.run_log.has_board and (state.closing or time.monotonic() > self.drawn + PICTURE_SECONDS):
            potential = potential_figure(problem, check.candidate.potential)
            for name, figure in ("potential", potential), ("slack", slack_figure(problem, check)):
                self.run_log.board().add_figure(f"pictures/{name}", figure, state.steps, close=False)
            self.drawn = time.monotonic()

    def concluded(self, checkpoint: Checkpoint) -> None:
        assert checkpoint.record is not None and checkpoint.state is not None
        self.waiting = []  # steps that no check has followed
        self._bounds(checkpoint.record, checkpoint.state.steps + 1, {})
