"""The self-consistent loop, and what it needs of a model."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import Config
from sce_torch.geometry.base import Problem
from sce_torch.solver.clock import Clock
from sce_torch.solver.state import Solution, State


class Iteration(NamedTuple):
    """Energies are in hartree."""

    total_energy: float
    vee_sce: float
    residual: float  # how far the output is from the input
    converged: bool


class Snapshot(NamedTuple):
    """Enough to go on exactly as an unbroken loop would, and to evaluate bounds for its last density."""

    problem: Problem
    state: State
    loop: dict[str, Any]  # arrays and plain types
    solution: Solution | None = None  # for that density, if the model has one


class Ending(NamedTuple):
    solution: Solution  # audited, for the last density
    state: State
    results: dict[str, Any]  # for result.json: total_energy, the occupied eigenvalues, and the model's own


class Model(Protocol):
    """The Kohn-Sham equations of one kind of system. A time limit of None is no limit."""

    @staticmethod
    def keys(scf: ScfConfig) -> set[str]:
        """The keys of `scf` that it reads, beside max_iterations. A run refuses to change any other."""

    @classmethod
    def from_config(cls, config: Config, snapshot: Snapshot | None) -> Self:
        """Start afresh, or go on from a snapshot. Bad input is refused here."""

    def iterate(self, seconds: float | None) -> Iteration:
        """Go to the next density, and find its potential."""

    def snapshot(self) -> Snapshot:
        """Called after an iteration."""

    def finish(self, seconds: float | None) -> Ending:
        """Audit the last density."""


def allowance(clock: Clock, share: float = 1.0, least: float = 0.1) -> float | None:
    """A share of the remaining time, as a `max_seconds`. A solve must report bounds even if none remains."""
    return None if math.isinf(clock.deadline) else max(share * clock.remaining(), least)


def iterations(iterate: Callable[[float | None], Iteration], most: int, clock: Clock) -> Iterator[Iteration]:
    """Iterate until converged, `most` times, or until the final audit needs the time that remains."""
    for _ in range(most):
        began = clock.elapsed()
        step = iterate(allowance(clock, share=0.6))  # the rest must do for the final audit
        took = clock.elapsed() - began
        yield step
        audit_seconds = 3 * took + 1  # about three iterations, and a second however quick they are
        if step.converged or clock.remaining() < audit_seconds:
            return


def converge(iterate: Callable[[], Iteration], system: str) -> None:
    """Iterate outside a run, with no time limit, and warn if that does not converge."""
    *_, last = iterations(lambda _: iterate(), ScfConfig().max_iterations, Clock(None))
    if not last.converged:
        message = f"The {system}'s density did not converge: its residual is {last.residual:.1e}."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
