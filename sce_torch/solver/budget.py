"""What each part of a run will take, so that training ends in time for the final bounds.

All ranks decide alike.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from sce_torch.adversary.base import Adversary
from sce_torch.adversary.search import PinnedSearch
from sce_torch.arrays import Array
from sce_torch.bounds.audit import Audit, Depth
from sce_torch.bounds.planners import Planner
from sce_torch.solver.clock import Clock


@dataclass(frozen=True)
class Allotment:
    """How the time is shared out, and guesses of what has not been timed yet.

    Attributes:
        start: The most of the time left that goes to the first plan, which the flow soon replaces.
        final: The most of the budget that is set aside for the final audit,
        check: and for one check. Beyond those an audit gets fewer nodes.
        grace: The share of the budget, and the seconds, by which each final bound may overrun it.
        turn: Seconds after which an ascent ends, so that a checkpoint comes every minute.
        trial_nodes: Their restart gives the first guess of an audit's time: four calls' worth of lanes.
        audit_rounds: An audit's first relaxation, its spreads and its polish, in restarts of all nodes.
        step_rounds: A step of ascent, in those.
        far_work: The factor that far nodes and the search for g add to an audit.
    """

    start: float = 0.15
    final: float = 0.3
    check: float = 0.1
    grace: tuple[float, float] = (0.1, 6.0)
    turn: float = 40.0
    trial_nodes: int = 64
    audit_rounds: int = 5
    step_rounds: int = 4
    far_work: float = 1.2


class Budget:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.allotment = Allotment()
        self.ranks = clock.ranks
        self.last = dict.fromkeys(("step", "plan", "refit"), 0.0)  # seconds that each last took
        self.pace = 0.0  # seconds of an audit, for each node and restart
        self._overhead = 0.0  # ... and those that do not depend on its size
        self._check = self._final = 0.0

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        yield
        self.last[name] = time.monotonic() - began

    def guess(self, planner: Planner, adversary: Callable[[], Adversary], pool: Array) -> None:
        """Before any audit has been timed: time a few restarts."""
        problem = planner.problem
        if self.pace or self.clock.budget == math.inf or problem.electrons == 1:
            return
        rng = np.random.default_rng(0)
        count = self.allotment.trial_nodes
        began = time.monotonic()
        nodes = problem.symmetry.fold(problem.draw(count, rng))
        searcher = adversary()
        self._overhead = 2 * (time.monotonic() - began)
        search = PinnedSearch(problem, searcher, nodes, pool[: 8 * count], rng)
        began = time.monotonic()
        search.restart()
        self.pace = (time.monotonic() - began) / count / self.ranks.count
        self.last["plan"] = self.last["plan"] or planner.seconds(self.pace)

    def learn(self, found: Audit, seconds: float, nodes: int) -> None:
        """From an audit that took `seconds` in all."""
        self.pace = found.search_seconds / (nodes * max(found.relaxed, 1))
        self._overhead = max(seconds - found.search_seconds - nodes * self.pace, 0.0)

    def _search_seconds(self, depth: Depth) -> float:
        return (
            self.pace * depth.nodes * self.allotment.far_work * (depth.rounds + self.allotment.audit_rounds)
        )

    def reserve(self, check: Depth, final: Depth) -> None:
        """Set time aside for audits of these sizes."""
        budget = self.clock.budget
        self._check = min(self._search_seconds(check), self.allotment.check * budget) + self._overhead
        self._final = min(self._search_seconds(final), self.allotment.final * budget)

    def _fixed(self) -> float:
        """The parts of the final bounds that fewer nodes do not shorten. Their table is finer."""
        return 2 * self._overhead + 1.3 * self.last["plan"]

    def start_seconds(self) -> float:
        """What the first plan may take."""
        return self.ranks.min(self.allotment.start * self.clock.remaining())

    def training_deadline(self) -> float:
        return self.clock.deadline - self._final - self._fixed()

    def audit_deadline(self, final: bool) -> float:
        """When an audit's restarts stop doubling."""
        return self.clock.deadline - self._fixed() if final else self.training_deadline() - self.last["plan"]

    def training_seconds(self) -> float:
        """What is left until the final bounds are due."""
        return self.ranks.min(self.training_deadline() - time.monotonic())

    def seconds_before_check(self) -> float:
        """What is left for steps, if a check is to follow them."""
        return self.training_seconds() - self.ranks.max(self._check + self.last["plan"])

    def seal_seconds(self) -> float:
        """A guess for the searches that prepare the flow's potential: they are as many as a check's."""
        return self.ranks.max(self._check)

    def affords_turn(self, nodes: int, steps: int, share: float) -> bool:
        """Whether so many steps of ascent, by a guess, take less than this share of the time for training."""
        seconds = (steps + 1) * (self.allotment.step_rounds * self.pace * nodes + self._overhead / 2)
        return self.ranks.max(seconds) < share * self.training_seconds()

    def checkpoint_due(self, began: float) -> bool:
        return self.ranks.max(time.monotonic() - began + self.last["step"]) > self.allotment.turn

    def must_stop(self, refit: bool = False) -> bool:
        """Whether another step of ascent and its check would leave too little time."""
        refitting = 2 * self.last["refit"] if refit else 0.0  # the potential has grown since the last
        ahead = self.last["step"] + self._check + self.last["plan"] + refitting
        return self.training_seconds() < self.ranks.max(ahead)

    def _fits(self, seconds: float) -> bool:
        """The budget is overrun a little rather than that the bracket is useless."""
        share, grace = self.allotment.grace
        left = max(self.clock.remaining() + share * self.clock.budget, 0) + grace
        return self.ranks.min(left - seconds) > 0

    def allows(self, depth: Depth) -> bool:
        """Whether there is time for this final audit at all."""
        return self._fits(self._search_seconds(depth))

    def allows_plan(self) -> bool:
        return self._fits(self.last["plan"])

    def share(self, depth: Depth) -> float:
        """The share of an audit's nodes that there is time for."""
        left = (
            self.clock.remaining() - self._fixed()
            if depth.reported
            else self.allotment.check * self.clock.budget
        )
        return self.ranks.min(np.clip(left / (self._search_seconds(depth) + 1e-9), 0, 1))
