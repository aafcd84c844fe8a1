"""Evenly spread samples of equal weight, from importance samples."""

import numpy as np

from sce_torch.arrays import Array, Indices
from sce_torch.kernels.tree import kd_order

LARGEST_TILT = 0.5  # of a weight, so that none turns negative when a sample is small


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
