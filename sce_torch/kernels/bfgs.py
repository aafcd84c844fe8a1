"""BFGS on 16 configurations at once. A lane that finishes takes the next configuration.

The inverse Hessian is a diagonal preconditioner, 1 / (2 sum_j d_ij^-3), plus a packed triangle; for
many electrons, plus the last few steps (L-BFGS). Vectors are float32 or float64, and energies float64.
Each electron's step is capped by half the distance to its nearest neighbour.
"""

from typing import Any, NamedTuple

import numpy as np

from sce_torch.kernels.caching import njit
from sce_torch.kernels.fields import attract
from sce_torch.kernels.forms import Table
from sce_torch.kernels.lanes import (
    LANES,
    OPTIONS,
    fma,
    kernel,
    like,
    load,
    maximum,
    rows,
    sqrt,
    store,
    where,
)
from sce_torch.kernels.pairs import TINY, repel

# Rows of `SearchWork.lane`
ENERGY, TRIAL, COST, SLOPE, BEND, ACCEPT, UPDATE, SCALE, FRESH, LENGTH, DECREASE, CAP, STEPS, STILL = range(
    14
)
# Numba compiles these into the kernels, so they are no fields.
ARMIJO = 1e-4  # a step must gain this share of what its slope promises
SHRINK = 0.3  # of the step length, after a rejected step
GROW = 3.0  # ... which one accepted step all but undoes
DENSE_UP_TO = 18  # coordinates; beyond, L-BFGS is both faster and finds deeper minima
MEMORY = 8  # steps that L-BFGS keeps
LONGEST = 1e3  # in float32 no electron counts as farther off, so that one that escapes does not overflow
SHORTEST = 1e-5  # a step length below this ends the search


class Rules(NamedTuple):
    pinned: int  # this many electrons stay where they are
    on_spheres: bool  # electrons keep their radii
    steps: int
    tolerance: float  # on the expected decrease, relative to the repulsion
    noise: float  # of the potential's value
    softening: float  # the distance below which the repulsion levels off
    tabulated: bool  # the repulsion is a table, and not Coulomb's


class SearchWork(NamedTuple):
    vectors: Any  # (10, 3 N, LANES)
    electrons: Any  # (3, N, LANES)
    triangle: Any  # empty if the memory is limited
    history: Any  # (2, steps, N dim + 1, LANES): steps and changes of the gradient; last, 1 / their product
    lane: Any
    spare: Any
    source: Any  # (LANES,): each lane's configuration, or -1


