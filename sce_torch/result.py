"""A solution in the user's frame and units."""

import math
import numbers
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sce_torch import limits, semilocal
from sce_torch.adversary import build_adversary
from sce_torch.adversary.base import level
from sce_torch.adversary.search import PinnedSearch
from sce_torch.arrays import Array, as_array
from sce_torch.autodiff import first_order, without_derivative
from sce_torch.bounds.estimate import Estimate
from sce_torch.densities.base import Density
from sce_torch.errors import InputError, shown
from sce_torch.fields import PairFields, pair_fields
from sce_torch.geometry.base import Problem
from sce_torch.hartree import hartree_potential
from sce_torch.interactions import Coulomb
from sce_torch.interpolation import WeakLimit, correlation_energies, with_errors
from sce_torch.potentials.base import Potential
from sce_torch.solver.state import Solution
from sce_torch.zero_point import ZeroPoint

FORMAT_VERSION = 3  # of result.json and of checkpoints


def _beside_models(problem: Problem, w_inf: float | None) -> dict[str, Any]:
    """The entries that only the Coulomb repulsion in 3D has."""
    if problem.dim != 3 or not isinstance(problem.interaction, Coulomb) or w_inf is None:
        return {"lieb_oxford": None, "models": {}}
    models = semilocal.models(problem.density)
    return {
        "lieb_oxford": semilocal.lieb_oxford(problem.density, w_inf),
        "models": {name: dict(zip(("w_inf", "w_inf_prime"), values)) for name, values in models.items()},
    }


def _zero_point(solution: Solution) -> dict[str, float | None]:
    return dict(zip(("w_inf_prime", "w_inf_prime_error"), ZeroPoint().estimate(solution) or (None, None)))


def strong_limit(result: "Result", weak: WeakLimit) -> tuple[Estimate, Estimate]:
    """W_inf and W'_inf, for the Coulomb repulsion in 3D."""
    assert result.w_inf is not None and result.w_inf_prime is not None
    # With one electron W_inf is the exchange energy, but for the error of a quadrature.
    w_inf = weak.exchange if result.electrons == 1 else result.w_inf
    return Estimate(w_inf, result.estimate_error), Estimate(
        result.w_inf_prime, result.w_inf_prime_error or 0.0
    )


def interpolated(weak: WeakLimit, result: "Result") -> dict[str, Any]:
    """Both limits, the correlation energy by each formula, and under `errors` those that they have."""
    strong = strong_limit(result, weak)
    found = dict(zip(("w_inf", "w_inf_prime"), strong)) | with_errors(
        partial(correlation_energies, weak), *strong
    )
    values = {name: value for name, (value, _) in found.items()}
    return weak._asdict() | values | {"errors": {name: error for name, (_, error) in found.items()}}


def summarise(solution: Solution, hartree_energy: float, weak: WeakLimit | None = None) -> dict[str, Any]:
    """The contents of result.json. With the `weak` limit, it has the interpolations."""
    problem = solution.problem
    bracket = solution.bracket
    names = "lower", "lower_error", "upper", "upper_error", "estimate", "estimate_error", "g", "lower_paper"
    record = {name: float(getattr(bracket, name)) / problem.hartree for name in names}
    finite = math.isfinite(hartree_energy)
    w_inf = record["estimate"] - hartree_energy if finite else None
    summary = {
        "format_version": FORMAT_VERSION,
        "electrons": problem.density.electrons,
        "electrons_found": float(problem.density.electrons_found),
        **record,
        "gap": float(bracket.gap),
        "hartree_energy": hartree_energy if finite else None,
        "w_inf": w_inf,
        **_zero_point(solution),
        **_beside_models(problem, w_inf),
        "status": solution.status,
        "parameters": solution.potential.named_values(problem.length),
        "seconds": solution.seconds,
    }
    return summary | {"interpolation": interpolated(weak, Result(solution, summary))} if weak else summary


def _check_shape(problem: Problem, shape: tuple[int, ...]) -> None:
    if shape[-1:] != (problem.dim,):
        raise InputError(
            f"Points must have the shape (..., {problem.dim}) for this density, not {tuple(shape)}."
        )


