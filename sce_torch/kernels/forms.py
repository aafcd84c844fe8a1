"""The compiled forms: a potential or a repulsion as plain arrays, which `fields` evaluates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from sce_torch.arrays import Array

BLOCK = 8  # a layer's width is padded to a multiple of this
# an absent electron waits at the first; beyond the second, w and v are 0
ABSENT = 1e15
GONE = 1e12
LARGEST = 1e24  # a table of w is cut off here, so that float32 holds a sum of its values
FINDER_STEPS = 2**14  # enough that a look-up seldom walks more than one cell


class Table(NamedTuple):
    """A function of one coordinate s, as cubics between knots; `tail` / |s| beyond them."""

    cells: Any  # (C + 1, 5): the left knot, then the coefficients of the powers of the distance from it
    finder: Any  # for even steps of s / (1 + |s|), the first cell that may hold s
    tail: float
    radial: bool  # s is |r|, else x


class GaussianCharges(NamedTuple):
    """The potential of Gaussian charges."""

    terms: Any  # (G, 5): centre, 1 / (sqrt(2) width), charge


class Tail(NamedTuple):
    """`charge` / sqrt(1 + r^2)."""

    charge: float


class Network(NamedTuple):
    """`potentials.neural.Neural` with its fixed mixing folded in, in float32 or float64."""

    sites: Any  # (K, 5): centre, scale^2, charge
    weight1: Any  # (K + 3 padded, H1)
    bias1: Any
    weight2: Any  # (H1, H2)
    bias2: Any
    back2: Any  # (H2, H1): weight2 times the head, transposed
    back1: Any  # weight1, transposed
    head: Any
    zeros: Any
    scratch: Any  # see `fields.with_scratch`


class Spline(NamedTuple):
    """A tricubic B-spline in float32, summed over some frames. The axes' knots stand in one array."""

    coefficients: Any  # (X, Y, Z)
    pieces: Any  # (knots, 4, 4): for each cell, the powers of the distance from its left knot, by B-spline
    knots: Any
    finders: Any  # (3, FINDER_STEPS), as in `Table`
    firsts: Any  # (4,): where each axis begins in `knots`
    frames: Any  # (F, 3, 3), orthonormal rows
    limits: Any  # (3, 3): an axis's least and largest coordinate, and -1 if it is folded at 0, else 1
    axial: bool  # the first coordinate is the distance from the last axis, and the second is unused
    scratch: Any = None  # see `fields.with_scratch`
    cells: Any = None


class Hollow(NamedTuple):
    """A network beyond the radius `end`, and only its tail within `start`."""

    tail: Tail
    network: Network
    start: float
    end: float


class Sum(NamedTuple):
    """Another form, plus a spline."""

    inner: Any
    spline: Spline


class Shaped(NamedTuple):
    """Another form, times a function of |r|."""

    inner: Any
    factor: Table


Form = Table | GaussianCharges | Tail | Network | Spline | Hollow | Sum | Shaped


class CompiledPotential(NamedTuple):
    quick: Form  # for the search
    exact: Form  # for polishing
    noise: float = 0.0  # the rounding error of `quick`, summed over a configuration


def in_space(points: Array) -> Array:
    """Points (..., dim) with the three coordinates that most kernels read; the added ones are 0."""
    return (
        points
        if points.shape[-1] == 3
        else np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])
    )


def finder(knots: Array, rounding: float = 1e-12) -> Any:
    """For even steps of s / (1 + |s|), the first cell that may hold s."""
    position = 0.5 + 0.5 * knots / (1 + np.abs(knots))
    first = np.searchsorted(position, np.linspace(0, 1, FINDER_STEPS) - rounding) - 1
    return first.clip(0, len(knots) - 2).astype(np.int32)


def cubic_table(knots: Array, value: Array, slope: Array, tail: float, radial: bool) -> Table:
    """Hermite's cubics through values and slopes at ascending knots."""
    step = np.diff(knots)
    secant = np.diff(value) / np.diff(knots)
    square = (3 * secant - 2 * slope[:-1] - slope[1:]) / step
    cube = (slope[:-1] + slope[1:] - 2 * secant) / step**2
    cells = np.stack([knots, value, slope, np.append(square, 0), np.append(cube, 0)], 1)
    return Table(cells, finder(knots), tail, radial)


def cubic_pieces(knots: Array) -> Array:
    """For the cells of B-splines on `knots`, the powers (C, 4, 4) of the distance from each left knot."""
    lefts = knots[3:-4]
    splines = BSpline(knots, np.eye(len(knots) - 4), 3)
    powers = np.stack([splines(lefts, k) / (1, 1, 2, 6)[k] for k in range(4)], 1)
    return np.take_along_axis(powers, (np.arange(len(lefts))[:, None] + np.arange(4))[:, None], 2)


def spline_form(
    coefficients: Array, knots: Sequence[Array], frames: Array, folded: Sequence[bool], axial: bool
) -> Spline:
    """From each axis's knots, of which three lie beyond each end. Outside them the spline is flat."""
    inner = [axis[3:-3].astype(np.float32) for axis in knots]
    firsts = np.cumsum([0, *map(len, inner)])
    pieces = [np.pad(cubic_pieces(axis), [(0, 1), (0, 0), (0, 0)]) for axis in knots]
    limits = [
        (axis[0], np.nextafter(axis[-1], axis[0]), -1 if fold else 1) for axis, fold in zip(inner, folded)
    ]
    return Spline(
        np.ascontiguousarray(coefficients, np.float32),
        np.concatenate(pieces).astype(np.float32, "C"),
        np.concatenate(inner),
        np.stack([finder(axis[3:-3], 2e-7) + first for axis, first in zip(knots, firsts)]).astype(np.uint16),
        firsts,
        np.ascontiguousarray(frames, np.float32),
        np.array(limits, np.float32),
        axial,
    )
