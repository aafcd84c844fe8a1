"""V_ee^SCE as a differentiable function of a density's values on a grid."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.linalg import spsolve
from torch import Tensor

from sce_torch import limits
from sce_torch.arrays import Array, as_array
from sce_torch.autodiff import first_order, without_derivative
from sce_torch.config.schema import Settings
from sce_torch.densities import tables
from sce_torch.densities.base import RESCALE_LIMIT, Density
from sce_torch.densities.splines import ROUND_OFF, checked_table
from sce_torch.dft.options import REMEDIES, checked_settings
from sce_torch.dft.point_charges import PointCharges, cancel_negative
from sce_torch.errors import DensityWarning, InputError
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.hartree import hartree_energy
from sce_torch.interactions import Interaction
from sce_torch.result import Result, solution_of, summarise
from sce_torch.scf.solutions import best_value, kohn_sham_potential
from sce_torch.solver.earlier import UNUSED
from sce_torch.solver.loop import Solver
from sce_torch.solver.setup import build_interaction, build_problem, first_problem

NO_SECOND_DERIVATIVE = (
    "SCEFunctional has no second derivative: the response of the potential to the density is not computed. "
    "Take differences of its gradient instead."
)
FIXED_GRID = (
    "SCEFunctional is differentiable by the density only, not by the argument {0} of its grid. "
    "Give the constructor {0}.detach() to hold the grid fixed."
)

# From rho and N: the density to solve, and the charges on the grid that stand for it.
Builder = Callable[[Array, int], tuple[Density, Array]]


def _axis(values: Any, name: str) -> tuple[Array, Array]:
    """A coordinate, and the weights that integrate a cubic spline through values on it."""
    x = as_array(values, name)
    checked_table(x, np.ones_like(x), name)
    if (np.diff(x) <= 0).any():
        raise InputError(f"{name} must ascend strictly.")
    knots = make_interp_spline(x, x).t
    return x, spsolve(BSpline.design_matrix(x, knots, 3).T, (knots[4:] - knots[:-4]) / 4)


def _table(make: Callable[..., Density], x: Array, weights: Array) -> Builder:
    def build(rho: Array, electrons: int) -> tuple[Density, Array]:
        with warnings.catch_warnings(action="ignore", category=DensityWarning):
            density = make(x, rho, electrons=electrons)
        return density, weights * rho * electrons / (weights @ rho)

    return build


class SCEFunctional:
    """V_ee^SCE as a differentiable torch function of a density's values on a fixed grid of M points.

    Make one with `radial`, `line` or `grid`, and call it on the density.

    Attributes:
        weights: The quadrature weights (M,), in float64: `weights @ rho` is the electron count.
        result: The `Result` of the last density, with its bracket; None before the first call.
    """

    def __init__(
        self,
        points: Array,
        weights: Array,
        build: Builder,
        settings: Settings,
        given: dict[str, Any] | None = None,
    ) -> None:
        self.weights = torch.tensor(weights)
        self.result: Result | None = None
        self._points = points
        self._weights = weights
        self._build = build
        self._settings = settings
        self._given = given or {}  # the grid as the user gave it, by argument: autograd may be tracking it

    @classmethod
    def radial(cls, r: Any, **settings: Any) -> Self:
        """The functional for spherical densities rho(r).

        Args:
            r: Radii (M,) in bohr, strictly ascending from zero or above.
            **settings: Those of `sce_torch.solve`, for each density, but for `trainer` and `interaction`.

        Returns:
            A functional whose `weights` hold the factor 4 pi r^2.

        Raises:
            InputError: If the radii are negative or out of order, or a setting is invalid.
        """
        given = {"r": r}
        r, weights = _axis(r, "r")
        if r[0] < 0:
            raise InputError(f"A radius is negative ({r[0]:.6g}); for a line, use SCEFunctional.line.")
        weights *= 4 * np.pi * r**2
        points = r[:, None] * tables.Radial.axis
        return cls(points, weights, _table(tables.radial, r, weights), checked_settings(settings), given)

    @classmethod
    def line(cls, x: Any, *, interaction: Interaction | None = None, **settings: Any) -> Self:
        """The functional for densities rho(x) on a line.

        Args:
            x: Points (M,) in bohr, strictly ascending.
            interaction: The repulsion, from `sce_torch.interactions`; by default Coulomb's.
            **settings: Those of `sce_torch.solve`, for each density, but for `trainer`.

        Returns:
            A functional of densities in electrons per bohr.

        Raises:
            InputError: If the points are out of order, or the interaction or a setting is invalid.
        """
        given = {"x": x}
        x, weights = _axis(x, "x")
        build = _table(tables.line, x, weights)
        return cls(x[:, None], weights, build, checked_settings(settings, interaction), given)

    @classmethod
    def grid(cls, points: Any, weights: Any, centres: Any, **settings: Any) -> Self:
        """The functional for any quadrature in 3D, such as PySCF's. It uses no symmetry.

        Args:
            points: The grid (M, 3), in bohr.
            weights: Its weights (M,), in bohr^3. A few may be negative.
            centres: The nuclei, or other places where the density peaks: (A, 3), in bohr.
            **settings: Those of `sce_torch.solve`, for each density, but for `trainer` and `interaction`.
                The default `tolerance` is 5e-3.

        Returns:
            A functional that treats the density as point charges.

        Raises:
            InputError: If the shapes disagree, there are too many centres, or a setting is invalid.
        """
        given = {"points": points, "weights": weights}  # V does not depend on the centres
        points = as_array(points, "points")
        weights = as_array(weights, "weights")
        centres = as_array(centres, "centres")
        if weights.ndim != 1 or points.shape != (len(weights), 3) or centres.shape[1:] != (3,):
            raise InputError(
                "points, weights and centres must have the shapes (M, 3), (M,) and (A, 3), "
                f"not {points.shape}, {weights.shape} and {centres.shape}."
            )
        if not 1 <= len(centres) <= limits.CENTRES:
            raise InputError(f"A grid needs from 1 to {limits.CENTRES} centres, not {len(centres)}.")

        def build(rho: Array, electrons: int) -> tuple[Density, Array]:
            charges = cancel_negative(points, weights * rho * electrons / (weights @ rho))
            # A plan must keep the electrons apart, and cannot as one point's charge nears 1.
            if electrons > 1 and charges.max() > 0.25:
                raise InputError(f"The grid is too coarse: one point holds {charges.max():.2g} electrons.")
            return PointCharges(points, charges, centres), charges

        # A plan on the points of a usual DFT grid lies some 1e-3 above the smooth one.
        default = {"tolerance": 5e-3} if settings.get("absolute_tolerance") is None else {}
        return cls(points, weights, build, checked_settings(default | settings | {"symmetry": False}), given)

    def _electrons(self, rho: Array) -> int:
        if rho.min() < -ROUND_OFF * np.abs(rho).max():
            raise InputError(f"The density is negative ({rho.min():.3g} at point {rho.argmin()}).")
        found = float(self._weights @ rho)
        count = round(min(max(found, 1), limits.ELECTRONS))
        if not abs(found / count - 1) <= RESCALE_LIMIT:
            raise InputError(
                f"The density integrates to {found:.6g} electrons, not to a whole number from 1 to "
                f"{limits.ELECTRONS}; normalise it with rho * N / (functional.weights @ rho)."
            )
        return count

    @torch.inference_mode(False)
    def _tangent(self, rho: Array) -> tuple[float, Array]:
        """V, continued linearly from the density that was solved, and its gradient."""
        density, charges = self._build(rho.clip(0), self._electrons(rho))
        last = None
        if self.result and self.result.electrons == density.electrons:
            last = solution_of(self.result)
        if last is None or isinstance(last.problem, ProfileProblem):  # co-motion is as good a start
            last = None
            problem = first_problem(density, self._settings, 1)[1]
        else:
            problem = build_problem(density, self._settings, last.problem)
        with warnings.catch_warnings():  # the user has asked for no start
            warnings.filterwarnings("ignore", UNUSED)
            solution = Solver(problem, self._settings, warm=last).run()
        hartree = hartree_energy(density, build_interaction(self._settings))
        self.result = Result(solution, summarise(solution, hartree))
        if solution.status != "tolerance":
            message = (
                f"The bracket on V_ee^SCE stopped at a relative width of {self.result.gap:.1e}, so the value "
                f"and its gradient are only rough. Make the functional with {REMEDIES[solution.status]}."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        v = kohn_sham_potential(solution, self._points)
        value = self.result.upper if problem.comotion_is_optimal else best_value(solution)
        return value + float(v @ (self._weights * rho - charges)), self._weights * v

    def __call__(self, rho: Any) -> Tensor:
        """Solve each density. A `RuntimeWarning` says if a bracket is wider than the tolerance.

        Args:
            rho: Densities (..., M) in electrons per bohr^3, or per bohr on a line: a tensor or an array.

        Returns:
            V_ee^SCE (...) in hartree, in float64. Its gradient is `weights` times the potential. Asking
            autograd for a second derivative, or for one by the grid, raises an `InputError`.

        Raises:
            InputError: If a density has the wrong shape, is negative or not finite, is over 0.1% from a
                whole number of electrons, or puts over a quarter of an electron on one point of a 3D grid.
        """
        values = as_array(rho, "The density")
        size = len(self._weights)
        if values.shape[-1:] != (size,) or not values.size:
            raise InputError(f"The density must have the shape (..., {size}), not {values.shape}.")
        rho = rho.to(torch.float64) if isinstance(rho, Tensor) else torch.from_numpy(values)
        energies, gradients = zip(*map(self._tangent, values.reshape(-1, size)))
        energy = rho.new_tensor(energies).view(rho.shape[:-1])
        gradient = rho.new_tensor(np.stack(gradients)).view(rho.shape)
        energy = first_order(rho, energy, gradient, NO_SECOND_DERIVATIVE)
        for name, source in self._given.items():
            # As a factor, so that the gradient by rho cannot be differentiated by the grid either.
            energy = energy * without_derivative(rho.new_ones(()), source, FIXED_GRID.format(name))
        return energy
