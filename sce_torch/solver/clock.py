"""The one clock that `max_seconds` is kept by."""

import math
import time

from sce_torch.ranks import Ranks


class Clock:
    """`started` and `deadline` are on time.monotonic(). Without a budget the deadline is infinite."""

    def __init__(
        self, budget: float | None, ranks: Ranks | None = None, started: float | None = None
    ) -> None:
        self.started = time.monotonic() if started is None else started
        self.ranks = ranks or Ranks()
        self.budget = math.inf if budget is None else budget
        self.deadline = self.started + 0.97 * self.budget - 0.3  # the rest is for writing files and leaving

    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def remaining(self) -> float:
        return self.deadline - time.monotonic()