def workspace(n: int, dim: int, dtype: Any) -> SearchWork:
    size = n * dim
    dense = n * dim <= DENSE_UP_TO
    shapes = (10, 3 * n), (3, n), (dense * size * (size + 1) // 2,), (2, MEMORY, (not dense) * (size + 1))
    vectors, electrons, triangle, history = (rows(*shape, dtype=dtype) for shape in shapes)
    return SearchWork(
        vectors, electrons, triangle, history, rows(14), rows(2, dtype=dtype), np.full(LANES, -1)
    )


@kernel
def _evaluate(field: Any, pair: Table, rules: Rules, work: SearchWork) -> None:
    """The energy, gradient, stiffness and 1 / nearest distance at the trial positions."""
    x = work.vectors[1]
    gradient = work.vectors[3]
    spare = work.spare
    stiffness = work.electrons[0]
    closeness = work.electrons[1]
    n = work.electrons.shape[1]
    zero = like(x, 0.0)
    energy = repel(
        pair, rules.tabulated, rules.softening, x, gradient, stiffness, closeness, spare, work.lane
    )
    store(work.lane, COST, energy)
    for i in range(n):
        if i < rules.pinned:
            for k in range(i, 3 * n, n):
                store(gradient, k, zero)
        elif rules.on_spheres:
            square = radial = zero
            for k in range(i, 3 * n, n):
                square = square + load(x, k) * load(x, k)
                radial = radial + load(x, k) * load(gradient, k)
            for k in range(i, 3 * n, n):
                store(gradient, k, load(gradient, k) - load(x, k) * radial / (square + TINY))
            store(closeness, i, maximum(load(closeness, i), 1 / sqrt(square + TINY)))
            store(stiffness, i, maximum(load(stiffness, i), radial / (-2 * square - TINY)))
        else:
            energy -= attract(field, x, i, n, gradient, spare)
    store(work.lane, TRIAL, energy)


@kernel
def _judge(rules: Rules, work: SearchWork, size: int) -> None:
    """Accept or reject each lane's step, and decide how its inverse Hessian changes."""
    gradient = work.vectors[2]
    new_gradient = work.vectors[3]
    step = work.vectors[4]
    lane = work.lane
    slope = bend = like(step, 0.0)
    for k in range(size):
        slope += load(step, k) * load(gradient, k)
        bend += load(step, k) * (load(new_gradient, k) - load(gradient, k))
    store(lane, SLOPE, slope)
    store(lane, BEND, bend)
    for m in range(LANES):
        rise = lane[TRIAL, m] - lane[ENERGY, m]
        fall = -lane[SLOPE, m]
        curve = lane[BEND, m]
        fresh = lane[FRESH, m] > 0
        # Where rounding hides the decrease, the slopes at both ends still show it.
        accept = fresh or rise <= -ARMIJO * fall or (rise <= rules.noise and curve < 1.8 * fall)
        bent = accept and not fresh and curve > ARMIJO * fall and curve > TINY
        lane[ACCEPT, m] = accept
        lane[UPDATE, m] = 1 / curve if bent else 0.0
        lane[LENGTH, m] = min(1.0, GROW * lane[LENGTH, m]) if accept else SHRINK * lane[LENGTH, m]
        lane[BEND, m] = 2.0 if accept and not fresh and not bent and lane[CAP, m] <= 1 else 1.0
        if accept:
            lane[ENERGY, m] = lane[TRIAL, m]
        if fresh:
            lane[SCALE, m] = 0.0
            lane[LENGTH, m] = 1.0


@kernel
def _update(work: SearchWork, size: int) -> None:
    """One pass applies the last rank-two update, and forms H g for the trial points."""
    x = work.vectors[0]
    gradient = work.vectors[2]
    new_gradient = work.vectors[3]
    step = work.vectors[4]
    newton = work.vectors[5]
    image = work.vectors[6]
    diagonal = work.vectors[7]
    left = work.vectors[8]
    right = work.vectors[9]
    triangle = work.triangle
    lane = work.lane
    n = work.electrons.shape[1]
    fresh = like(x, load(lane, FRESH))
    scale = like(x, load(lane, SCALE))
    rate = like(x, load(lane, UPDATE))
    growth = like(x, load(lane, BEND))
    place = 0
    for i in range(size):
        own = load(diagonal, i) * scale + fresh / (2 * load(work.electrons[0], i % n) + TINY)
        store(diagonal, i, own)
        u = load(left, i) * scale
        w = load(right, i) * scale
        g = load(new_gradient, i)
        total = own * g
        for j in range(i):
            entry = load(triangle, place + j) * scale + u * load(right, j) + w * load(left, j)
            store(triangle, place + j, entry)
            total += entry * load(new_gradient, j)
            store(image, j, load(image, j) + entry * g)
        entry = load(triangle, place + i) * scale + 2 * u * load(right, i)
        store(triangle, place + i, entry)
        store(image, i, total + entry * g)
        place += i + 1
    weight = along = across = like(x, 0.0)
    for k in range(size):
        weight += (load(new_gradient, k) - load(gradient, k)) * (load(image, k) - load(newton, k))
    for k in range(size):
        other = rate * (0.5 * (1 + rate * weight) * load(step, k) - load(image, k) + load(newton, k))
        store(left, k, load(step, k))
        store(right, k, other)
        along = along + load(step, k) * load(new_gradient, k)
        across = across + other * load(new_gradient, k)
    for k in range(size):
        store(image, k, growth * load(image, k) + load(left, k) * across + load(right, k) * along)
    store(lane, SCALE, growth)


@kernel
def _update_limited(work: SearchWork, size: int, turn: int) -> None:
    """H g for the trial points by the two-loop recursion. A step that taught nothing has the rate 0."""
    gradient = work.vectors[2]
    new_gradient = work.vectors[3]
    step = work.vectors[4]
    image = work.vectors[6]
    diagonal = work.vectors[7]
    lane = work.lane
    n = work.electrons.shape[1]
    steps = work.history[0]
    changes = work.history[1]
    rate = like(step, load(lane, UPDATE))
    zero = like(step, 0.0)
    stiff = zero + TINY
    for k in range(size):
        store(diagonal, k, 0.5 / (load(work.electrons[0], k % n) + TINY))
        change = where(rate, load(new_gradient, k) - load(gradient, k), zero)
        store(steps[turn], k, load(step, k))
        store(changes[turn], k, change)
        store(image, k, load(new_gradient, k))
        stiff += change * change * load(diagonal, k)
    store(steps[turn], size, rate)
    store(work.spare, 0, stiff)
    for m in range(LANES):
        if lane[FRESH, m] > 0:
            steps[:, size, m] = 0.0
            lane[SCALE, m] = 1.0
        elif lane[UPDATE, m] > 0:
            lane[SCALE, m] = 1 / (lane[UPDATE, m] * work.spare[0, m])
        else:
            lane[SCALE, m] *= lane[BEND, m]
    for age in range(MEMORY):
        s = steps[(turn - age) % MEMORY]
        y = changes[(turn - age) % MEMORY]
        total = zero
        for k in range(size):
            total = fma(load(s, k), load(image, k), total)
        total = zero - total * load(s, size)
        store(y, size, total)
        for k in range(size):
            store(image, k, fma(load(y, k), total, load(image, k)))
    scale = like(step, load(lane, SCALE))
    for k in range(size):
        store(image, k, load(image, k) * load(diagonal, k) * scale)
    for age in range(MEMORY - 1, -1, -1):
        s = steps[(turn - age) % MEMORY]
        y = changes[(turn - age) % MEMORY]
        total = zero
        for k in range(size):
            total = fma(load(y, k), load(image, k), total)
        total = zero - load(y, size) - total * load(s, size)
        for k in range(size):
            store(image, k, fma(load(s, k), total, load(image, k)))


@kernel
def _advance(work: SearchWork, size: int) -> None:
    """Move the lanes whose step was accepted: their point, gradient, Newton step and closeness."""
    accept = like(work.vectors, load(work.lane, ACCEPT))
    for old, new in (0, 1), (2, 3), (5, 6):
        kept = work.vectors[old]
        trial = work.vectors[new]
        for k in range(size):
            store(kept, k, where(accept, load(trial, k), load(kept, k)))
    kept = work.electrons[2]
    trial = work.electrons[1]
    for i in range(len(kept)):
        store(kept, i, where(accept, load(trial, i), load(kept, i)))


@kernel
def _propose(rules: Rules, work: SearchWork, size: int) -> None:
    """The next trial positions."""
    x = work.vectors[0]
    trial = work.vectors[1]
    gradient = work.vectors[2]
    step = work.vectors[4]
    newton = work.vectors[5]
    n = work.electrons.shape[1]
    decrease = cap = zero = like(x, 0.0)
    for i in range(n):
        square = zero
        for k in range(i, size, n):
            square += load(newton, k) * load(newton, k)
            decrease += load(newton, k) * load(gradient, k)
        closeness = maximum(load(work.electrons[2], i), 1 / LONGEST if rules.noise else 0.0)
        cap = maximum(cap, 4 * square * closeness * closeness)
    store(work.lane, DECREASE, decrease)
    store(work.lane, CAP, cap)
    length = like(x, load(work.lane, LENGTH)) / sqrt(maximum(cap, 1.0))
    for i in range(n):
        before = after = zero + TINY
        for k in range(i, size, n):
            moved = load(x, k) - length * load(newton, k)
            store(trial, k, moved)
            before = before + load(x, k) * load(x, k)
            after = after + moved * moved
        for k in range(i, size, n):
            if rules.on_spheres:
                store(trial, k, load(trial, k) * sqrt(before / after))
            store(step, k, load(trial, k) - load(x, k))


@kernel
def _exchange(rules: Rules, work: SearchWork, x: Any, values: Any, taken: int) -> int:
    """Write finished lanes back and refill them. Returns how many configurations have been taken."""
    lane = work.lane
    n = x.shape[1]
    dim = x.shape[2]
    for m in range(LANES):
        row = work.source[m]
        lane[FRESH, m] = 0
        if row >= 0:
            small = abs(lane[DECREASE, m]) < rules.tolerance * lane[COST, m]
            lane[STEPS, m] += 1
            if not abs(lane[DECREASE, m]) < 1 / TINY:  # an overflow, which must not reach the next start
                work.triangle[:, m] = 0.0
                work.history[..., m] = 0.0
                work.vectors[4:, :, m] = 0.0
                lane[DECREASE, m] = -1.0
            lane[STILL, m] = lane[STILL, m] + 1 if small else 0
            if lane[STILL, m] < 2 and lane[STEPS, m] <= rules.steps and lane[LENGTH, m] > SHORTEST:
                if lane[DECREASE, m] < 0:  # rounding has spoilt the inverse Hessian
                    lane[FRESH, m] = 1
                    for k in range(n * dim):
                        work.vectors[1, k, m] = work.vectors[0, k, m]
                continue
            values[row] = lane[ENERGY, m]
            for i in range(n):
                for c in range(dim * (i >= rules.pinned)):
                    x[row, i, c] = work.vectors[0, c * n + i, m]
        work.source[m] = taken if taken < len(x) else -1
        lane[FRESH, m] = 1
        lane[STEPS, m] = 0
        lane[STILL, m] = 0
        for i in range(n):
            for c in range(dim):
                work.vectors[1, c * n + i, m] = x[min(taken, len(x) - 1), i, c]
        taken = min(taken + 1, len(x))
    return taken


@njit(**OPTIONS)
def relax(field: Any, pair: Table, rules: Rules, work: SearchWork, x: Any, values: Any) -> None:
    """Relax x (M, N, dim) in place; `values` gets c less the sum of v over the moving electrons."""
    size = x.shape[1] * x.shape[2]
    taken = 0
    turn = 0
    while True:
        taken = _exchange(rules, work, x, values, taken)
        busy = False
        for m in range(LANES):
            busy |= work.source[m] >= 0
        if not busy:
            return
        _evaluate(field, pair, rules, work)
        _judge(rules, work, size)
        if len(work.triangle):
            _update(work, size)
        else:
            turn = (turn + 1) % MEMORY
            _update_limited(work, size, turn)
        _advance(work, size)
        _propose(rules, work, size)
