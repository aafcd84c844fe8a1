"""What the solver asks of each bound's side. It gives them turns, and knows the inside of neither."""

import math
from typing import NamedTuple, Protocol

from sce_torch.arrays import Array
from sce_torch.ascent.base import Step
from sce_torch.potentials.base import Potential
from sce_torch.solver.bounding import Bounds
from sce_torch.solver.state import State

SMALL_PART = 0.25  # a side passes its turn while its part of the bracket is below this share of the other's


def unsettled(state: State) -> bool:
    """Whether the flow could not settle, as at a kink of v. Its estimate then does not part the bracket."""
    plan = state.flow.plan
    if plan is None or plan.limit is None or state.bracket is None:
        return False
    return plan.limit.error > state.bracket.width / 2


class Proposal(NamedTuple):
    """A potential to audit, with configurations for the search to start from."""

    potential: Potential
    pool: Array
    start_below: float = math.inf  # the bound of the potential that the turn began with is no higher


class Side(Protocol):
    done: bool  # it has no more steps before the next checkpoint

    def due(self, state: State) -> bool:
        """Whether a turn would narrow the bracket, were there time for it."""

    def owed(self, state: State) -> bool:
        """Whether it needs a turn even if the bracket is narrow enough."""

    def begin(self, state: State) -> bool:
        """Begin a turn, or go on with one. False if there is no time."""

    def step(self) -> Step: ...

    def end(self, state: State) -> Proposal | None:
        """Write its progress into the state."""

    def checked(self, state: State, proposal: Proposal, bounds: Bounds, gain: float) -> None:
        """Learn from the audit of its proposal, which beat the best potential by `gain`."""

    def paused(self, state: State) -> bool:
        """Whether it is in the middle of a turn."""
