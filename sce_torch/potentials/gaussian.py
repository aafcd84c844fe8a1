"""The paper's potential: that of a pseudocharge of total N - 1 made of Gaussians."""

import math
from typing import Self

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from sce_torch.errors import InputError
from sce_torch.geometry.base import Problem
from sce_torch.kernels.forms import CompiledPotential, GaussianCharges, in_space
from sce_torch.potentials.base import Potential, to_numpy


class Gaussian(Potential):
    """T concentric Gaussians on each of S sites.

    The head is (log sigma_1..T, theta_1..T-1), and then R if S > 1. Term k holds the share
    cos^2(theta_k) of what the earlier terms leave, and site s lies at R times its direction.
    """

    kind = "gaussian"
    directions: Tensor  # (S, dim), of mean square 1, or zero
    charges: Tensor  # (S,)

    @classmethod
    def build(
        cls,
        problem: Problem,
        rng: np.random.Generator,
        size: int,
        *,
        terms: int,
        sigma: list[float] | None,
        theta: list[float] | None,
        R: float | None,
    ) -> Self:
        """One site in the direction of each of the density's centres, charged as the density around it."""
        sites = np.zeros((1, problem.dim))
        shares = np.ones(1)
        orbits = problem.orbits(problem.centres)
        if (sizes := np.array([len(orbit) for orbit in orbits])).sum() > 1:
            points, weights = problem.quadrature(0)
            owner = np.stack([cdist(points, orbit).min(1) for orbit in orbits], 1).argmin(1)
            sites = np.concatenate(orbits)
            shares = np.repeat(np.bincount(owner, weights, len(orbits)) / sizes, sizes)
        elif R is not None:
            raise InputError("potential.R needs a density in 3D or in a plane, with more than one centre.")
        reach = math.sqrt(np.square(sites).sum(1).mean())
        # The first widths spread over a factor of three around 0.6 mean radii, and the sites start inside.
        widths = 0.6 * 3 ** np.linspace(-0.5, 0.5, terms) if terms > 1 else np.array([0.6])
        if sigma is not None:
            widths = np.array(sigma) / problem.length
        angles = np.arccos(np.arange(terms, 1, -1) ** -0.5) if theta is None else np.array(theta)
        radius = [0.7 * reach if R is None else R / problem.length] * (len(sites) > 1)
        return cls(
            directions=problem.tensor(sites / (reach or 1)),
            charges=problem.tensor((problem.electrons - 1) * shares / shares.sum()),
            head=problem.tensor(np.concatenate([np.log(widths), angles, radius])),
        )

    @property
    def terms(self) -> int:
        return (len(self.head) + (len(self.charges) == 1)) // 2

    def pseudocharge(self) -> tuple[Tensor, Tensor, Tensor]:
        """The centres (G, dim), widths (G,) and charges (G,) of all the Gaussians."""
        head = self.head
        theta = head[self.terms : 2 * self.terms - 1]
        one = head.new_ones(1)
        shares = torch.cat([theta.cos() ** 2, one]) * torch.cat([one, (theta.sin() ** 2).cumprod(0)])
        centres = (head[-1].abs() * self.directions).repeat_interleave(self.terms, 0)
        widths = head[: self.terms].clamp(-12, 12).exp().repeat(len(self.charges))  # finite after a wild step
        return centres, widths, torch.outer(self.charges, shares).flatten()

    def forward(self, x: Tensor) -> Tensor:
        centres, widths, charges = self.pseudocharge()
        square = (x[..., None, :] - centres).square().sum(-1) / (2 * widths**2)
        small = 1e-5  # z^2 below which erf(z) / z is a series
        z = square.clamp_min(small).sqrt()
        series = 2 / math.sqrt(math.pi) * (1 - square / 3 + square**2 / 10)
        return torch.where(square < small, series, z.erf() / z) @ (charges / (math.sqrt(2) * widths))

    def compiled(self, problem: Problem) -> CompiledPotential:
        centres, widths, charges = self.pseudocharge()
        places = in_space(to_numpy(centres))
        rates = to_numpy(0.5**0.5 / widths)
        form = GaussianCharges(np.column_stack([places, rates, to_numpy(charges)]))
        return super().compiled(problem) or CompiledPotential(form, form)

    def named_values(self, length: float) -> dict[str, float]:
        """The paper's parameters, with lengths in bohr."""
        head = self.head.tolist()
        terms = self.terms
        values = {}
        for k in range(terms):
            values["sigma" if terms == 1 else f"sigma{k + 1}"] = length * math.exp(head[k])
        for k in range(terms - 1):
            values["theta" if terms == 2 else f"theta{k + 1}"] = math.acos(abs(math.cos(head[terms + k])))
        return values | ({"R": length * abs(head[-1])} if len(self.charges) > 1 else {})
