"""Quasi-random samples of a density: importance sampling from Gaussians, and draws of equal weight."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from sce_torch.arrays import Array, Indices
from sce_torch.kernels.tree import kd_order


def sobol(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points, strictly inside the unit cube."""
    from scipy.stats import qmc  # slow to import, and unused by spherical runs

    points = qmc.Sobol(dim, rng=rng).random_base2(math.ceil(math.log2(max(count, 2))))[:count]
    return points + 2.0**-31


@dataclass(frozen=True)
class Mixture:
    """A probability density made of isotropic Gaussians."""

    centres: Array  # (G, dim)
    widths: Array  # (G,) standard deviations
    shares: Array  # (G,) summing to 1

    def bells(self, points: Array) -> Array:
        """Each normalised Gaussian at each point, (M, G)."""
        exponent = cdist(points, self.centres, "sqeuclidean") * (-0.5 / self.widths**2)
        return np.exp(np.maximum(exponent, -600)) / (math.sqrt(2 * math.pi) * self.widths) ** points.shape[1]

    def __call__(self, points: Array) -> Array:
        parts = np.array_split(points, 1 + len(points) * len(self.shares) // 2**18)
        return np.concatenate([self.bells(part) @ self.shares for part in parts])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        u = sobol(count, 1 + self.centres.shape[1], rng)
        which = np.searchsorted(self.shares.cumsum()[:-1], u[:, 0])
        return self.centres[which] + self.widths[which, None] * ndtri(u[:, 1:])


@dataclass(frozen=True)
class MixtureFit:
    """Fits Gaussians to a quadrature rule by expectation maximisation, as a proposal for importance sampling.

    A poor fit only makes the weights less even; it biases nothing.

    Attributes:
        points: Drawn from the rule: some dozens for each Gaussian of a small molecule.
        steps: Of expectation maximisation, which gains little after them.
        ladder: Gaussians of fixed widths on each centre, from its core to its valence shell.
        ladder_quantiles: Of the distance to the nearest centre, which the ladder spans.
        free_gaussians: So many, and two for each centre, move to the bonds and lone pairs.
        smallest_share: A Gaussian with less costs more time than it saves.
        centre_cover: The share of broad Gaussians on the centres, which bound the weights near them.
        tail_widths: Of those that bound the weights far out, over the density's size.
        tail_cover: Their shares.
    """

    points: int = 8192
    steps: int = 40
    ladder: int = 8
    ladder_quantiles: tuple[float, float] = (0.005, 0.98)
    free_gaussians: int = 16
    smallest_share: float = 1e-4
    centre_cover: float = 0.02
    tail_widths: tuple[float, ...] = (1.0, 3.0, 9.0)
    tail_cover: tuple[float, ...] = (0.01, 0.003, 0.001)

    def __call__(self, points: Array, weights: Array, centres: Array) -> Mixture:
        rng = np.random.default_rng(0)
        points = points[drawn_along(np.arange(len(points)), np.maximum(weights, 0), self.points, rng)]
        distance = cdist(points, centres).min(1)
        inner, outer = np.maximum(np.quantile(distance, self.ladder_quantiles), 1e-3 * distance.mean())
        ladder = np.geomspace(inner, outer / 1.5, self.ladder)
        free = points[rng.choice(len(points), self.free_gaussians + 2 * len(centres))]
        sites = np.concatenate([centres.repeat(len(ladder), 0), free])
        widths = np.concatenate([np.tile(ladder, len(centres)), np.full(len(free), np.median(distance) / 2)])
        shares = np.full(len(sites), 1 / len(sites))
        moving = np.arange(len(sites)) >= len(sites) - len(free)
        floor = widths / 2
        for _ in range(self.steps):
            owner = Mixture(sites, widths, shares).bells(points) * shares
            owner /= owner.sum(1, keepdims=True)
            mass = owner.sum(0) + 1e-12
            sites = np.where(moving[:, None], owner.T @ points / mass[:, None], sites)
            spread = np.sqrt((owner * cdist(points, sites, "sqeuclidean")).sum(0) / (points.shape[1] * mass))
            widths = np.where(moving, np.maximum(spread, floor), widths)
            shares = mass / mass.sum()
        kept = shares > self.smallest_share
        size = math.sqrt(points.var(0).sum())
        broad = np.concatenate([np.full(len(centres), outer), size * np.array(self.tail_widths)])
        cover = np.concatenate([np.full(len(centres), self.centre_cover / len(centres)), self.tail_cover])
        shares = np.concatenate([shares[kept], cover])
        sites = np.concatenate([sites[kept], centres, np.tile(points.mean(0), (len(self.tail_cover), 1))])
        return Mixture(sites, np.concatenate([widths[kept], broad]), shares / shares.sum())


def stratify(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """One point from each of `count` compact cells of equal weight; each is drawn by its weight.

    Every cell has its own random offset: a shared one would shift all points alike.
    """
    order, _ = kd_order(np.ascontiguousarray(points), max(1, len(points) // (2 * count)), 0.5, True)
    return drawn_along(order, weights, count, rng)


def drawn_along(order: Indices, weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """One point from each of `count` stretches of equal weight along `order`."""
    ticks = (np.arange(count) + rng.random(count)) / count
    return order[np.searchsorted(weights[order].cumsum()[:-1], ticks * weights.sum())]


def calibrate(weights: Array, values: Array, means: Array) -> Array:
    """Tilt weights slightly, so that functions with `values` (M, F) take their known `means` (F,).

    This is the regression estimator: its bias falls as 1 / M.
    """
    offset = values - weights @ values
    covariance = offset.T @ (weights[:, None] * offset)
    tilt = np.linalg.lstsq(covariance, means - weights @ values, rcond=1e-8)[0]
    largest = 0.5  # of a weight, so that none turns negative when a sample is small
    weights = weights * np.clip(1 + offset @ tilt, 1 - largest, 1 + largest)
    return weights / weights.sum()
