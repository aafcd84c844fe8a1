"""Other ways to V_ee^SCE. Each gets the density's symmetry where it can use it, and a ladder of settings.

A peer's time covers only its own solve: the grid, the imports and JAX's compilation are free.
"""

import importlib
import itertools
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from benchmarks.measure import Row, timed
from benchmarks.systems import config_of, problem_of
from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.geometry.sampled import SampledProblem
from sce_torch.interactions import Wire
from sce_torch.kernels.tree import kd_order


def cells_of(problem: Problem, count: int, fold: bool = False) -> Array:
    """The centroids of `count` cells of equal mass: the grid that gives these methods their least error."""
    if isinstance(problem, ProfileProblem):
        x = problem.density.quantile((np.arange(64 * count) + 0.5) / (64 * count))
        return problem.coordinate(x).reshape(count, 64).mean(1)[:, None]
    assert isinstance(problem, SampledProblem)
    if not fold:
        problem = SampledProblem(
            problem.density, problem.interaction, type(problem.symmetry)(np.eye(3)[None])
        )
    points = problem.even_sample(max(32 * count, 2**14), np.random.default_rng(0))
    order, _ = kd_order(points, len(points) // count, 0.5, True)
    return points[order].reshape(count, -1, 3).mean(1)


def _pair_costs(problem: Problem, distance: Array) -> Array:
    return problem.interaction(torch.from_numpy(distance).clamp_min(1e-3)).numpy()


def network_simplex(problem: Problem, x: Array) -> float:
    """V for two electrons by POT, on cells x in the symmetry's fundamental domain."""
    import ot

    symmetry = problem.symmetry
    opposite = x if symmetry.axis is None else 2 * np.outer(x @ symmetry.axis, symmetry.axis) - x
    farthest = np.max([cdist(x, opposite @ operation) for operation in symmetry.operations], 0)
    return float(ot.emd2([], [], _pair_costs(problem, farthest), numItermax=10**9)) / problem.length


def pot(system: str, cells: int) -> Row:
    problem = problem_of(system)
    row = Row()
    x = cells_of(problem, cells, fold=True)
    importlib.import_module("ot")
    with timed(row):
        row["value"] = network_simplex(problem, x)
    return row


def highs(system: str, cells: int) -> Row:
    """The linear program over unordered triples of cells."""
    problem = problem_of(system)
    row = Row()
    x = cells_of(problem, cells)
    with timed(row):
        triples = np.array(list(itertools.combinations(range(cells), 3)))
        pair = _pair_costs(problem, cdist(x, x))
        cost = sum(pair[triples[:, k], triples[:, k - 1]] for k in range(3))
        marginal = sparse.csc_array((np.ones(triples.size), triples.ravel(), 3 * np.arange(len(triples) + 1)))
        solved = linprog(cost, A_eq=marginal, b_eq=np.full(cells, 3 / cells), method="highs-ipm")
        row["value"] = solved.fun / problem.length
    return row


def sinkhorn(system: str, cells: int, epsilon: float) -> Row:
    """ott-jax's multi-marginal Sinkhorn. The value is the plan's cost, without its entropy."""
    import jax
    from ott.experimental import mmsinkhorn
    from ott.geometry import costs

    problem = problem_of(system)
    row = Row()
    d = np.geomspace(1e-3, 100, 4000)
    w = _pair_costs(problem, d)

    @jax.tree_util.register_pytree_node_class
    class Repulsion(costs.CostFn):
        def __call__(self, x: Any, y: Any) -> Any:
            return jax.numpy.interp(jax.numpy.linalg.norm(x - y), d, w)

    def energy(x: Any) -> Any:
        clouds = (x,) * problem.electrons
        solver = mmsinkhorn.MMSinkhorn(threshold=1e-2, max_iterations=1000)
        plan = solver(clouds, cost_fns=Repulsion(), epsilon=epsilon).tensor
        return (plan * mmsinkhorn.cost_tensor(clouds, Repulsion())).sum() / plan.sum()

    x = jax.numpy.asarray(cells_of(problem, cells))
    compiled = jax.jit(energy).lower(x).compile()
    with timed(row):
        row["value"] = float(compiled(x)) / problem.length
    return row


def idea(system: str, points: int, mixing: float) -> Row:
    """iDEA's self-consistent Kohn-Sham SCE, whose potential comes from co-motion functions on its grid.

    On the paper's wire it does not converge with a mixing of 0.2.
    """
    import iDEA
    from iDEA.methods import kssce

    wire: Any = config_of(system).density
    w = Wire(wire.b)
    row = Row()
    x = np.linspace(-2.2 * wire.L, 2.2 * wire.L, points)
    electrons = ("ud" * wire.electrons)[: wire.electrons]
    model = iDEA.system.System(x, 8 * x * x / wire.L**4, np.zeros((points, points)), electrons)

    def slope(d: Array) -> Array:
        return w.derivative(torch.from_numpy(np.abs(d))).numpy()

    model.interaction = lambda d: w(torch.from_numpy(d)).numpy()
    model.dinteraction = lambda d: np.sign(d) * slope(d)
    model.ddinteraction = lambda d: np.sign(d) * (slope(1.001 * d) - slope(0.999 * d)) / (0.002 * np.abs(d))
    options = kssce.default_params | {"interp_vsce": "hermite_cubic", "interp_invNe": "pchip"}
    with timed(row):
        state = kssce.solve(
            model, restricted=True, mixing=mixing, tol=1e-4, silent=True, method_params=options
        )
        row["value"] = float(kssce.sce_energy(model, iDEA.observables.density(model, state), options))
    return row
