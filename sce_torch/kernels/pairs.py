"""The repulsion and its gradient, on 16 configurations at once."""

from typing import Any

from sce_torch.kernels.fields import look_up
from sce_torch.kernels.forms import Table
from sce_torch.kernels.lanes import LANES, fma, kernel, like, load, maximum, rsqrt, sqrt, store

TINY = 1e-30  # keeps a division finite, also in float32


@kernel
def repel(
    pair: Table,
    tabulated: bool,
    softening: float,
    x: Any,
    gradient: Any,
    stiffness: Any,
    closeness: Any,
    spare: Any,
    precise: Any,
) -> Any:
    """c at x (3 N, LANES), in the precision of the array `precise`. w is Coulomb's unless `tabulated`.

    Each electron's gradient, its sum_j d^-3 or the like, and its largest 1 / d are written to the arrays.
    """
    n = len(stiffness)
    energy = like(precise, 0.0)
    zero = like(x, 0.0)
    for i in range(n):
        a = load(x, i)
        b = load(x, n + i)
        c = load(x, 2 * n + i)
        row = ga = gb = gc = stiff = close = zero
        for j in range(i):
            da = a - load(x, j)
            db = b - load(x, n + j)
            dc = c - load(x, 2 * n + j)
            square = fma(da, da, fma(db, db, fma(dc, dc, 1e-16)))
            near = 1 / (sqrt(square) + softening) if tabulated else rsqrt(square)
            value = near
            cube = near * near * near
            push = cube
            if tabulated:
                distance = sqrt(square)
                store(spare, 0, distance)
                for lane in range(LANES):
                    spare[0, lane], spare[1, lane] = look_up(pair, spare[0, lane])
                value = load(spare, 0)
                push = zero - load(spare, 1) / distance
                cube = maximum(0.5 * (load(spare, 1) / (value + TINY)) * load(spare, 1), cube)  # a steep w
            row += value
            da = push * da
            db = push * db
            dc = push * dc
            ga = ga - da
            gb = gb - db
            gc = gc - dc
            store(gradient, j, load(gradient, j) + da)
            store(gradient, n + j, load(gradient, n + j) + db)
            store(gradient, 2 * n + j, load(gradient, 2 * n + j) + dc)
            stiff = stiff + cube
            close = maximum(close, near)
            store(stiffness, j, load(stiffness, j) + cube)
            store(closeness, j, maximum(load(closeness, j), near))
        energy += row
        store(gradient, i, ga)
        store(gradient, n + i, gb)
        store(gradient, 2 * n + i, gc)
        store(stiffness, i, stiff)
        store(closeness, i, close)
    return energy
