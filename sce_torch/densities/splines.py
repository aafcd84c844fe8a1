"""Checking a table of a density, and interpolating it."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

from sce_torch import limits
from sce_torch.arrays import Array, as_array
from sce_torch.errors import InputError

ROUND_OFF = 1e-10  # negative values this small, relative to the largest, count as zero


def checked_table(coordinate: Any, rho: Any, name: str) -> tuple[Array, Array]:
    """The table in ascending order, or an error that names what is wrong with it."""
    x = as_array(coordinate, name)
    y = as_array(rho, "The density")
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"{name} and rho must be 1D and of one length, not {x.shape} and {y.shape}.")
    if not 4 <= len(x) <= limits.TABLE_ROWS:
        raise InputError(f"A density table needs from 4 to {limits.TABLE_ROWS} rows, not {len(x)}.")
    order = np.argsort(x, kind="stable")
    x = x[order]
    y = y[order]
    repeated = np.diff(x) == 0
    if (clash := repeated & (np.diff(y) != 0)).any():
        raise InputError(f"The table has two different densities at {name} = {x[1:][clash][0]:.8g}.")
    x = x[np.append(True, ~repeated)]
    y = y[np.append(True, ~repeated)]
    if y.min() < -ROUND_OFF * np.abs(y).max():
        raise InputError(f"The density is negative ({y.min():.3g} at {name} = {x[y.argmin()]:.6g}).")
    if len(x) < 4 or y.max() <= 0:
        raise InputError("The table holds no density: it needs four distinct rows, and a positive value.")
    if np.abs(x).max() > 1e30 or y.max() > 1e60 or np.diff(x).min() < 1e-60:
        raise InputError("The table's numbers are too large, or its rows too close, to be in atomic units.")
    return x, np.maximum(y, 0)


def interpolate(x: Array, y: Array) -> PPoly:
    """A cubic spline whose slopes are limited, so that it neither rings at steps nor turns negative."""
    slope = CubicSpline(x, y)(x, 1)
    step = np.diff(x)
    secant = np.diff(y) / step
    left = np.append(secant[0], secant)
    right = np.append(secant, secant[-1])
    bend = np.pad(np.diff(secant), 2, mode="edge")
    smooth = (bend[:-2] * bend[1:-1] > 0) & (bend[2:] * bend[1:-1] > 0)  # a true extremum may overshoot
    reach = 3 * np.where(smooth, np.maximum(abs(left), abs(right)), np.minimum(abs(left), abs(right)))
    slope = np.clip(slope, -reach, reach)
    slope[:-1] = np.maximum(slope[:-1], -3 * y[:-1] / step)
    slope[1:] = np.minimum(slope[1:], 3 * y[1:] / step)
    return CubicHermiteSpline(x, y, slope, extrapolate=False)


def _through_logarithm(x: Array, y: Array, at: Array) -> Array:
    floor = np.log(y.min()) - 100  # `interpolate` wants positive values
    return np.exp(interpolate(x, np.log(y) - floor)(at) + floor)


def refined(x: Array, y: Array, dim: int) -> tuple[Array, Array]:
    """A coarse table with more rows, from a spline of log rho, if that predicts left-out rows far better.

    It does on the logarithmic grids of atomic programs, where rho falls steeply from row to row.
    """
    breaks = np.concatenate([[-1], np.flatnonzero(y == 0), [len(y)]])
    longest = np.diff(breaks).argmax()
    a, b = (values[breaks[longest] + 1 : breaks[longest + 1]] for values in (x, y))
    fewest, most = 12, 20_000  # fewer cannot test a spline on half of them; more need no refining
    if not fewest <= len(a) <= most:
        return x, y
    volume = np.gradient(a) * np.abs(a) ** (dim - 1)
    out = slice(1, -1, 2)
    guesses = interpolate(a[::2], b[::2])(a[out]), _through_logarithm(a[::2], b[::2], a[out])
    plain, logarithmic = (np.abs(guess - b[out]) @ volume[out] / (b @ volume) for guess in guesses)
    plain_enough = 1e-6  # of the electrons; a plain spline that mispredicts fewer on half the rows stays
    log_gain = 0.2  # the logarithm must mispredict less than this share of that: near a zero it rings
    if plain < plain_enough or not logarithmic < log_gain * plain:
        return x, y
    parts = 16  # of each row, which cut a cubic spline's error by 16^4
    new = (a[:-1, None] + np.diff(a)[:, None] * np.arange(1, parts) / parts).ravel()
    x, first = np.unique(np.append(x, new), return_index=True)
    return x, np.append(y, _through_logarithm(a, b, new))[first]
