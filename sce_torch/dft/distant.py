"""The strong limit of fragments that the vacuum parts, less that of each alone, by perturbation theory.

The fragments' own V never enter, so their errors cancel exactly. To first order each keeps its own plan, and
only the pairing of their configurations is chosen: a transport problem of two marginals. What the fields of
the others do to a fragment's density is small, and is taken from a semilocal model.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sce_torch.arrays import Array
from sce_torch.bounds.estimate import Estimate
from sce_torch.densities.base import Density
from sce_torch.result import Result
from sce_torch.semilocal import models


def _pairing_gain(first: Array, second: Array) -> float:
    """The least mean repulsion of two sets of configurations (K, n, 3), less that of a random pairing."""
    count = len(first)
    costs = np.zeros((count, count))
    for own in first.swapaxes(0, 1):
        for other in second.swapaxes(0, 1):
            costs += 1 / cdist(own, other)
    costs -= costs.mean(0)
    costs -= costs.mean(1, keepdims=True)
    return float(costs[linear_sum_assignment(costs)].mean())


@dataclass(frozen=True)
class Distant:
    """When fragments count as distant, and how well the differences are then known.

    Attributes:
        overlap: Electrons that two fragments may share. Their exchange is then under a microhartree.
        changed: Electrons by which the complex's density may differ from the sum of theirs.
        configurations: Of each fragment. Their pairing then misses the best by a few percent.
        pairing_error: Of that gain, for the plans' own give, as checked against whole solves.
        model_error: Of the model's change, which is that of a second derivative.
        quadrature_error: Of the model's value.
        swing: The fragments also swing against each other, which adds about this over R^(3/2) to W'_inf.
            It would keep the interpolations from their limit, so it is left out, and counted as an error.
    """

    overlap: float = 1e-6
    changed: float = 0.05
    configurations: int = 1024
    pairing_error: float = 0.25
    model_error: float = 0.5
    quadrature_error: float = 1e-6
    swing: float = 1.2

    def _parted(self, parts: list[Density]) -> bool:
        for first, second in combinations(parts, 2):
            points, weights = first.quadrature(0)
            shared = np.minimum(second(points) / (first(points) + 1e-300), 1)
            if first.electrons * weights @ shared > self.overlap:
                return False
        return True

    def crossed(self, whole: Density, parts: list[Density]) -> float:
        """The most electrons that a fragment gains across the vacuum; 0 if they touch, or it is few."""
        if not self._parted(parts):
            return 0.0
        points, weights = whole.quadrature(0)
        owner = np.argmax([part(points) for part in parts], 0)
        held = whole.electrons * np.bincount(owner, weights, len(parts))
        gain = float((held - [part.electrons for part in parts]).max())
        return gain if gain > self.changed else 0.0

    def holds(self, whole: Density, parts: list[Density]) -> bool:
        if whole.electrons == 1 or not self._parted(parts):  # one electron is solved exactly
            return False
        points, weights = whole.quadrature(0)
        ratio = sum(part(points) for part in parts) / (whole(points) + 1e-300)
        return bool(2 * whole.electrons * np.abs(weights) @ (1 - ratio).clip(0) < self.changed)

    def differences(
        self, whole: Density, densities: list[Density], parts: list[Result], seed: int
    ) -> tuple[Estimate, Estimate]:
        """Of W_inf and of W'_inf, in hartree. `parts` are the results for the fragments' `densities`."""
        samples = [part.sample(self.configurations, seed + k).numpy() for k, part in enumerate(parts)]
        gains = [_pairing_gain(*pair) for pair in combinations(samples, 2)]
        best = min(gains, default=0.0)
        gain = (best + sum(gains)) / 2  # three fragments cannot all be paired at their best
        distances = [math.dist(a.density.centroid, b.density.centroid) for a, b in combinations(parts, 2)]
        swing = self.swing * sum(distance**-1.5 for distance in distances)
        errors = best - gain - self.pairing_error * gain, swing
        alone = all(part.electrons == 1 for part in parts)  # then the swing is all of W'_inf
        together = np.array(models(whole, fine=True)["hPC"])
        change = together - sum(np.array(models(density, fine=True)["hPC"]) for density in densities)
        values = change[0] + gain, swing if alone else change[1]
        doubt = self.model_error * np.abs(change) + self.quadrature_error * np.abs(together)
        w_inf, w_inf_prime = map(Estimate, map(float, values), np.hypot(errors, doubt).tolist())
        return w_inf, w_inf_prime
