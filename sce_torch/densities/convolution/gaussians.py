"""The mean of w between two Gaussians, as one integral over the distance of their points."""

import numpy as np
from scipy.special import exprel, i0e

from sce_torch.arrays import Array
from sce_torch.densities.convolution import SOLID_ANGLES, Kernel
from sce_torch.densities.rules import gauss_panels

REACH = 8.0  # widths from its mean, beyond which the distance lies with a chance of 1e-13
PANELS = 64  # of a quarter width or less: a kink in w then costs under 1e-6
ORDER = 4
BATCH = 512  # pairs at a time


def _shell_mean(d: Array, apart: Array, dim: int) -> Array:
    """The mean of a unit Gaussian over spheres of radius d, whose centre is `apart` from its own."""
    angular = i0e(d * apart) if dim == 2 else exprel(-2 * d * apart)
    return np.exp(-0.5 * (d - apart) ** 2) * angular / (2 * np.pi) ** (dim / 2)


def _means(apart: Array, widths: Array, kernel: Kernel, dim: int) -> Array:
    """`apart` is in widths. The ball of one width about the singularity has a graded rule of its own."""
    t, lengths = (part.ravel() for part in gauss_panels(np.linspace(0, 1, PANELS + 1), ORDER))
    start = np.maximum(apart - REACH, 1)[:, None]
    span = apart[:, None] + REACH - start
    d = start + span * t
    chance = SOLID_ANGLES[dim] * d ** (dim - 1) * _shell_mean(d, apart[:, None], dim) * span * lengths
    means = (chance * kernel.w(d * widths[:, None])).sum(1)
    near = apart < REACH + 1
    for width in np.unique(widths[near]):
        rows = near & (widths == width)
        d, volumes, w = kernel.ball(width, dim)
        means[rows] += _shell_mean(d / width, apart[rows, None], dim) @ (volumes * w) / width**dim
    return means


def mean_repulsions(distances: Array, widths: Array, kernel: Kernel, dim: int) -> Array:
    """(P,), for pairs whose centres are `distances` apart, and whose variances add to `widths` squared."""
    pairs, copies = np.unique(np.stack([widths, distances / widths], 1), axis=0, return_inverse=True)
    parts = np.array_split(pairs, 1 + len(pairs) // BATCH)
    return np.concatenate([_means(part[:, 1], part[:, 0], kernel, dim) for part in parts])[copies]
