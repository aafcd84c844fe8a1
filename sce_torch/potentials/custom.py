"""The user's own network f, with a base and a tail that it cannot change.

    v(r) = sum_k q_k p_k(r) + gain sigmoid(f(y(r))) / (1 + r^2)

The charges are those of `neural`. The network sees y: the point in the solver's frame, moved smoothly into
the symmetry's fundamental domain and into a ball. So v has the density's symmetry whatever f is.
"""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from sce_torch.errors import InputError
from sce_torch.geometry.base import Problem
from sce_torch.kernels.forms import CompiledPotential
from sce_torch.potentials.base import Potential
from sce_torch.potentials.plummer import Placement, fit_charges, plummer_fields

# These three define v, so a stored run depends on them.
BALL = 4.0  # the radius that far points are drawn into, so that f never sees a large input
SHARPNESS = 3.0  # of the fold at the domain's walls
ROUNDING = 0.2  # of the distance from an axis or centre of symmetry, which has a cusp there
_PREFIX = "network."


def _own_copy(network: nn.Module) -> nn.Module:
    """In float64 and without dropout, so that v is a function. The user's module is never changed."""
    try:
        return copy.deepcopy(network).to("cpu", torch.float64).eval()
    except Exception as error:
        raise InputError(f"The network cannot be copied ({error}).") from error


class UserNetwork(Potential):
    kind = "custom"
    linear = True
    centres: Tensor  # (K, dim)
    scales: Tensor  # (K,)
    charges: Tensor  # (K,)
    transfers: Tensor  # (K, O), columns summing to zero; the head is the gain and then O moves of charge
    operations: Tensor  # (G, dim, dim) of the symmetry
    key: Tensor  # (dim,): the fundamental domain holds the images that lie farthest along it
    turning: Tensor  # (dim, dim): the projector on the directions that a continuous symmetry mixes
    across: Tensor  # (dim,): the one of those that stands for all
    frozen: Tensor  # (bool, for each parameter of the network): the user turned its gradient off

    def __init__(self, network: nn.Module, **state: Tensor) -> None:
        super().__init__(**{name: value for name, value in state.items() if not name.startswith(_PREFIX)})
        self.network = _own_copy(network).to(self.head.device)
        weights = {name.removeprefix(_PREFIX): v for name, v in state.items() if name.startswith(_PREFIX)}
        try:
            self.network.load_state_dict(weights)
        except RuntimeError as error:
            cause = " ".join(str(error).split()[:40])
            raise InputError(f"The network is not of the form that the run holds: {cause}") from error
        self.network.requires_grad_(False)

    @classmethod
    def build(cls, problem: Problem, rng: np.random.Generator, size: int, *, network: nn.Module) -> Self:
        sites = Placement().sites(problem, rng)
        symmetry = problem.symmetry
        key, turning, across = symmetry.chart_directions()
        arrays = {"centres": sites.centres, "scales": sites.scales, "transfers": sites.transfers}
        arrays |= {"operations": symmetry.operations, "key": key, "turning": turning, "across": across}
        arrays |= {"charges": fit_charges(problem, sites, rng), "head": np.zeros(sites.orbits.shape[1])}
        state = {name: problem.tensor(value) for name, value in arrays.items()}
        own = _own_copy(network)
        _check_network(own, torch.from_numpy(problem.draw(7, rng)))
        state["frozen"] = torch.tensor([not p.requires_grad for p in own.parameters()], dtype=torch.bool)
        return cls(own, **state, **{_PREFIX + name: value for name, value in own.state_dict().items()})

    def copy(self) -> Self:
        return copy.deepcopy(self)

    def train(self, mode: bool = True) -> Self:
        """Lightning's switch to training must not turn dropout on."""
        return super().train(False)

    def hidden_parameters(self) -> list[Tensor]:
        return [p for p, frozen in zip(self.network.parameters(), self.frozen.tolist()) if not frozen]

    def _seen(self, x: Tensor) -> Tensor:
        """y, for points (M, dim)."""
        turned = x @ self.turning
        x = x - turned + (turned.square().sum(-1, True) + ROUNDING**2).sqrt() * self.across
        x = x * (1 + x.square().sum(-1, True) / BALL**2).rsqrt()
        if len(self.operations) == 1:
            return x
        images = torch.einsum("gij,mj->mgi", self.operations, x)
        return (torch.softmax(SHARPNESS * images @ self.key, 1)[..., None] * images).sum(1)

    def features(self, x: Tensor) -> Tensor:
        output = self.network(self._seen(x)).reshape(len(x), 1).double()
        output = output.nan_to_num(1e100).clamp(-1e100, 1e100)  # so that its square is finite
        bounded = output * (1 + output.square()).rsqrt() / (1 + x.square().sum(-1, True))
        return torch.cat([bounded, plummer_fields(x, self.centres, self.scales) @ self.transfers], 1)

    def feature_gradients(self, x: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            own = torch.autograd.grad(self.features(x)[:, 0].sum(), x)[0]
        x = x.detach()
        slopes = (self.centres.T - x[:, :, None]) * plummer_fields(x, self.centres, self.scales)[:, None] ** 3
        return torch.cat([own[..., None], slopes @ self.transfers], -1)

    def forward(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        base = plummer_fields(flat, self.centres, self.scales) @ self.charges
        return (base + self.features(flat) @ self.head if len(flat) else base).view(x.shape[:-1])

    def compiled(self, problem: Problem) -> CompiledPotential | None:
        """None: a table could pass over a narrow well in a function that we know nothing about."""
        return None


def _check_network(network: nn.Module, x: Tensor) -> None:
    """Refuse what is not one differentiable number for each point of x (M, dim)."""
    count, dim = x.shape
    for name, weights in network.named_parameters():
        if not weights.isfinite().all():
            raise InputError(
                f"The network's weights ({name}) are not finite: they hold a NaN or an infinity."
            )

    def run(points: Tensor) -> Any:
        try:
            return network(points)
        except Exception as error:
            shape = tuple(points.shape)
            raise InputError(f"The network fails on float64 points of the shape {shape}: {error}") from error

    with torch.enable_grad(), torch.random.fork_rng([]):
        output = run(x.clone().requires_grad_())
        again = run(x[:3].clone())
    if not isinstance(output, Tensor) or output.shape not in ((count,), (count, 1)):
        found = f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"The network must map points of the shape (..., {dim}) to (...) or (..., 1), "
            f"but for ({count}, {dim}) its output has {found}."
        )
    if not (output.is_floating_point() and output.isfinite().all()):
        raise InputError("The network's output must be real and finite where the density is.")
    if not output.requires_grad:
        raise InputError("The network's output must be differentiable by autograd, but it is detached.")
    if again.numel() != 3 or not torch.allclose(again.flatten(), output.flatten()[:3], 1e-6, 1e-9):
        raise InputError(
            "The network's output at a point changes from call to call, or with the other points of the "
            "batch, so it defines no potential."
        )
