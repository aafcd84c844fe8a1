"""A small network with the tail built in.

    v(r) = sum_k q_k p_k(r) + head . h(r) / (1 + r^2),      p_k = (|r - R_k|^2 + a_k^2)^(-1/2)

The charges q sum to N - 1 whatever the head is, and h is bounded. The network's inputs are fixed
mixtures of the p_k and of the direction r / sqrt(1 + r^2), chosen to have the density's symmetry.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sce_torch.arrays import Array
from sce_torch.potentials.base import Potential, parameter
from sce_torch.potentials.plummer import Sites, fit_charges, place_sites
from sce_torch.problem import Problem, ProfileProblem


def activate(z: Tensor) -> tuple[Tensor, Tensor]:
    """The sigmoid z / sqrt(1 + z^2), which needs no exponential, and its derivative."""
    root = (1 + z * z).rsqrt()
    return z * root, root * root * root


class Inputs(NamedTuple):
    """All that the weights do not change, at M points. Each `d_` is a gradient, with dim as axis 1."""

    inputs: Tensor  # (M, I)
    d_inputs: Tensor
    envelope: Tensor  # (M, 1)
    d_envelope: Tensor
    neutral: Tensor  # (M, O): potentials of charges that sum to zero
    d_neutral: Tensor


class Neural(Potential):
    kind = "neural"
    centres: Tensor  # (K, dim)
    scales: Tensor  # (K,)
    charges: Tensor  # (K,)
    transfers: Tensor  # (K, O), columns summing to zero: the last O entries of the head move charge
    mixing: Tensor  # (K + dim, I)
    shift: Tensor  # (I,)

    def __init__(self, **state: Tensor) -> None:
        super().__init__()
        for name in "centres", "scales", "charges", "transfers", "mixing", "shift":
            self.register_buffer(name, state[name])
        self.weight1, self.bias1 = parameter(state["weight1"]), parameter(state["bias1"])
        self.weight2, self.bias2 = parameter(state["weight2"]), parameter(state["bias2"])
        self.head = parameter(state["head"])

    @property
    def width(self) -> int:
        return len(self.bias2)

    def hidden_parameters(self) -> list[Tensor]:
        return [self.weight1, self.bias1, self.weight2, self.bias2]

    def total_charges(self) -> Tensor:
        return self.charges + self.transfers @ self.head[self.width :]

    def _layers(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The p_k, and the last hidden layer under its envelope."""
        fields = ((x[..., None, :] - self.centres).square().sum(-1) + self.scales**2).rsqrt()
        root = (1 + x.square().sum(-1, True)).rsqrt()
        z = (torch.cat([fields, x * root], -1) @ self.mixing + self.shift) @ self.weight1 + self.bias1
        z = (z * (1 + z * z).rsqrt()) @ self.weight2 + self.bias2
        return fields, z * (1 + z * z).rsqrt() * root**2

    def forward(self, x: Tensor) -> Tensor:
        fields, hidden = self._layers(x)
        return fields @ self.total_charges() + hidden @ self.head[: self.width]

    def features(self, x: Tensor) -> Tensor:
        fields, hidden = self._layers(x)
        return torch.cat([hidden, fields @ self.transfers], -1)

    def inputs(self, x: Tensor) -> Inputs:
        offset = x[:, :, None] - self.centres.T
        fields = (offset.square().sum(1) + self.scales**2).rsqrt()
        d_fields = -offset * fields[:, None] ** 3
        root = (1 + x.square().sum(-1, True)).rsqrt()
        eye = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        d_direction = root[..., None] * eye - root[..., None] ** 3 * x[:, :, None] * x[:, None]
        return Inputs(
            torch.cat([fields, x * root], -1) @ self.mixing + self.shift,
            torch.cat([d_fields, d_direction], -1) @ self.mixing,
            root**2,
            (-2 * x * root**4)[..., None],
            fields @ self.transfers,
            d_fields @ self.transfers,
        )

    def design(self, at: Inputs) -> tuple[Tensor, Tensor]:
        """The features (M, P) and their gradients (M, dim, P)."""
        first, d_first = activate(at.inputs @ self.weight1 + self.bias1)
        second, d_second = activate(first @ self.weight2 + self.bias2)
        slopes = (at.d_inputs @ self.weight1 * d_first[:, None]) @ self.weight2
        slopes = torch.addcmul(at.d_envelope * second[:, None], slopes, (d_second * at.envelope)[:, None])
        return torch.cat([second * at.envelope, at.neutral], -1), torch.cat([slopes, at.d_neutral], -1)

    def correction(self, at: Inputs, head: Tensor) -> tuple[Tensor, Tensor]:
        """features . head and its gradient, by one pass forward and one back."""
        top, moved = head[: self.width], head[self.width :]
        first, d_first = activate(at.inputs @ self.weight1 + self.bias1)
        second, d_second = activate(first @ self.weight2 + self.bias2)
        output = second @ top
        back = (d_second @ (self.weight2 * top).T * d_first) @ self.weight1.T * at.envelope
        gradient = (at.d_inputs * back[:, None]).sum(-1) + at.d_envelope[..., 0] * output[:, None]
        return output * at.envelope[:, 0] + at.neutral @ moved, gradient + at.d_neutral @ moved

    def widened(self, extra: int, rng: np.random.Generator) -> "Neural":
        """The same v, with more random units in the last hidden layer."""
        state, inner = self.state_dict(), len(self.bias1)
        new = self.head.new_tensor
        state["weight2"] = torch.cat([self.weight2, new(rng.normal(0, inner**-0.5, (inner, extra)))], 1)
        state["bias2"] = torch.cat([self.bias2, new(rng.normal(0, 0.7, extra))])
        state["head"] = torch.cat([self.head[: self.width], new([0.0] * extra), self.head[self.width :]])
        return Neural(**state)

    def feature_gradients(self, x: Tensor) -> Tensor:
        return self.design(self.inputs(x))[1]

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            value, gradient = self.correction(self.inputs(x), self.head)
            offset = x[:, :, None] - self.centres.T
            fields = (offset.square().sum(1) + self.scales**2).rsqrt()
            return value + fields @ self.charges, gradient - (offset * fields[:, None] ** 3) @ self.charges


