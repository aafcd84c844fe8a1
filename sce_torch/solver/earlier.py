"""The solution of a like density, carried over to this one: its configurations and v move with the nuclei."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.kernels.forms import ABSENT
from sce_torch.potentials.base import Potential, to_numpy
from sce_torch.solver.state import Solution
from sce_torch.threads import in_parts

UNUSED = "The start is not used"


@dataclass(frozen=True)
class Deformation:
    """A smooth map of space: it turns, and then moves each point as the centres nearest to it move.

    Attributes:
        before: The centres (A, dim),
        after: and where they go.
        turn: An orthogonal matrix, which acts on rows.
    """

    before: Array
    after: Array
    turn: Array

    def __call__(self, points: Array) -> Array:
        square = cdist(points, self.before, "sqeuclidean") + 1e-30
        near = np.square(
            square.min(1, keepdims=True) / square
        )  # flat at a centre, so that a core keeps its shape
        return points @ self.turn + (near / near.sum(1, keepdims=True)) @ (
            self.after - self.before @ self.turn
        )

    def inverse(self) -> "Deformation":
        """To first order in the centres' moves."""
        return Deformation(self.after, self.before, self.turn.T)


def _deformations(old: Problem, new: Problem) -> list[Deformation]:
    """A shift; the centres each to the nearest; and the centres in their order, with the best turn."""
    unturned = np.eye(new.dim)
    found = [Deformation(old.density.centroid[None], new.density.centroid[None], unturned)]
    if isinstance(new, SampledProblem) and 1 < len(new.density.centres) == len(old.density.centres):
        before = old.density.centres
        after = new.density.centres
        centred = before - before.mean(0), after - after.mean(0)
        found.append(Deformation(before, after[linear_sum_assignment(cdist(*centred))[1]], unturned))
        found.append(Deformation(before, after, orthogonal_procrustes(*centred)[0]))
    return found


@dataclass(frozen=True)
class Likeness:
    """When a start is of use. A mismatch is the share of the density that differs after the deformation.

    Attributes:
        points: At which it is measured, to a few percent of itself.
        close: Up to this mismatch the earlier configurations need no new cooling.
        unlike: From this one on they are no better than a first plan.
    """

    points: int = 1024
    close: float = 0.05
    unlike: float = 0.4


@dataclass(frozen=True)
class Earlier:
    """What it returns is in the frame of `problem`."""

    solution: Solution
    problem: Problem
    deformation: Deformation  # between the user's frames
    mismatch: float

    @classmethod
    def of(cls, solution: Solution, problem: Problem) -> Self | None:
        """None, with a warning, if the solution is of no use here."""
        old = solution.problem
        likeness = Likeness()
        if (old.dim, old.count.mean) != (problem.dim, problem.count.mean):
            cause = f"it has {old.count.mean:g} electrons in {old.dim}D, unlike this density"
        elif old.bare_interaction != problem.bare_interaction:
            cause = "it has another repulsion"
        else:
            points = problem.outward(problem.draw(likeness.points, np.random.default_rng(0)))
            rho = problem.density(points) + 1e-300

            def mismatch(deformation: Deformation) -> float:
                return float(np.abs(1 - old.density(deformation.inverse()(points)) / rho).clip(max=1).mean())

            best = min(_deformations(old, problem), key=mismatch)
            if mismatch(best) < likeness.unlike:
                return cls(solution, problem, best, mismatch(best))
            cause = f"{mismatch(best):.0%} of its density differs from this one"
        warnings.warn(f"{UNUSED}, since {cause}; solving afresh.", RuntimeWarning, stacklevel=2)
        return None

    @property
    def close(self) -> bool:
        return self.mismatch < Likeness().close

    @property
    def learnt(self) -> Potential | None:
        """The flow's potential, if the flow has made the better one."""
        best = self.solution.potential
        return None if best.unsplined is best else self.solution.learnt or best

    def _back(self, points: Array) -> Tensor:
        old = self.solution.problem
        return old.tensor(old.inward(self.deformation.inverse()(self.problem.outward(points))))

    def configurations(self, x: Array) -> Array:
        old = self.solution.problem
        flat = x.reshape(-1, old.dim)
        moved = in_parts(lambda points: self.problem.inward(self.deformation(old.outward(points))), flat)
        return np.where(old.count.absent(flat)[:, None], ABSENT, moved).reshape(x.shape)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Configurations of equal weight, whose density is nearly rho. They are no plan."""
        return self.configurations(self.solution.plan.sample(self.solution.problem, count, rng))

    def learnt_values(self, points: Array) -> Array:
        """Those of `learnt`, at points (M, dim)."""
        assert self.learnt is not None
        ratio = self.problem.hartree / self.solution.problem.hartree
        return ratio * to_numpy(self.learnt.values(self._back(points)))

    def gradient(self, points: Array) -> tuple[Tensor, Tensor]:
        """v without its spline, and its gradient as if the deformation only turned."""
        old = self.solution.problem
        ratio = self.problem.hartree / old.hartree
        value, force = self.solution.potential.unsplined.gradient(self._back(points))
        force = force @ old.tensor(self.deformation.turn) * self.problem.length / old.length
        return tuple(ratio * part.to(self.problem.device) for part in (value, force))  # type: ignore[return-value]
