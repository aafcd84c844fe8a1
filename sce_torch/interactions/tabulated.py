"""A repulsion as a table: a monotone cubic spline of log w against log d, and powers beyond its ends."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from torch import Tensor

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError, shown
from sce_torch.interactions.base import Interaction
from sce_torch.interactions.numerics import never_rising, pair_energy

SAMPLED = np.geomspace(1e-8, 1e8, 2**15 + 1)  # bohr: where a function is checked
UNDERFLOW = 1e-280  # a smaller w counts as 0
CUT_OFF = 1e-6, 1e-30  # where w ends, it falls within this share of the distance by this factor


def _check(d: Array, w: Array) -> None:
    def refuse(where: Any, fault: str) -> None:
        if where.any():
            k = where.argmax()
            raise InputError(f"The repulsion {fault}: w({d[k]:.6g}) = {w[k]:.6g}.")

    refuse(~np.isfinite(w), "is not finite")
    refuse(w < 0, "must fall to 0 from above, but is negative, so that it attracts or does not decay")
    noise = 1e-6  # relative: a smaller rise of w is rounding
    refuse(w > np.minimum.accumulate(w) * (1 + noise) + UNDERFLOW, "rises with distance, so it attracts")
    if (w > UNDERFLOW).sum() < 3:
        raise InputError("The repulsion is zero at nearly every distance.")


def _spline(t: Array, y: Array) -> CubicHermiteSpline:
    return CubicHermiteSpline(t, y, never_rising(t, y, CubicSpline(t, y)(t, 1)))


@dataclass(frozen=True)
class Tabulated(Interaction):
    """What a config holds of a `Custom` repulsion.

    Attributes:
        distances: The table's distances in bohr, ascending.
        values: w at each, in hartree.
    """

    distances: tuple[float, ...]
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        d = np.array(self.distances)
        w = np.array(self.values)
        if d.shape != w.shape:
            raise InputError(f"The repulsion's table has {len(d)} distances, but {len(w)} values.")
        if d[0] < 0 or (np.diff(d) <= 0).any():
            raise InputError("The distances of the repulsion's table must ascend from 0 or more.")
        _check(d, w)
        if self._pieces[1][-1, 1] > -0.99 * limits.POWERS[0]:
            raise InputError(
                f"The repulsion does not decay: it is still {w[-1]:.6g} at the distance {d[-1]:.6g}, "
                f"and falls more slowly there than 1 / d^{limits.POWERS[0]:g}."
            )

    def __repr__(self) -> str:
        return f"Custom(<table of {len(self.values)} rows>)"

    @cached_property
    def _shift(self) -> float:
        """Added to the distance, so that a table may begin at 0."""
        return 0.0 if self.distances[0] else self.distances[1]

    @cached_property
    def _pieces(self) -> tuple[Tensor, Tensor]:
        """Each piece's left end in log d, and its powers (R + 1, 4). The first and the last are straight."""
        d = np.array(self.distances)
        w = np.minimum.accumulate(self.values)
        last = int((w > UNDERFLOW).sum())
        t = np.log(d[: last + 1] + self._shift)
        y = np.log(w[:last])
        spline = _spline(t[:last], y)
        powers = np.vstack([[y[0], spline(t[0], 1), 0, 0], spline.c[::-1].T, [y[-1], 0, 0, 0]])
        powers[-1, 1] = spline(t[-1], 1) if last == len(d) else np.log(CUT_OFF[1]) / (t[-1] - t[-2])
        return torch.from_numpy(np.append(t[0], t[:last])), torch.from_numpy(powers)

    def _logarithm(self, distance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log w, its slope against the logarithm of the shifted distance, and that distance."""
        shifted = (torch.as_tensor(distance, dtype=torch.float64).abs() + self._shift).clamp(1e-300, 1e300)
        t = shifted.log()
        left, powers = (part.to(shifted.device) for part in self._pieces)
        piece = torch.bucketize(t.detach().contiguous(), left[1:], right=True)
        s = t - left[piece]
        a, b, c, d = powers[piece].unbind(-1)
        return a + s * (b + s * (c + s * d)), b + s * (2 * c + 3 * s * d), shifted

    def __call__(self, distance: Tensor) -> Tensor:
        return self._logarithm(distance)[0].exp()

    def derivative(self, distance: Tensor) -> Tensor:
        value, slope, shifted = self._logarithm(distance)
        return value.exp() * slope / shifted

    @property
    def _core(self) -> float:
        return 0.0 if self._shift else round(-float(self._pieces[1][0, 1]), 3) + 0.0

    @cached_property
    def softening(self) -> float:
        if self._core:
            return 0.0
        return float(SAMPLED[np.argmax(pair_energy(self, SAMPLED) < self.values[0] / 2)])

    @cached_property
    def _convex(self) -> bool:
        d = SAMPLED[::32]
        w = pair_energy(self, d)
        share = (d[1] - d[0]) / (d[2] - d[0])
        straight = 1e-7  # relative: what w may lie above a chord, and still count as convex
        return bool((w[1:-1] <= (1 + straight) * ((1 - share) * w[:-2] + share * w[2:]) + UNDERFLOW).all())

    def _breakpoints(self) -> Array:
        return np.array(self.distances)


def _values(function: Callable[[Tensor], Any], d: Array) -> Array:
    try:
        with torch.no_grad():
            w = torch.as_tensor(function(torch.tensor(d))).detach().cpu()
    except Exception as error:
        raise InputError(f"The repulsion fails on a float64 tensor of distances: {error}") from error
    if w.shape != d.shape or w.is_complex():
        raise InputError(
            f"The repulsion must give a real number for each distance, but for the shape {d.shape} "
            f"it gave {w.dtype} of the shape {tuple(w.shape)}."
        )
    return w.double().numpy()


@dataclass(frozen=True)
class TableBuilder:
    """Tabulates a function, with more rows wherever the spline misses it.

    Attributes:
        accuracy: The relative error that a table aims at: far below any bracket.
        rough: The error that it must reach, which a function in float32 still can.
        negligible: No error is measured against less than this share of w at half the distance: w may end.
        narrowest: The least relative spacing of two rows. A change within it is a jump.
        first_stride: The first rows are every so many of the sampled distances: eight for each decade.
    """

    accuracy: float = 1e-8
    rough: float = 1e-5
    negligible: float = 1e-5
    narrowest: float = 1e-8
    first_stride: int = 256

    def _end(self, function: Callable[[Tensor], Any], inside: float, outside: float) -> float:
        """The last distance at which w is positive, by bisection."""
        while outside > inside * (1 + self.narrowest):
            middle = (inside + outside) / 2
            positive = _values(function, np.array([middle]))[0] > UNDERFLOW
            inside, outside = (middle, outside) if positive else (inside, middle)
        return inside

    def _refined(
        self, function: Callable[[Tensor], Any], d: Array, accuracy: float
    ) -> tuple[Array, Array, float]:
        """Rows from d, with each interval halved until the spline is accurate; else the worst place too."""
        probes = SAMPLED[d[-1] > SAMPLED]
        while True:
            w = np.minimum.accumulate(_values(function, d))
            middles = np.sqrt(d[1:] * d[:-1])
            at = np.concatenate([middles, probes])
            true = _values(function, at)
            scale = self.negligible * _values(function, at / 2)
            guess = np.exp(_spline(np.log(d), np.log(w))(np.log(at)))
            error = np.abs(guess - true) / np.maximum(true, scale)
            rough = np.zeros(len(middles), bool)
            rough[np.searchsorted(d[1:-1], at[~(error < accuracy)])] = True
            added = middles[rough & (np.diff(d) > self.narrowest * middles)]
            if not len(added) or len(d) + len(added) >= limits.TABLE_ROWS_OF_W // 2:
                if not len(added):  # a jump is left, or the harmless steepness of log w where w ends
                    error *= np.maximum(true, scale) * self.negligible / scale
                accurate = error.max() < (accuracy if len(added) else self.rough)
                return d, w, 0.0 if accurate else float(at[error.argmax()])
            d = np.union1d(d, added)

    def __call__(self, function: Callable[[Tensor], Any]) -> tuple[Array, Array]:
        """The distances and the values."""
        sampled = _values(function, SAMPLED)
        _check(SAMPLED, sampled)
        last = int((sampled > UNDERFLOW).sum())
        ends = last < len(SAMPLED)
        end = self._end(function, SAMPLED[last - 1], SAMPLED[last]) if ends else SAMPLED[-1]
        few = np.geomspace(SAMPLED[0], end, 4)[1:-1] * 1.01  # in case w ends within one stride
        first = np.append(np.union1d(SAMPLED[: last - 1 : self.first_stride], few), end)
        d, w, worst = self._refined(function, first, self.accuracy)
        if worst:
            d, w, worst = self._refined(function, first, self.rough)
        if ends and w[-1] > self.rough * _values(function, d[-1:] / 2)[0]:
            worst = end
        if worst:
            raise InputError(f"The repulsion jumps, or is too rough to tabulate, near d = {worst:.6g}.")
        if ends:
            d = np.append(d, end * (1 + CUT_OFF[0]))
            w = np.append(w, 0.0)
        return d, w


class Custom(Tabulated):
    """Your own repulsion. It is tabulated at once, to a relative 1e-8, and a run stores the table.

    It must be continuous, never rise, and fall to 0. It may diverge at d = 0, and need not be convex.

    Args:
        function: Maps a float64 tensor of distances, from 1e-8 to 1e8 bohr, to one of energies in hartree.

    Raises:
        InputError: If the function fails, or its w is not finite, jumps, attracts or does not decay.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        if not callable(function):
            raise InputError(f"Custom takes a function of a tensor of distances, not {shown(function)}.")
        d, w = TableBuilder()(function)
        super().__init__(tuple(d.tolist()), tuple(w.tolist()))
