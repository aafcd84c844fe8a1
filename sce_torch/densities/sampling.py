"""Quasi-random samples of a density: importance sampling from Gaussians, and draws of equal weight."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from sce_torch.arrays import Array, Indices
from sce_torch.kernels.tree import kd_order

LARGEST_TILT = 0.5  # of a weight, so that none turns negative when a sample is small
# The proposal of importance sampling. A poor fit only makes the weights less even; it biases nothing.
FIT_POINTS = 8192  # some dozens for each Gaussian of a small molecule
FIT_STEPS = 40  # of expectation maximisation, which gains little after them
LADDER = 8  # Gaussians of fixed widths on each centre, from its core to its valence shell
LADDER_QUANTILES = 0.005, 0.98  # of the distance to the nearest centre, that the ladder spans
FREE_GAUSSIANS = 16  # and two for each centre: they move to the bonds and lone pairs
SMALLEST_SHARE = 1e-4  # a Gaussian with less costs more time than it saves
CENTRE_COVER = 0.02  # the share of a broad Gaussian on each centre, which bounds the weights near it
TAIL_COVER = {1.0: 0.01, 3.0: 0.003, 9.0: 0.001}  # width over the density's size: share; likewise far out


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
    weights = weights * np.clip(1 + offset @ tilt, 1 - LARGEST_TILT, 1 + LARGEST_TILT)
    return weights / weights.sum()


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


def fit_mixture(points: Array, weights: Array, centres: Array) -> Mixture:
    """Fit Gaussians to a quadrature rule by expectation maximisation; some stay broad to cover the tail."""
    rng = np.random.default_rng(0)
    weights = np.maximum(weights, 0)
    ticks = (np.arange(FIT_POINTS) + rng.random(FIT_POINTS)) / FIT_POINTS
    points = points[np.searchsorted(weights.cumsum()[:-1], ticks * weights.sum())]
    distance = cdist(points, centres).min(1)
    inner, outer = np.maximum(np.quantile(distance, LADDER_QUANTILES), 1e-3 * distance.mean())
    ladder = np.geomspace(inner, outer / 1.5, LADDER)
    free = points[rng.choice(len(points), FREE_GAUSSIANS + 2 * len(centres))]
    sites = np.concatenate([centres.repeat(len(ladder), 0), free])
    widths = np.concatenate([np.tile(ladder, len(centres)), np.full(len(free), np.median(distance) / 2)])
    shares = np.full(len(sites), 1 / len(sites))
    moving = np.arange(len(sites)) >= len(sites) - len(free)
    floor = widths / 2
    for _ in range(FIT_STEPS):
        owner = Mixture(sites, widths, shares).bells(points) * shares
        owner /= owner.sum(1, keepdims=True)
        mass = owner.sum(0) + 1e-12
        sites = np.where(moving[:, None], owner.T @ points / mass[:, None], sites)
        spread = np.sqrt((owner * cdist(points, sites, "sqeuclidean")).sum(0) / (points.shape[1] * mass))
        widths = np.where(moving, np.maximum(spread, floor), widths)
        shares = mass / mass.sum()
    kept = shares > SMALLEST_SHARE
    size = math.sqrt(points.var(0).sum())
    broad = np.concatenate([np.full(len(centres), outer), size * np.array(list(TAIL_COVER))])
    cover = np.concatenate([np.full(len(centres), CENTRE_COVER / len(centres)), list(TAIL_COVER.values())])
    shares = np.concatenate([shares[kept], cover])
    sites = np.concatenate([sites[kept], centres, np.tile(points.mean(0), (len(TAIL_COVER), 1))])
    return Mixture(sites, np.concatenate([widths[kept], broad]), shares / shares.sum())
