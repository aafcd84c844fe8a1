"""Damped, noisy dynamics of many configurations in c - sum v, and their moments in a spline's basis.

Configurations lie in blocks (B, 3 N, LANES) of float32. Only a configuration's last electron may be absent.
"""

from typing import Any, NamedTuple

import numpy as np

from sce_torch.kernels.caching import njit
from sce_torch.kernels.fields import attract, cell_of, locate
from sce_torch.kernels.forms import Spline, Sum, Table
from sce_torch.kernels.lanes import (
    LANES,
    OPTIONS,
    fma,
    kernel,
    like,
    load,
    maximum,
    minimum,
    rows,
    rsqrt,
    sqrt,
    store,
    where,
)
from sce_torch.kernels.pairs import repel
from sce_torch.kernels.tricubic import add_moments

PARKED = 1e5  # where an absent electron waits: farther out, powers of its distance would be subnormal
HEAVIEST = 1e3  # times its plain mass


class Motion(NamedTuple):
    step: float  # the squared time step, in which a unit mass has the frequency 1
    keep: float  # the share of the speed that friction leaves
    kick: float  # the spread of the noise, for a unit mass and step
    lightest: float  # the least mass
    growth: float  # of the mass of an electron that turns right round: its step is too long for it
    decay: float  # ... and the share of that added mass which each other step leaves
    stride: float  # the longest step, in distances to the nearest neighbour
    reach: float  # electrons stay within this radius
    softening: float  # these two are as in `bfgs.Rules`
    tabulated: bool
    dim: int  # in a plane, the third coordinate stays 0


class Blocks(NamedTuple):
    x: Any  # (B, 3 N, LANES)
    speed: Any  # (B, 4 N, LANES): the last N rows are the added masses, as multiples of the plain ones
    present: Any  # (B, LANES): 1 where the last electron is there, else 0
    slack: Any  # (B, LANES) float64: c - sum v before the last step


class StepWork(NamedTuple):
    gradient: Any  # (3 N, LANES)
    electrons: Any  # (2, N, LANES): stiffness and closeness
    spare: Any


def workspace(n: int) -> StepWork:
    return StepWork(rows(3 * n, dtype=np.float32), rows(2, n, dtype=np.float32), rows(2, dtype=np.float32))


@kernel
def _deposit(spline: Spline, moments: Any, a: Any, b: Any, c: Any, weight: Any) -> None:
    locate(spline, 0, a, b, c)
    store(spline.scratch, 6, weight)
    for lane in range(LANES):
        corner, cells, places = cell_of(spline, lane)
        add_moments(moments, corner, spline.pieces, cells, places, spline.scratch[6, lane])


@kernel
def _move(
    motion: Motion, work: StepWork, x: Any, speed: Any, i: int, there: Any, noise: Any, draw: int
) -> Any:
    """One step of electron i. Returns 1 / its plain mass: a penalty that knew the added one would undo it."""
    n = work.electrons.shape[1]
    gradient = work.gradient
    added = load(speed, 3 * n + i)
    light = 1 / ((load(work.electrons[0], i) + motion.lightest) * (1 + added))
    pull = light * -motion.step
    kick = sqrt(light * motion.step) * motion.kick
    square = turn = like(x, 1e-30)
    for k in range(motion.dim):
        row = k * n + i
        old = load(speed, row)
        u = fma(load(gradient, row), pull, fma(load(noise, draw + k), kick, old * motion.keep))
        store(speed, row, u)
        square = fma(u, u, square)
        turn = fma(u, old, turn)
    # Beyond the limit of stability, a step undoes the last one whole.
    heavier = minimum((1 + added) * motion.growth - 1, HEAVIEST)
    store(speed, 3 * n + i, where(0 - fma(square, 0.5, turn), heavier, added * motion.decay))
    closeness = maximum(load(work.electrons[1], i), motion.lightest ** (1 / 3))
    cut = minimum(rsqrt(square) * motion.stride / closeness, 1.0) * there
    square = like(x, 1e-30)
    for row in range(i, 3 * n, n):
        store(speed, row, load(speed, row) * cut)
        store(x, row, load(x, row) + load(speed, row))
        square = fma(load(x, row), load(x, row), square)
    back = where(there, minimum(rsqrt(square) * motion.reach, 1.0), like(x, 1.0))
    for row in range(i, 3 * n, n):
        store(x, row, load(x, row) * back)
    return light * (1 + added)


@njit(**OPTIONS)
def advance(
    field: Sum, pair: Table, motion: Motion, work: StepWork, blocks: Blocks, noise: Any, draws: Any, sums: Any
) -> None:
    """One step of every electron, with the kicks that stand in `noise` (R, LANES) from each of `draws`.

    `sums` (S, X, Y, Z) gains the moments of the new positions if S > 0, and those of 1 / mass if S > 1.
    """
    n = work.electrons.shape[1]
    gradient = work.gradient
    spare = work.spare
    stiffness = work.electrons[0]
    closeness = work.electrons[1]
    for k in range(len(blocks.x)):
        x = blocks.x[k]
        one = like(spare, 1.0)
        last = load(blocks.present, k)
        energy = repel(
            pair,
            motion.tabulated,
            motion.softening,
            x,
            gradient,
            stiffness,
            closeness,
            spare,
            blocks.slack,
        )
        for i in range(n):
            there = last if i == n - 1 else one
            for row in range(i, 3 * n, n):  # a parked electron would call the network
                store(gradient, row, load(gradient, row) * there)
                store(x, row, load(x, row) * there)
            energy -= attract(field, x, i, n, gradient, spare) * there
            store(x, i, where(there, load(x, i), like(x, PARKED)))
            light = _move(motion, work, x, blocks.speed[k], i, there, noise, draws[k] + 3 * i)
            for s in range(len(sums)):
                weight = there * light if s else there
                _deposit(field.spline, sums[s], load(x, i), load(x, n + i), load(x, 2 * n + i), weight)
        store(blocks.slack, k, energy)


@njit(**OPTIONS)
def deposit(spline: Spline, points: Any, moments: Any) -> None:
    """Add the moments of points (B, 4, LANES), whose last row is their weight."""
    for k in range(len(points)):
        block = points[k]
        _deposit(spline, moments, load(block, 0), load(block, 1), load(block, 2), load(block, 3))


@njit(**OPTIONS)
def along(firsts: Any, weights: Any, source: Any, target: Any) -> None:
    """A banded matrix on the middle axis: target[:, j] = sum_k weights[j, k] source[:, firsts[j] + k]."""
    for a in range(len(source)):
        for j in range(len(firsts)):
            first = np.uint64(firsts[j])
            if source.shape[2] == 1:
                total = np.float32(0)
                for k in range(np.uint64(weights.shape[1])):
                    total += weights[j, k] * source[a, first + k, 0]
                target[a, j, 0] = total
                continue
            line = target[a, j]
            for b in range(len(line)):
                line[b] = 0
            for k in range(np.uint64(weights.shape[1])):
                weight = weights[j, k]
                other = source[a, first + k]
                if weight != 0:
                    for b in range(len(line)):
                        line[b] += weight * other[b]
