"""Both bounds and the best value, in the solver's frame."""

import math
from dataclasses import dataclass, replace

import torch

from sce_torch.bounds.audit import Audit
from sce_torch.bounds.estimate import Estimate, within
from sce_torch.bounds.plan import Plan
from sce_torch.errors import BoundError
from sce_torch.geometry.base import Problem
from sce_torch.interactions.numerics import traits


@dataclass(frozen=True)
class Bracket:
    lower: float
    lower_error: float
    upper: float
    upper_error: float
    g: float
    lower_paper: float
    offset: float  # v less this is the potential with the right constant, inside the density
    estimate: float  # the best value of V; no bound
    estimate_error: float

    @property
    def width(self) -> float:
        return self.upper - self.lower

    @property
    def extent(self) -> float:
        """The width with both errors, which a tolerance must cover. Bounds that cross are that far apart."""
        return abs(self.width) + self.lower_error + self.upper_error

    @property
    def gap(self) -> float:
        return self.width / self.upper if self.upper else 0.0

    def _estimated(self, guess: Estimate | None) -> "Bracket":
        value, error = within(self.lower, self.upper, math.hypot(self.lower_error, self.upper_error), guess)
        return replace(self, estimate=value, estimate_error=error)

    def with_plan(self, plan: Plan) -> "Bracket":
        return replace(self, upper=plan.cost, upper_error=plan.error)._estimated(plan.limit)

    def unselected(self, attempts: int, plan: Plan) -> "Bracket":
        """Widened by all that luck can add to sampled bounds that are drawn again until they are narrow.

        A normal draw that is kept only when it is good gains at most 1 / sqrt(2 pi) standard errors on
        average, and by Wald's identity the attempts add up.
        """
        luck = attempts / math.sqrt(2 * math.pi)
        lower = self.lower - luck * self.lower_error
        upper = self.upper + luck * self.upper_error
        return replace(self, lower=lower, upper=upper, lower_paper=min(self.lower_paper, lower))._estimated(
            plan.limit
        )

    def check_order(self, hartree: float, sigmas: float = 5.0, rounding: float = 1e-9) -> None:
        """Raise if the bounds cross by more than so many errors, and this share of V."""
        if not math.isfinite(self.width):
            raise BoundError(
                f"The bounds are not finite ({self.lower / hartree:.9g} and {self.upper / hartree:.9g}): "
                "the potential's weights or the repulsion overflow."
            )
        excess = -self.width - sigmas * math.hypot(self.lower_error, self.upper_error)
        if not excess <= rounding * abs(self.upper):
            raise BoundError(
                f"The lower bound {self.lower / hartree:.9g} lies above the upper bound "
                f"{self.upper / hartree:.9g} by more than their errors, so the audit missed a minimum. "
                "Run again with another seed, and please report this density."
            )


def moment_bound(problem: Problem) -> float:
    """A lower bound that needs no potential, and is some two thirds of V.

    The mean squared distance of two electrons is at most 2 N / (N - 1) times that of one from the origin,
    and Jensen's inequality applies if w is convex. For another w the bound is 0.
    """
    n = problem.electrons
    points, weights = problem.quadrature(0)
    pairs = problem.count.pairs
    if not (pairs and traits(problem.interaction).convex):
        return 0.0
    square = n * problem.count.mean / pairs * (weights @ (points * points).sum(1))
    return pairs * float(problem.interaction(torch.tensor(square).sqrt()))


def bracket(problem: Problem, found: Audit, plan: Plan) -> Bracket:
    """Where a potential is so poor that the moment bound beats it, that one stands."""
    lower = max(found.lower, moment_bound(problem)) if math.isfinite(found.lower) else found.lower
    error = 0.0 if lower > found.lower else found.lower_error  # the moment bound owes nothing to the audit
    below = Bracket(lower, error, math.nan, math.nan, found.g, found.lower_paper, found.offset, 0, 0)
    return below.with_plan(plan)
