"""What a run carries from cycle to cycle, and what it ends with."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

from sce_torch.arrays import Array
from sce_torch.bounds.audit import Audit
from sce_torch.bounds.bracket import Bracket
from sce_torch.bounds.plan import Plan
from sce_torch.flow.passes import Pass
from sce_torch.geometry.base import Problem
from sce_torch.potentials.base import Potential
from sce_torch.ranks import Ranks
from sce_torch.solver.setup import Sizes

Status = Literal["tolerance", "ansatz_limit", "budget"]


class Stream(IntEnum):
    """What random numbers are for. It is part of their key."""

    TRAINING, CHECK, REFIT, FINAL, AGAIN, PLANS = range(1, 7)


@dataclass
class Candidate:
    """A potential, with the configurations that its search starts from."""

    potential: Potential
    pool: Array  # (D, N, dim)
    score: float  # its audited bound, or -inf


class Findings(NamedTuple):
    """What an audit found, over all ranks; see `Audit`."""

    x: Array
    slack: Array
    weights: Array
    offset: float

    @classmethod
    def of(cls, found: Audit, ranks: Ranks) -> "Findings":
        x, slack, weights = map(np.concatenate, zip(*ranks.gather((found.x, found.slack, found.weights))))
        order = np.argsort(weights == 0, kind="stable")  # so that any share of them has far nodes
        return cls(x[order], slack[order], weights[order], found.offset)


@dataclass(frozen=True)
class Flow:
    """Where the plan holds a sample: what the upper bound's side has made so far."""

    x: Array | None = None  # the best plan's configurations, in a random order
    plan: Plan | None = None  # of those, if a pass made them; the first ones are priced at each check
    potential: Potential | None = None  # as the last pass learnt it
    work: float = 0.0  # of that pass, in nominal seconds
    stalled: bool = False  # more passes would gain nothing
    running: Pass | None = None

    @property
    def potentials(self) -> list[Potential]:
        held = [self.potential, self.running.potential if self.running else None]
        return [potential for potential in held if potential is not None]


@dataclass
class State:
    """All that the next cycle depends on. Random streams derive from the seed and `cycle`."""

    current: Candidate
    best: Candidate
    sizes: Sizes
    scale: float  # a rough V, in the solver's frame
    cycle: int = 0
    turn: int = 0  # the side that is next within the cycle
    steps: int = 0
    seconds: float = 0.0
    widths: list[float] = field(default_factory=list)  # after each cycle since the potential grew
    closing: Status | None = None  # the final bounds are due next, for this reason
    plan: Plan | None = None  # the weighted one of the check that asked for them, which may serve again
    flow: Flow = field(default_factory=Flow)
    bracket: Bracket | None = None  # of the best potential, by its check
    minima: Findings | None = None  # of the current potential, which is fitted to them before its next cycle
    stalled: bool = False  # more ascent would gain nothing
    attempts: int = 0  # final audits that missed the tolerance


@dataclass(frozen=True)
class Solution:
    problem: Problem
    potential: Potential
    pool: Array
    bracket: Bracket
    plan: Plan
    status: Status
    seconds: float
    learnt: Potential | None = None  # the flow's potential before its seal, for a like density to start from
