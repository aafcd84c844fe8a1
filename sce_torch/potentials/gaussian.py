"""The paper's potential: that of a pseudocharge of total N - 1 made of Gaussians."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from sce_torch.config.schema import GaussianConfig
from sce_torch.errors import InputError
from sce_torch.potentials.base import Potential, parameter
from sce_torch.potentials.plummer import centre_orbits
from sce_torch.problem import Problem, SpatialProblem


class Gaussian(Potential):
    """T concentric Gaussians on each of S sites.

    The head is (log sigma_1..T, theta_1..T-1), and then R if S > 1. Term k holds the share
    cos^2(theta_k) of what the earlier terms leave, and site s lies at R times its direction.
    """

    kind = "gaussian"
    linear = False
    directions: Tensor  # (S, dim), of mean square 1, or zero
    charges: Tensor  # (S,)

    def __init__(self, **state: Tensor) -> None:
        super().__init__()
        for name in "directions", "charges":
            self.register_buffer(name, state[name])
        self.head = parameter(state["head"])
        self.terms = (len(self.head) + (len(self.charges) == 1)) // 2

    def pseudocharge(self, head: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The centres (G, dim), widths (G,) and charges (G,) of all the Gaussians."""
        theta, one = head[self.terms : 2 * self.terms - 1], head.new_ones(1)
        shares = torch.cat([theta.cos() ** 2, one]) * torch.cat([one, (theta.sin() ** 2).cumprod(0)])
        centres = (head[-1].abs() * self.directions).repeat_interleave(self.terms, 0)
        widths = head[: self.terms].clamp(-12, 12).exp().repeat(len(self.charges))
        return centres, widths, torch.outer(self.charges, shares).flatten()

    def _value(self, x: Tensor, head: Tensor) -> Tensor:
        centres, widths, charges = self.pseudocharge(head)
        square = (x[..., None, :] - centres).square().sum(-1) / (2 * widths**2)
        z = square.clamp_min(1e-5).sqrt()
        series = 2 / math.sqrt(math.pi) * (1 - square / 3 + square**2 / 10)
        return torch.where(square < 1e-5, series, z.erf() / z) @ (charges / (math.sqrt(2) * widths))

    def forward(self, x: Tensor) -> Tensor:
        return self._value(x, self.head)

    def features(self, x: Tensor) -> Tensor:
        steps = 1e-4 * torch.eye(len(self.head), dtype=x.dtype, device=x.device)
        return (
            torch.stack([self._value(x, self.head + h) - self._value(x, self.head - h) for h in steps], 1)
            / 2e-4
        )

    def named_values(self, length: float) -> dict[str, float]:
        """The paper's parameters, with lengths in bohr."""
        head, terms = self.head.tolist(), self.terms
        values = {}
        for k in range(terms):
            values["sigma" if terms == 1 else f"sigma{k + 1}"] = length * math.exp(head[k])
        for k in range(terms - 1):
            values["theta" if terms == 2 else f"theta{k + 1}"] = math.acos(abs(math.cos(head[terms + k])))
        return values | ({"R": length * abs(head[-1])} if len(self.charges) > 1 else {})


def gaussian(problem: Problem, config: GaussianConfig) -> Gaussian:
    """One site in the direction of each of the density's centres, charged as the density around it."""
    sites, shares = np.zeros((1, problem.dim)), np.ones(1)
    if isinstance(problem, SpatialProblem):
        orbits = centre_orbits(problem, problem.inward(problem.density.centres))
        points, weights = problem.quadrature(0)
        owner = np.stack([cdist(points, orbit).min(1) for orbit in orbits], 1).argmin(1)
        sizes = np.array([len(orbit) for orbit in orbits])
        if sizes.sum() > 1:
            sites = np.concatenate(orbits)
            shares = np.repeat(np.bincount(owner, weights, len(orbits)) / sizes, sizes)
    if config.R is not None and len(sites) == 1:
        raise InputError("potential.R needs a density in 3D with more than one centre.")
    terms, reach = config.terms, math.sqrt(np.square(sites).sum(1).mean())
    sigma = 0.6 * 3 ** np.linspace(-0.5, 0.5, terms) if terms > 1 else np.array([0.6])
    if config.sigma is not None:
        sigma = np.array(config.sigma) / problem.length
    theta = np.arccos(np.arange(terms, 1, -1) ** -0.5) if config.theta is None else np.array(config.theta)
    radius = [0.7 * reach if config.R is None else config.R / problem.length] * (len(sites) > 1)
    return Gaussian(
        directions=problem.tensor(sites / (reach or 1)),
        charges=problem.tensor((problem.electrons - 1) * shares / shares.sum()),
        head=problem.tensor(np.concatenate([np.log(sigma), theta, radius])),
    )
