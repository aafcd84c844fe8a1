"""A small network with the tail built in.

    v(r) = sum_k q_k p_k(r) + head . h(r) / (1 + r^2),      p_k = (|r - R_k|^2 + a_k^2)^(-1/2)

The charges q sum to N - 1 whatever the head is, and h is bounded. The network's inputs are fixed
mixtures of the p_k and of the direction r / sqrt(1 + r^2), chosen to have the density's symmetry.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from sce_torch.geometry.base import Problem
from sce_torch.kernels.forms import BLOCK, CompiledPotential, Network, in_space
from sce_torch.kernels.network import sums_of, values_of
from sce_torch.potentials.base import ROUNDING, Potential, to_numpy
from sce_torch.potentials.layers import FirstLayers
from sce_torch.potentials.plummer import Placement, fit_charges, plummer_fields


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
    hidden = "weight1", "bias1", "weight2", "bias2"
    linear = True
    centres: Tensor  # (K, dim)
    scales: Tensor  # (K,)
    charges: Tensor  # (K,)
    transfers: Tensor  # (K, O), columns summing to zero: the last O entries of the head move charge
    mixing: Tensor  # (K + dim, I)
    shift: Tensor  # (I,)
    weight1: Tensor  # (I, H1)
    bias1: Tensor
    weight2: Tensor  # (H1, H2)
    bias2: Tensor

    @classmethod
    def build(cls, problem: Problem, rng: np.random.Generator, size: int, *, width: int | None) -> Self:
        """A network sized from the density, whose v starts as the Plummer guess."""
        sites = Placement().sites(problem, rng)
        state = {"centres": sites.centres, "scales": sites.scales, "transfers": sites.transfers}
        state["charges"] = fit_charges(problem, sites, rng)
        state |= FirstLayers()(problem, sites, width or size, rng)
        state["head"] = np.zeros(len(state["bias2"]) + sites.transfers.shape[1])
        return cls(**{name: problem.tensor(value) for name, value in state.items()})

    @property
    def width(self) -> int:
        return len(self.bias2)

    def total_charges(self) -> Tensor:
        return self.charges + self.transfers @ self.head[self.width :]

    def _layers(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The p_k, and the last hidden layer under its envelope."""
        fields = plummer_fields(x, self.centres, self.scales)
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

    def design(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The features (M, P) and their gradients (M, dim, P)."""
        at = Inputs(*inputs)
        first, d_first = activate(at.inputs @ self.weight1 + self.bias1)
        second, d_second = activate(first @ self.weight2 + self.bias2)
        slopes = (at.d_inputs @ self.weight1 * d_first[:, None]) @ self.weight2
        slopes = torch.addcmul(at.d_envelope * second[:, None], slopes, (d_second * at.envelope)[:, None])
        return torch.cat([second * at.envelope, at.neutral], -1), torch.cat([slopes, at.d_neutral], -1)

    def correction(self, inputs: Sequence[Tensor], head: Tensor) -> tuple[Tensor, Tensor]:
        """features . head and its gradient, by one pass forward and one back."""
        at = Inputs(*inputs)
        top = head[: self.width]
        moved = head[self.width :]
        first, d_first = activate(at.inputs @ self.weight1 + self.bias1)
        second, d_second = activate(first @ self.weight2 + self.bias2)
        output = second @ top
        back = (d_second @ (self.weight2 * top).T * d_first) @ self.weight1.T * at.envelope
        gradient = (at.d_inputs * back[:, None]).sum(-1) + at.d_envelope[..., 0] * output[:, None]
        return output * at.envelope[:, 0] + at.neutral @ moved, gradient + at.d_neutral @ moved

    def widened(self, extra: int, rng: np.random.Generator) -> Self:
        """The same v, with more random units in the last hidden layer."""
        state = self.copy().state_dict()
        inner = len(self.bias1)
        new = self.head.new_tensor
        state["weight2"] = torch.cat([self.weight2, new(rng.normal(0, inner**-0.5, (inner, extra)))], 1)
        state["bias2"] = torch.cat([self.bias2, new(rng.normal(0, FirstLayers().bias, extra))])
        state["head"] = torch.cat([self.head[: self.width], new([0.0] * extra), self.head[self.width :]])
        return type(self)(**state)

    def feature_gradients(self, x: Tensor) -> Tensor:
        return self.design(self.inputs(x))[1]

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            value, gradient = self.correction(self.inputs(x), self.head)
            offset = x[:, :, None] - self.centres.T
            fields = (offset.square().sum(1) + self.scales**2).rsqrt()
            return value + fields @ self.charges, gradient - (offset * fields[:, None] ** 3) @ self.charges

    def runs_compiled(self, x: Tensor) -> bool:
        """Whether the kernels, which are faster than torch, can take these points."""
        return x.device.type == "cpu" and x.shape[-1] > 1

    def values(self, x: Tensor) -> Tensor:
        if not self.runs_compiled(x):
            return super().values(x)
        return torch.from_numpy(values_of(self.packed(np.float64), to_numpy(x)))

    def sums(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not self.runs_compiled(x):
            return super().sums(x)
        # A sphere, whose charges are all central, is solved to more digits than float32 has.
        network = self.packed(np.float32 if self.centres.any() else np.float64)
        sums = sums_of(network, to_numpy(x).reshape(-1, *x.shape[-2:]))
        sums = torch.from_numpy(sums).unflatten(0, x.shape[:-2])
        fields = sums[..., -len(self.charges) :]
        features = torch.cat([sums[..., : self.width], fields @ self.transfers], -1)
        return fields @ self.charges + features @ self.head, features

    def packed(self, dtype: Any) -> Network:
        def padded(tensor: Tensor) -> Any:
            array = np.zeros([n + -n % BLOCK for n in tensor.shape], dtype)
            array[tuple(map(slice, tensor.shape))] = to_numpy(tensor)
            return array

        first = self.mixing @ self.weight1
        head = self.head[: self.width]
        first = torch.nn.functional.pad(first, (0, 0, 0, 3 - self.centres.shape[1]))
        sites = np.column_stack(
            [in_space(to_numpy(self.centres)), *map(to_numpy, (self.scales**2, self.total_charges()))]
        )
        widest = max(*first.shape, self.width) + 2 * BLOCK
        return Network(
            sites.astype(dtype),
            padded(first),
            padded(self.shift @ self.weight1 + self.bias1),
            padded(self.weight2),
            padded(self.bias2),
            padded((self.weight2 * head).T),
            padded(first.T),
            padded(head),
            np.zeros(widest, dtype),
            None,
        )

    def compiled(self, problem: Problem) -> CompiledPotential:
        """Where it cannot be tabulated, it is explored in float32 and polished in float64."""
        size = float(self.head.norm() + self.total_charges().abs().sum())
        return super().compiled(problem) or CompiledPotential(
            self.packed(np.float32), self.packed(np.float64), ROUNDING * problem.electrons**0.5 * size
        )
