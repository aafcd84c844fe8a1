"""The first weights of the network's hidden layers."""

import math

import numpy as np
from scipy.linalg import block_diag

from sce_torch.arrays import Array
from sce_torch.geometry.base import Problem
from sce_torch.geometry.profile import ProfileProblem
from sce_torch.potentials.plummer import SAMPLE, Sites

STEP_SLOPE = 0.45  # of a unit's input from one knot to the next, so that neighbouring steps overlap
WHITENING = 0.3  # the power of the inputs' covariance that is divided out; 0.5 would magnify noise
FIRST_GAIN = 0.6  # of the first layer's weights: larger ones gave lower bounds
BIAS_SPREAD = 0.7
# units of the first layer, which otherwise has half the second's
FEWEST_INNER = 32
MOST_INNER = 96


def _raw_inputs(sites: Sites, x: Array) -> Array:
    fields = (np.square(x[:, None] - sites.centres).sum(-1) + sites.scales**2) ** -0.5
    return np.concatenate([fields, x / np.sqrt(1 + np.square(x).sum(-1, keepdims=True))], 1)


def _stepped_layers(
    problem: ProfileProblem, sites: Sites, mixing: Array, count: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Along one coordinate, each unit starts as a smooth step at its own knot."""
    knots = problem.knots(count)
    spacing = np.gradient(knots)
    place = np.eye(problem.dim)[-1]
    here, ahead = (_raw_inputs(sites, x[:, None] * place) @ mixing for x in (knots, knots + 1e-4 * spacing))
    change = (ahead - here) / 1e-4
    source = problem.steepest_input(change)
    units = np.arange(len(knots))
    weight = np.zeros((mixing.shape[1], len(knots)))
    weight[source, units] = STEP_SLOPE / change[units, source]
    return {
        "mixing": mixing,
        "shift": np.zeros(mixing.shape[1]),
        "weight1": weight,
        "bias1": -weight[source, units] * here[units, source],
        "weight2": 0.5 * np.eye(len(knots)) + rng.normal(0, 1e-3, (len(knots),) * 2),
        "bias2": np.zeros(len(knots)),
    }


def _random_layers(
    problem: Problem, sites: Sites, mixing: Array, width: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Partly whitened inputs and small weights: a smooth start gives the higher bound."""
    raw = _raw_inputs(sites, problem.draw(SAMPLE, rng))
    mixing = mixing / (raw @ mixing).std(0)
    levels, modes = np.linalg.eigh(np.cov(raw @ mixing, rowvar=False))
    mixing = mixing @ modes / (levels + 1e-3) ** WHITENING
    mixing *= math.sqrt(len(levels) / (raw @ mixing).var(0).sum())
    inner = max(FEWEST_INNER, min(width // 2, MOST_INNER))
    return {
        "mixing": mixing,
        "shift": -(raw @ mixing).mean(0),
        "weight1": rng.normal(0, FIRST_GAIN / math.sqrt(len(levels)), (len(levels), inner)),
        "bias1": rng.normal(0, BIAS_SPREAD, inner),
        "weight2": rng.normal(0, 1.0 / math.sqrt(inner), (inner, width)),
        "bias2": rng.normal(0, BIAS_SPREAD, width),
    }


def first_layers(problem: Problem, sites: Sites, width: int, rng: np.random.Generator) -> dict[str, Array]:
    """The fixed `mixing` and `shift`, which give the inputs the density's symmetry, and both layers."""
    invariant = problem.symmetry.invariant_directions
    mixing = block_diag(sites.orbits * sites.scales[:, None], invariant.T)
    if not isinstance(problem, ProfileProblem):
        return _random_layers(problem, sites, mixing, width, rng)
    return _stepped_layers(problem, sites, mixing, width, rng)
