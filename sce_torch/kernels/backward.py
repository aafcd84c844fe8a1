"""The network's loss against target values and forces, and what its gradient by the weights is made of.

With the residuals r and e held fixed, that gradient is the one of r . grad v + e v. So a tangent along r runs
forward through the layers, and one pass runs back through both. It is a few times faster than autograd.
"""

from typing import Any, NamedTuple

import numpy as np

from sce_torch.kernels.caching import njit
from sce_torch.kernels.fields import affine, attract
from sce_torch.kernels.forms import Network
from sce_torch.kernels.lanes import OPTIONS, kernel, load, rows, rsqrt, store


class Tape(NamedTuple):
    """For B blocks of points. A layer's gradient is the product of its sources and its errors."""

    sources1: Any  # (inputs * 2 B, LANES): for each unit and block, the activation and then its tangent
    errors1: Any  # (H1 * 2 B, LANES): the derivatives by those two, at the layer's output
    sources2: Any
    errors2: Any
    sums: Any  # (H2 + K + 1, LANES): the derivatives by the head and by each site's charge, and the loss
    spare: Any  # (4, widest layer, LANES)


def new_tape(field: Network, blocks: int) -> Tape:
    (inputs, inner) = field.weight1.shape
    outer = len(field.head)
    single = np.float32
    layers = (rows(units * 2 * blocks, dtype=single) for units in (inputs, inner, inner, outer))
    sums = rows(outer + len(field.sites) + 1, dtype=single)
    spare = rows(4, len(field.zeros), dtype=single)
    return Tape(*layers, sums, spare)  # type: ignore[call-arg]


@kernel
def _add(array: Any, row: int, value: Any) -> None:
    store(array, row, load(array, row) + value)


@kernel
def _block(field: Network, transposed: Any, aim: Any, tape: Tape, column: int, columns: int) -> None:
    sites = field.sites
    count = len(field.sites)
    outer = len(field.head)
    kept = field.scratch
    tangent = tape.spare[0]
    t_inner = tape.spare[1]
    t_outer = tape.spare[2]
    work = tape.spare[3]
    a = load(aim, 0)
    b = load(aim, 1)
    c = load(aim, 2)
    for k in range(3):
        store(work, k, load(aim, 3 + k))
    miss = attract(field, aim, 0, 1, work, work) - load(aim, 6)  # `work` is now the target less the gradient
    weight = 0 - load(aim, 8)
    e = miss * load(aim, 7)
    ra = weight * load(work, 0)
    rb = weight * load(work, 1)
    rc = weight * load(work, 2)
    _add(tape.sums, outer + count, e * miss - ra * load(work, 0) - rb * load(work, 1) - rc * load(work, 2))

    for k in range(count):
        p = load(kept[0], k)
        slope = (ra * (sites[k, 0] - a) + rb * (sites[k, 1] - b) + rc * (sites[k, 2] - c)) * p * p * p
        store(tangent, k, slope)
        _add(tape.sums, outer + k, slope + e * p)
    root = rsqrt(a * a + b * b + c * c + 1)
    envelope = root * root
    outward = (ra * a + rb * b + rc * c) * envelope
    store(tangent, count, root * (ra - a * outward))
    store(tangent, count + 1, root * (rb - b * outward))
    store(tangent, count + 2, root * (rc - c * outward))
    for k in range(count + 3):
        store(tape.sources1, k * columns + column, load(kept[0], k))
        store(tape.sources1, k * columns + column + 1, load(tangent, k))
    affine(field.weight1, field.zeros, tangent, t_inner)
    for j in range(len(field.bias1)):
        store(work, j, load(t_inner, j) * load(kept[2], j))
        store(tape.sources2, j * columns + column, load(kept[1], j))
        store(tape.sources2, j * columns + column + 1, load(work, j))
    affine(field.weight2, field.zeros, work, t_outer)

    # The activation h has the slope d = (1 - h^2)^(3/2), and the curvature -3 h d sqrt(1 - h^2).
    level = envelope * (e - 2 * outward)
    for j in range(outer):
        h = load(kept[5], j)
        d = load(kept[3], j)
        t = load(t_outer, j) * envelope
        _add(tape.sums, j, d * t + level * h)
        square = 1.000001 - h * h
        error = field.head[j] * d * (level - 3 * h * t * square * rsqrt(square))
        store(t_outer, j, error)
        store(tape.errors2, j * columns + column, error)
        store(tape.errors2, j * columns + column + 1, field.head[j] * d * envelope)
    affine(transposed, field.zeros, t_outer, work)
    for j in range(len(field.bias1)):
        h = load(kept[1], j)
        back = load(kept[6], j)
        square = 1.000001 - h * h
        bend = 3 * h * square * rsqrt(square) * load(t_inner, j) * back
        store(tape.errors1, j * columns + column, load(kept[2], j) * load(work, j) - bend)
        store(tape.errors1, j * columns + column + 1, back)


@njit(**OPTIONS)
def record(field: Network, transposed: Any, aims: Any, tape: Tape) -> None:
    """Fill the tape for half the loss's gradient. `transposed` is that of `weight2`.

    `aims` (B, 9, LANES) holds points, forces, values, and the weights of the values and of the forces.
    """
    tape.sums[:] = 0.0
    for block in range(len(aims)):
        _block(field, transposed, aims[block], tape, 2 * block, 2 * len(aims))
