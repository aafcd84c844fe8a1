"""One step of v towards self-consistency.

The least energy is the largest, over v, of the sum of the Kohn-Sham levels plus the least slack
c - sum v. Both terms are concave. A step maximises their sum over a pool of configurations, with both
minima softened by a temperature, so that levels may cross and kinds of configuration may mix.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from sce_torch.arrays import Array
from sce_torch.scf.dot.orbitals import Bessel, Filling

# at one temperature; the second is in temperatures
NEWTON_STEPS = 40
NEWTON_TOLERANCE = 1e-4
LENGTHS = 0.4 ** np.arange(24)  # of its line search
ACTIVE = 1e-8  # the weight below which a configuration is left out of the Hessian


class Cuts(NamedTuple):
    """The pool of one count of electrons."""

    mass: float  # that count's share of the ensemble
    cost: Array  # (K,)
    sums: sparse.csr_array  # (K, P): each spline, summed over a configuration


class Point(NamedTuple):
    coefficients: Array
    filling: Filling
    weights: list[Array]  # of each pool's configurations; they sum to 1
    slack: float  # their mean
    penalty: float
    value: float


class Ascent(NamedTuple):
    """`penalty` (P, P) holds v near `centre`: it stands for the configurations that the pools lack."""

    basis: Bessel
    splines: Array  # (len(basis.r), P)
    cuts: list[Cuts]
    centre: Array
    penalty: Array

    def at(self, coefficients: Array, temperature: float) -> Point:
        filling = self.basis.fill(self.splines @ coefficients, temperature)
        move = coefficients - self.centre
        penalty = 0.5 * float(move @ self.penalty @ move)
        value = filling.free_energy - penalty
        mean = 0.0
        weights = []
        for mass, cost, sums in self.cuts:
            slack = cost - sums @ coefficients
            least = -temperature * logsumexp(-slack / temperature)
            weights.append(np.exp((least - slack) / temperature))
            weights[-1] /= weights[-1].sum()
            value = value + mass * least
            mean = mean + mass * float(weights[-1] @ slack)
        return Point(coefficients, filling, weights, mean, penalty, value)

    def _newton(self, point: Point) -> tuple[Array, float]:
        """The step, and the slope along it."""
        gradient = self.basis.charges(point.filling) @ self.splines
        gradient -= self.penalty @ (point.coefficients - self.centre)
        hessian = self.penalty + self.basis.response(point.filling, self.splines)
        for (mass, _, sums), weights in zip(self.cuts, point.weights):
            mean = weights @ sums
            active = weights > ACTIVE
            roots = (sums[active].toarray() - mean) * np.sqrt(weights[active, None])
            gradient -= mass * mean
            hessian += mass / point.filling.temperature * (roots.T @ roots)
        step = np.linalg.solve(hessian + np.median(hessian.diagonal()), gradient)  # v's constant is free
        return np.asarray(step, float), float(gradient @ step)

    def climb(self, temperatures: Array) -> Point:
        """The maximum at the last of the falling temperatures."""
        coefficients = self.centre
        for temperature in temperatures:
            point = self.at(coefficients, temperature)
            for _ in range(NEWTON_STEPS):
                step, slope = self._newton(point)
                if slope < NEWTON_TOLERANCE * temperature:
                    break
                trials = (self.at(point.coefficients + t * step, temperature) for t in LENGTHS)
                if (better := next((p for p in trials if p.value > point.value), None)) is None:
                    break
                point = better
            coefficients = point.coefficients
        return point
