"""The convolution of w with a density on an even grid in a plane, by FFT."""

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.spatial.distance import cdist
from scipy.special import j0

from sce_torch.arrays import Array
from sce_torch.densities.convolution import Field, Kernel

# w is split into a smooth part, which the grid samples, and a short one, whose transform is a quadrature.
# in steps of the grid; and in units of that
SPLIT = 7.0
SHORT_REACH = 1.7
BLEND = 8  # the power of the distance with which the smooth part sets in
WAVES = 400  # wave numbers at which the short part's transform is tabulated
BATCH = 256  # points at a time, outside the grid


def grid_field(x: Array, y: Array, charges: Array, rule: tuple[Array, Array], kernel: Kernel) -> Field:
    """v_H of `charges` (X, Y) at the grid points, with a margin. Beyond it the charges of `rule` serve."""
    steps = (x[1] - x[0], y[1] - y[0])
    shape = [fft.next_fast_len(2 * n) for n in charges.shape]
    split = SPLIT * max(steps)
    offsets = np.hypot(
        *np.meshgrid(*(h * fft.fftfreq(n, 1 / n) for h, n in zip(steps, shape)), indexing="ij")
    )
    smooth = -np.expm1(-((offsets / split) ** BLEND)) * kernel.w(offsets.clip(min(steps)))
    k = 2 * np.pi * np.hypot(fft.fftfreq(shape[0], steps[0])[:, None], fft.rfftfreq(shape[1], steps[1]))
    d, volumes, w = kernel.ball(SHORT_REACH * split, 2)
    waves = np.linspace(0, k.max(), WAVES)
    short = CubicSpline(waves, j0(np.outer(waves, d)) @ (volumes * w * np.exp(-((d / split) ** BLEND))))
    response = fft.rfft2(smooth).real + short(k) / np.prod(steps)
    table = fft.irfft2(fft.rfft2(charges, shape) * response, shape)[: len(x), : len(y)]
    spline = RectBivariateSpline(x, y, table)

    def field(points: Array) -> Array:
        v = spline.ev(*points.T)
        outside = np.flatnonzero(((points < (x[0], y[0])) | (points > (x[-1], y[-1]))).any(1))
        for part in np.array_split(outside, 1 + len(outside) // BATCH):
            v[part] = kernel.w(cdist(points[part], rule[0])) @ rule[1]
        return v.clip(0)

    return field
