"""The first weights of the network's hidden layers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.potentials.plummer import Sites


def _raw_inputs(sites: Sites, x: Array) -> Array:
    fields = (np.square(x[:, None] - sites.centres).sum(-1) + sites.scales**2) ** -0.5
    return np.concatenate([fields, x / np.sqrt(1 + np.square(x).sum(-1, keepdims=True))], 1)


@dataclass(frozen=True)
class FirstLayers:
    """Along one coordinate each unit starts as a smooth step at its own knot. Elsewhere they are random.

    Attributes:
        step_slope: Of a unit's input from one knot to the next, so that neighbouring steps overlap.
        least_spread: Of an input's size. One that varies less over rho, as that of a distant ghost atom,
            is not scaled up further: its rounding in float32 would be scaled up with it.
        whitening: The power of the inputs' covariance that is divided out; 0.5 would magnify noise.
        gain: Of the first layer's random weights. Larger ones gave lower bounds.
        bias: The spread of the biases, which puts some units on the bends of the sigmoid.
        inner: The fewest and the most units of the first layer, which otherwise has half the second's.
    """

    step_slope: float = 0.45
    least_spread: float = 0.03
    whitening: float = 0.3
    gain: float = 0.6
    bias: float = 0.7
    inner: tuple[int, int] = (32, 96)

    def _stepped(
        self, problem: ProfileProblem, sites: Sites, mixing: Array, count: int, rng: np.random.Generator
    ) -> dict[str, Array]:
        knots = problem.knots(count)
        spacing = np.gradient(knots)
        place = np.eye(problem.dim)[-1]
        here, ahead = (
            _raw_inputs(sites, x[:, None] * place) @ mixing for x in (knots, knots + 1e-4 * spacing)
        )
        change = (ahead - here) / 1e-4
        source = problem.steepest_input(change)
        units = np.arange(len(knots))
        weight = np.zeros((mixing.shape[1], len(knots)))
        weight[source, units] = self.step_slope / change[units, source]
        return {
            "mixing": mixing,
            "shift": np.zeros(mixing.shape[1]),
            "weight1": weight,
            "bias1": -weight[source, units] * here[units, source],
            "weight2": 0.5 * np.eye(len(knots)) + rng.normal(0, 1e-3, (len(knots),) * 2),
            "bias2": np.zeros(len(knots)),
        }

    def _random(
        self, problem: Problem, sites: Sites, mixing: Array, width: int, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Partly whitened inputs and small weights: a smooth start gives the higher bound."""
        raw = _raw_inputs(sites, problem.draw(4096, rng))
        inputs = raw @ mixing
        mixing = mixing / np.maximum(inputs.std(0), self.least_spread * np.abs(inputs).mean(0))
        levels, modes = np.linalg.eigh(np.cov(raw @ mixing, rowvar=False))
        mixing = mixing @ modes / (levels + 1e-3) ** self.whitening
        mixing *= math.sqrt(len(levels) / (raw @ mixing).var(0).sum())
        inner = int(np.clip(width // 2, *self.inner))
        return {
            "mixing": mixing,
            "shift": -(raw @ mixing).mean(0),
            "weight1": rng.normal(0, self.gain / math.sqrt(len(levels)), (len(levels), inner)),
            "bias1": rng.normal(0, self.bias, inner),
            "weight2": rng.normal(0, 1.0 / math.sqrt(inner), (inner, width)),
            "bias2": rng.normal(0, self.bias, width),
        }

    def __call__(
        self, problem: Problem, sites: Sites, width: int, rng: np.random.Generator
    ) -> dict[str, Array]:
        """The fixed `mixing` and `shift`, which give the inputs the density's symmetry, and both layers."""
        invariant = problem.symmetry.invariant_directions
        mixing = block_diag(sites.orbits * sites.scales[:, None], invariant.T)
        if not isinstance(problem, ProfileProblem):
            return self._random(problem, sites, mixing, width, rng)
        return self._stepped(problem, sites, mixing, width, rng)