def _raw_inputs(sites: Sites, x: Array) -> Array:
    fields = (np.square(x[:, None] - sites.centres).sum(-1) + sites.scales**2) ** -0.5
    return np.concatenate([fields, x / np.sqrt(1 + np.square(x).sum(-1, keepdims=True))], 1)


def _stepped_layers(
    problem: ProfileProblem, sites: Sites, mixing: Array, count: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Along one coordinate, each unit starts as a smooth step at its own knot."""
    knots = problem.knots(count)
    spacing, place = np.gradient(knots), np.eye(problem.dim)[-1]
    here, ahead = (_raw_inputs(sites, x[:, None] * place) @ mixing for x in (knots, knots + 1e-4 * spacing))
    change = (ahead - here) / 1e-4
    source = np.abs(change).argmax(1) if problem.dim == 3 else np.full(len(knots), mixing.shape[1] - 1)
    units = np.arange(len(knots))
    weight = np.zeros((mixing.shape[1], len(knots)))
    weight[source, units] = 0.45 / change[units, source]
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
    raw = _raw_inputs(sites, problem.draw(4096, rng))
    mixing = mixing / (raw @ mixing).std(0)
    levels, modes = np.linalg.eigh(np.cov(raw @ mixing, rowvar=False))
    mixing = mixing @ modes / (levels + 1e-3) ** 0.3
    mixing *= math.sqrt(len(levels) / (raw @ mixing).var(0).sum())
    inner = max(32, width // 4)
    return {
        "mixing": mixing,
        "shift": -(raw @ mixing).mean(0),
        "weight1": rng.normal(0, 0.6 / math.sqrt(len(levels)), (len(levels), inner)),
        "bias1": rng.normal(0, 0.7, inner),
        "weight2": rng.normal(0, 1.0 / math.sqrt(inner), (inner, width)),
        "bias2": rng.normal(0, 0.7, width),
    }


def neural(problem: Problem, width: int, rng: np.random.Generator) -> Neural:
    """A network sized from the density, whose v starts as the Plummer guess."""
    sites = place_sites(problem, rng)
    charges, invariant = fit_charges(problem, sites, rng), problem.symmetry.invariant_directions
    mixing = np.block(
        [
            [sites.orbits * sites.scales[:, None], np.zeros((len(sites.scales), len(invariant)))],
            [np.zeros((problem.dim, sites.orbits.shape[1])), invariant.T],
        ]
    )
    if isinstance(problem, ProfileProblem):
        layers = _stepped_layers(problem, sites, mixing, width, rng)
    else:
        layers = _random_layers(problem, sites, mixing, width, rng)
    transfers = sites.orbits[:, :-1] - sites.orbits[:, -1:]
    state = {"centres": sites.centres, "scales": sites.scales, "charges": charges, "transfers": transfers}
    state |= layers | {"head": np.zeros(len(layers["bias2"]) + transfers.shape[1])}
    return Neural(**{name: problem.tensor(value) for name, value in state.items()})