def _check_whole(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, numbers.Integral) or value < 0:
            raise InputError(f"{name} must be a whole number from 0 up, not {shown(value)}.")


def potential_at(problem: Problem, potential: Potential, points: Any) -> Tensor:
    """v (...) in hartree at points (..., dim) of the user's frame, on the potential's device."""
    x = points if isinstance(points, Tensor) else torch.from_numpy(as_array(points, "points"))
    _check_shape(problem, x.shape)
    head = potential.head
    inner = (x.to(head) - head.new_tensor(problem.origin)) / problem.length
    values = torch.cat([potential(part) for part in inner.reshape(-1, problem.dim).split(2**13)])
    return values.view(x.shape[:-1]) / problem.hartree


@dataclass(frozen=True)
class PointSearch:
    """The search for the other electrons, given one at each of the user's points.

    Attributes:
        restarts: At each point, as in an audit.
        batch: Points at a time, which bounds the memory.
        fewest_starts: Fewer points than this get copies, and so more restarts, at no cost in time.
    """

    restarts: int = 16
    batch: int = 2**14
    fewest_starts: int = 64

    @torch.inference_mode(False)
    def minima(self, solution: Solution, points: Any) -> Array:
        """Pinned minima (..., N, dim) in the solver's frame."""
        problem = solution.problem
        points = as_array(points, "points")
        _check_shape(problem, points.shape)
        flat = problem.inward(points.reshape(-1, problem.dim))
        x = np.repeat(flat[:, None], problem.electrons, 1)
        adversary = build_adversary("auto", problem, solution.potential)
        rng = np.random.default_rng(0)
        searched = len(flat) if problem.electrons > 1 else 0
        for start in range(0, searched, self.batch):
            part = flat[start : start + self.batch]
            copies = max(1, self.fewest_starts // len(part))
            nodes = problem.symmetry.fold(part).repeat(copies, 0)
            search = PinnedSearch(problem, adversary, nodes, solution.pool, rng, potential=solution.potential)
            for _ in range(self.restarts):
                search.restart()
            best = search.value.reshape(-1, copies).argmin(1) + copies * np.arange(len(part))
            x[start : start + len(part), 1:] = search.polish()[0][best, 1:] @ problem.symmetry.frames(part)
        return x.reshape(*points.shape[:-1], problem.electrons, problem.dim)


class Result:
    """The bracket on V_ee^SCE, with its potential and plan. Each key of result.json is an attribute.

    `solve`, `load` and `evaluate` make it. Energies are in hartree, and lengths in bohr.

    Attributes:
        lower: The averaged dual bound, audited on fresh nodes.
        lower_error: Its error: one standard error in 3D, else the change on refining the rule.
        upper: The cost of a transport plan.
        upper_error: Its error, of the same kind.
        estimate: The best value of V_ee^SCE. It lies in the bracket, and is no bound.
        estimate_error: One standard error of `estimate`.
        gap: (upper - lower) / upper.
        g: The least slack.
        lower_paper: The bound of Mendl and Lin, the integral of v rho plus `g`.
        hartree_energy: U; None where it diverges.
        w_inf: `estimate` less U, or None.
        status: Why the run ended: "tolerance", "ansatz_limit" or "budget". The bounds hold in each case.
        parameters: The named parameters of a Gaussian potential.
        electrons: The count that was solved for: an int, unless it is fractional.
        electrons_found: The input's integral, before rescaling.
        seconds: Of wall time, over all invocations of the run.
        format_version: Of the files that the result was stored in.
    """

    format_version: int
    electrons: float
    electrons_found: float
    lower: float
    lower_error: float
    upper: float
    upper_error: float
    estimate: float
    estimate_error: float
    g: float
    lower_paper: float
    gap: float
    hartree_energy: float | None
    w_inf: float | None
    status: str
    parameters: dict[str, float]
    seconds: float

    def __init__(self, solution: Solution, record: dict[str, Any]) -> None:
        self._solution = solution
        self._record = record
        self.__dict__.update(record)

    def __repr__(self) -> str:
        return f"Result(lower={self.lower:.8g}, upper={self.upper:.8g}, status={self.status!r})"

    def to_dict(self) -> dict[str, Any]:
        """A new dictionary of what result.json holds."""
        return dict(self._record)

    @property
    def density(self) -> Density:
        """The density that was solved: rescaled to `electrons`, and a radial table if it is spherical."""
        return self._solution.problem.density

    # A stored record replaces these four; one of an earlier format may lack them.

    @cached_property
    def _zero_point(self) -> dict[str, float | None]:
        return _zero_point(self._solution)

    @cached_property
    def w_inf_prime(self) -> float | None:
        """W'_inf in hartree, as `dft.w_inf_prime` describes it; None if its frequencies are not finite."""
        return self._zero_point["w_inf_prime"]

    @cached_property
    def w_inf_prime_error(self) -> float | None:
        """Its error in hartree, of the size of one standard error, or None."""
        return self._zero_point["w_inf_prime_error"]

    @cached_property
    def lieb_oxford(self) -> float | None:
        """-`w_inf` / int rho^(4/3); None unless the density is in 3D and the repulsion is Coulomb's."""
        return _beside_models(self._solution.problem, self.w_inf)["lieb_oxford"]

    @cached_property
    def models(self) -> dict[str, dict[str, float]]:
        """The keys `w_inf` and `w_inf_prime`, in hartree, of each semilocal model that the density allows."""
        return _beside_models(self._solution.problem, self.w_inf)["models"]

    def potential(self, points: Any) -> Tensor:
        """The Kantorovich potential v. It tends to (N - 1) w(|r|), with N rounded up, if w falls as a power.

        Args:
            points: An array or tensor (..., dim), in bohr and in the frame that the density came in.

        Returns:
            A float64 tensor (...) in hartree, differentiable by the points.

        Raises:
            InputError: If the points are not finite, or their last axis is not the density's dimension.
        """
        values = potential_at(self._solution.problem, self._solution.potential, points)
        return values.to(points.device if isinstance(points, Tensor) else "cpu")

    @cached_property
    def _pair_fields(self) -> PairFields:
        return pair_fields(self._solution)

    @torch.inference_mode(False)
    @torch.no_grad()
    def fields(self, points: Any) -> dict[str, Array]:
        """The energy density and the potentials at any points, such as those of a PySCF grid.

        With S(r) the mean repulsion on an electron at r over the plan, `w_inf` is (S - v_H) / 2, whose
        integral with rho is W_inf, and `v_resp` is v - S. Unlike `potential`, this `v` has the constant
        with which v_resp vanishes far away. The first call fits S, which takes a few seconds in 3D.

        A fit is not clipped. The true v, S and v_resp are never negative, so a negative value shows the
        error there. A `RuntimeWarning` says if that of v_resp is over 5% of S.

        Args:
            points: An array or tensor (..., dim), in bohr and in the frame that the density came in.

        Returns:
            NumPy arrays (...): "density" in electrons per bohr^dim, and "v", "v_hartree", "v_xc", "w_inf"
            and "v_resp" in hartree. Where U diverges, so do "v_hartree", "v_xc" and "w_inf".

        Raises:
            InputError: If the points are not finite, or their last axis is not the density's dimension.
        """
        problem = self._solution.problem
        points = as_array(points, "points")
        _check_shape(problem, points.shape)
        flat = points.reshape(-1, problem.dim) if points.size else problem.origin[None]
        v, repulsion = (part / problem.hartree for part in self._pair_fields(problem.inward(flat)))
        typical = np.maximum(repulsion, 2 * self.upper / self.electrons)
        wrong = v - repulsion < -0.05 * typical  # at the default tolerance, a fit dips by under 0.01 of it
        if wrong.any():
            warnings.warn(
                f"v_resp falls to {(v - repulsion)[wrong].min():.2g} hartree, though the true one is never "
                "negative. The fields are off by at least that much; solve to a lower tolerance.",
                RuntimeWarning,
                stacklevel=4,
            )
        hartree = hartree_potential(self.density, problem.bare_interaction, flat)
        values = {"density": self.density(flat), "v": v, "v_hartree": hartree, "v_xc": v - hartree}
        values |= {"w_inf": (repulsion - hartree) / 2, "v_resp": v - repulsion}
        return {name: value[: points.size].reshape(points.shape[:-1]) for name, value in values.items()}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_pair_fields"}

    def _outward(self, x: Array) -> Array:
        problem = self._solution.problem
        return np.where(problem.count.absent(x)[..., None], np.inf, problem.outward(x))

    def comotion(self, points: Any, *, restarts: int = PointSearch.restarts) -> Tensor:
        """Where all electrons are, given one at each point: the lowest minimum that a search finds.

        Args:
            points: An array or tensor (..., dim), in bohr.
            restarts: Of the search at each point.

        Returns:
            Positions (..., N, dim) in bohr, the given point first. A fractional N is rounded up, and an
            absent electron is at infinity. Asking autograd for their derivative raises an `InputError`.

        Raises:
            InputError: If the points are not finite, or their last axis is not the density's dimension;
                or if `restarts` is not a whole number from 0 up.
        """
        _check_whole(restarts=restarts)
        x = self._outward(PointSearch(restarts).minima(self._solution, points))
        x[..., 0, :] = as_array(points, "points")
        message = "comotion is not differentiable by the points: give it points.detach()."
        return without_derivative(torch.from_numpy(x), points, message)

    def slack(self, points: Any) -> Tensor:
        """s(r), the least of c - sum v with an electron pinned at each point. It is flat for the best v.

        Args:
            points: An array or tensor (..., dim), in bohr.

        Returns:
            A tensor (...) in hartree, differentiable once by the points.

        Raises:
            InputError: If the points are not finite, or their last axis is not the density's dimension.
        """
        problem = self._solution.problem
        minima = PointSearch().minima(self._solution, points)
        # At a minimum the other electrons may be held still: the envelope theorem.
        with torch.inference_mode(False), torch.enable_grad():
            x = problem.tensor(minima).requires_grad_()
            values = level(problem, self._solution.potential, x) / problem.hartree
            gradient = torch.autograd.grad(values.sum(), x)[0][..., 0, :].cpu() / problem.length
        values = values.detach().cpu()
        if not isinstance(points, Tensor):
            return values
        message = "slack has no second derivative: take differences of its gradient instead."
        return first_order(points.to("cpu", torch.float64), values, gradient, message)

    def plan(self) -> tuple[Tensor, Tensor]:
        """The plan behind `upper`. In a sphere or a disc, each configuration stands for all its rotations.

        It is not symmetrised: only all N electrons together have the density rho. `sample` is.
        In a plane and in 3D it holds a sample of the density. At a loose tolerance, a smooth average over it
        is off by up to 2e-3; `upper` is corrected for that.

        Returns:
            Configurations (K, N, dim) in bohr, and their weights (K,), which sum to 1. A fractional N is
            rounded up, and an absent electron is at infinity.
        """
        problem = self._solution.problem
        plan = self._solution.plan
        images = problem.symmetry.unfold(plan.x, np.random.default_rng(0))
        weights = np.tile(plan.weights / len(images), len(images))
        return torch.from_numpy(self._outward(np.concatenate(images))), torch.from_numpy(weights)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Configurations of equal weight from the symmetrised plan: every slot has the density rho / N.

        Each is one of the plan's, with its electrons in a random order and turned at random by the density's
        symmetry. They are drawn evenly, so a large sample repeats the plan's, and is no finer than that.

        Args:
            count: The number of configurations.
            seed: Of the draw, from 0 up.

        Returns:
            Positions (count, N, dim) in bohr. A fractional N is rounded up, and an absent electron is at
            infinity.

        Raises:
            InputError: If `count` or `seed` is not a whole number from 0 up, or the sample is too large.
        """
        _check_whole(count=count, seed=seed)
        problem = self._solution.problem
        if int(count) * problem.electrons > limits.SAMPLE_POINTS:
            raise InputError(f"A sample holds at most {limits.SAMPLE_POINTS:,} electrons: draw it in parts.")
        rng = np.random.default_rng(int(seed))
        x = self._solution.plan.sample(problem, int(count), rng)
        order = rng.random(x.shape[:2]).argsort(1)
        return torch.from_numpy(self._outward(np.take_along_axis(x, order[..., None], 1)))


def solution_of(result: Result) -> Solution:
    """What is behind a result, in the solver's frame. It is for this package, and so no attribute."""
    return result._solution
