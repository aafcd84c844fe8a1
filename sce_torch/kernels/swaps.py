"""Metropolis moves on a plan whose electrons must occupy a fixed set of points.

Sixteen near points form a block. One pass over each owner's electrons prices all sixteen in its
configuration, and any number of swaps within the block then costs only look-ups. No move changes the
set of folded points, so every state is a plan.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.core import types
from numba.extending import overload

from sce_torch.arrays import Array
from sce_torch.kernels.caching import njit
from sce_torch.kernels.forms import LARGEST
from sce_torch.kernels.lanes import (
    LANES,
    OPTIONS,
    fma,
    kernel,
    like,
    load,
    prefetch,
    rough_rsqrt,
    rows,
    store,
)

AWAY = 1e15  # where an electron waits while its place is priced
FORBIDDEN = 1e30  # the price of a move that must not be made
LOW_BITS = 16  # of a squared distance in float32, that a table of w interpolates over
ROUNDS = 15  # of eight swaps in a block, so that each pair of its points is offered one
DRAWS = ROUNDS * LANES // 2  # random numbers that a block reads
MOVED = 0.5  # the share of a block's points that should change hands; the stride adapts to it
ADAPTATION = 0.25  # of log2(stride), for each unit that the share is off
# Each round pairs the block's points off; in all, each meets every other.
PAIRINGS = np.array(
    [[(i, i ^ m) for i in range(LANES) if i < i ^ m] for m in 7 * np.arange(15) % 15 + 1], np.uint8
)


class Deal(NamedTuple):
    """Electron `slot[p]` of x, counted through all configurations, lies at frames[slot[p]].T @ points[p]."""

    x: Any  # (K N, 3) float32
    frames: Any  # (K N, 3, 3) float32, or (0, 3, 3) without symmetry
    points: Any  # (P, 4) float32; the last column is log2 of the stride that suits the point
    slot: Any  # (P,) int32
    electrons: int
    pair: Any  # from `pair_table`, or None for Coulomb


class SwapWork(NamedTuple):
    places: Any  # (3, LANES)
    cost: Any  # (LANES, LANES): of configuration i with point j
    block: Any  # (4, LANES) int32: point, slot, the configuration's first slot, and the point it now holds
    seen: Any  # (K,) int32: the last block that each configuration was in
    spare: Any  # (2, LANES): squared distances, and the sums of their repulsions
    bits: Any  # the same memory, as uint32


def workspace(configurations: int) -> SwapWork:
    places, cost, spare = (rows(count, dtype=np.float32) for count in (3, LANES, 2))
    block = np.zeros((4, LANES), np.int32)
    seen = np.zeros(configurations, np.int32)
    return SwapWork(places, cost, block, seen, spare, spare.view(np.uint32))


def pair_table(w: Callable[[Array], Array]) -> Any:
    """w and its rise, for each value of the high bits of the squared distance."""
    squares = (np.arange(2 ** (31 - LOW_BITS) + 1, dtype=np.uint32) << LOW_BITS).view(np.float32)
    values = w(np.sqrt(np.where(np.isfinite(squares), squares, AWAY**2).clip(1e-20).astype(float))).clip(
        max=LARGEST
    )
    table = np.stack([values[:-1], np.diff(values) / 2**LOW_BITS], 1)
    return np.where(np.abs(table) > 1e-30, table, 0).astype(np.float32)


def _tabulated(pair: Any, work: Any, x: Any, first: Any, n: Any, a: Any, b: Any, c: Any) -> Any:
    spare = work.spare
    bits = work.bits
    tiny = like(x, 1e-20)
    store(spare, 1, like(x, 0.0))
    for j in range(np.uint64(first), np.uint64(first + n)):
        da = a - x[j, 0]
        db = b - x[j, 1]
        dc = c - x[j, 2]
        store(spare, 0, fma(da, da, fma(db, db, fma(dc, dc, tiny))))
        for lane in range(LANES):
            k = np.uint32(bits[0, lane] >> LOW_BITS)
            rest = np.float32(bits[0, lane] & (2**LOW_BITS - 1))
            spare[1, lane] += pair[k, 0] + pair[k, 1] * rest
    return load(spare, 1)


def _coulomb(pair: Any, work: Any, x: Any, first: Any, n: Any, a: Any, b: Any, c: Any) -> Any:
    total = like(x, 0.0)
    tiny = like(x, 1e-20)
    for j in range(np.uint64(first), np.uint64(first + n)):
        da = a - x[j, 0]
        db = b - x[j, 1]
        dc = c - x[j, 2]
        square = fma(da, da, fma(db, db, fma(dc, dc, tiny)))
        y = rough_rsqrt(square)
        total = fma(y, fma(square * y, y, -3.0), total)  # -2 times Newton's step from y
    return total * -0.5


def _repel(pair: Any, work: Any, x: Any, first: Any, n: Any, a: Any, b: Any, c: Any) -> Any:
    raise TypeError("_repel is called from compiled code only")


@overload(_repel, jit_options=OPTIONS, strict=False)
def _by_pair(pair: Any, work: Any, x: Any, first: Any, n: Any, a: Any, b: Any, c: Any) -> Any:
    return _coulomb if isinstance(pair, types.NoneType) else _tabulated


@kernel
def _field(deal: Deal, work: SwapWork, first: int, own: int, a: Any, b: Any, c: Any) -> Any:
    """The repulsion that electron `own` would feel at each of sixteen places."""
    kept = deal.x[own, 0]
    deal.x[own, 0] = AWAY
    total = _repel(deal.pair, work, deal.x, first, deal.electrons, a, b, c)
    deal.x[own, 0] = kept
    return total


@kernel
def _price(deal: Deal, work: SwapWork, order: Any, start: int, stride: int, ahead: int, stamp: int) -> None:
    """Fill the costs of the block at `start`, while the cache fetches the block at `ahead`."""
    x = deal.x
    frames = deal.frames
    points = deal.points
    n = deal.electrons
    block = work.block
    places = work.places
    inverse = 1 / n
    for i in range(LANES):
        p = np.uint32(order[np.uint64(start + i * stride)])
        block[0, i] = p
        block[1, i] = deal.slot[p]
        block[3, i] = i
        places[0, i] = points[p, 0]
        places[1, i] = points[p, 1]
        places[2, i] = points[p, 2]
    for i in range(LANES):  # two electrons of one configuration would make the cost nonlinear
        k = np.uint32((block[1, i] + 0.5) * inverse)
        block[2, i] = -1 if work.seen[k] == stamp else k * n
        work.seen[k] = stamp
    a = load(places, 0)
    b = load(places, 1)
    c = load(places, 2)
    for i in range(LANES):
        coming = deal.slot[np.uint32(order[np.uint64(min(ahead + i * stride, len(order) - 1))])]
        first = 3 * n * int((coming + 0.5) * inverse)
        for line in range(0, 3 * n + 15, 16):
            prefetch(x, first + line)
        prefetch(frames, 9 * coming * (len(frames) > 0))
        prefetch(frames, (9 * coming + 8) * (len(frames) > 0))
        own = np.uint32(block[1, i])
        if block[2, i] < 0:
            store(work.cost, i, like(x, FORBIDDEN))
            work.cost[i, i] = 0.0
        elif len(frames):
            u = fma(a, frames[own, 0, 0], fma(b, frames[own, 1, 0], c * frames[own, 2, 0]))
            v = fma(a, frames[own, 0, 1], fma(b, frames[own, 1, 1], c * frames[own, 2, 1]))
            w = fma(a, frames[own, 0, 2], fma(b, frames[own, 1, 2], c * frames[own, 2, 2]))
            store(work.cost, i, _field(deal, work, block[2, i], own, u, v, w))
        else:
            store(work.cost, i, _field(deal, work, block[2, i], own, a, b, c))


@kernel
def _put(deal: Deal, p: int) -> None:
    """Move the electron that holds point p onto its image of that point."""
    own = np.uint32(deal.slot[p])
    points = deal.points
    frames = deal.frames
    a = points[p, 0]
    b = points[p, 1]
    c = points[p, 2]
    if len(frames):
        for k in range(3):
            deal.x[own, k] = frames[own, 0, k] * a + frames[own, 1, k] * b + frames[own, 2, k] * c
    else:
        deal.x[own, 0] = a
        deal.x[own, 1] = b
        deal.x[own, 2] = c


@kernel
def _swap(deal: Deal, work: SwapWork, allowed: Any, draw: int) -> int:
    """Offer swaps within the priced block, and carry out the result. Returns how many points moved."""
    cost = work.cost
    block = work.block
    at = np.uint64(draw)
    for turn in range(ROUNDS):
        pairs = PAIRINGS[np.uint64((draw + turn) % len(PAIRINGS))]
        for k in range(LANES // 2):
            i = pairs[k, 0]
            j = pairs[k, 1]
            p = np.uint32(block[3, i])
            q = np.uint32(block[3, j])
            rise = (cost[i, q] - cost[i, p]) + (cost[j, p] - cost[j, q])
            flip = np.uint32(p ^ q) * np.uint32(rise < allowed[at])
            block[3, i] = p ^ flip
            block[3, j] = q ^ flip
            at = at + np.uint64(1)
    moved = 0
    for i in range(LANES):
        j = np.uint32(block[3, i])
        moved += j != i
        p = np.uint32(block[0, j])
        deal.slot[p] = block[1, i]
        _put(deal, p)
    return moved


@njit(**OPTIONS)
def sweep(deal: Deal, work: SwapWork, order: Any, allowed: Any, draws: Any, leap: int) -> int:
    """Offer each point a place in one block, along a k-d `order`. Returns how many moved.

    `allowed` holds the rises in energy that swaps may make, and `draws` random places in it. With
    `leap`, all blocks take that stride; else each takes the one that its points have adapted to.
    """
    points = deal.points
    size = len(order)
    moved = 0
    count = 0
    work.seen[:] = 0
    start = 0
    while size - start >= LANES:
        jitter = (draws[count % len(draws)] % 64) / 64
        stride = leap or 1 << int(max(points[order[start], 3] + jitter, 0))
        stride = min(max(stride, 1), (size - start) // LANES)
        for first in range(start, start + stride):
            count += 1
            ahead = first + 1 if first + 1 < start + stride else start + LANES * stride
            _price(deal, work, order, first, stride, ahead, count)
            here = _swap(deal, work, allowed, draws[count % len(draws)])
            moved += here
            change = np.float32(0 if leap else ADAPTATION * (here / LANES - MOVED))
            level = np.float32(0)
            for i in range(LANES):
                level += points[np.uint32(work.block[0, i]), 3]
            level = min(max(level / np.float32(LANES) + change, np.float32(0)), np.float32(12))
            for i in range(LANES * (leap == 0)):
                points[np.uint32(work.block[0, i]), 3] = level
        start += LANES * stride
    return moved


@njit(**OPTIONS)
def turn(deal: Deal, work: SwapWork, operations: Any, allowed: Any, draws: Any) -> None:
    """Offer each electron its images under sixteen operations (9, LANES), of which the first is none."""
    x = deal.x
    frames = deal.frames
    n = deal.electrons
    m = operations
    for own in range(len(x)):
        a = x[own, 0]
        b = x[own, 1]
        c = x[own, 2]
        u = fma(load(m, 0), a, fma(load(m, 1), b, load(m, 2) * c))
        v = fma(load(m, 3), a, fma(load(m, 4), b, load(m, 5) * c))
        w = fma(load(m, 6), a, fma(load(m, 7), b, load(m, 8) * c))
        store(work.cost, 0, _field(deal, work, own - own % n, own, u, v, w))
        at = draws[own % len(draws)]
        best = 0
        least = work.cost[0, 0]
        for j in range(1, LANES):
            if work.cost[0, j] - least < allowed[at + j]:
                best = j
                least = work.cost[0, j]
        if best:
            for k in range(3):
                x[own, k] = m[3 * k, best] * a + m[3 * k + 1, best] * b + m[3 * k + 2, best] * c
            for i in range(3):
                p = frames[own, i, 0]
                q = frames[own, i, 1]
                r = frames[own, i, 2]
                for k in range(3):
                    frames[own, i, k] = m[3 * k, best] * p + m[3 * k + 1, best] * q + m[3 * k + 2, best] * r


@njit(**OPTIONS)
def place(deal: Deal, rows: Any) -> None:
    """Bring x up to date with the slots of these points."""
    for p in rows:
        _put(deal, np.uint32(p))
