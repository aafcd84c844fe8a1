"""v and its gradient on 16 configurations at once, for each compiled form of the potential.

Positions and gradients are arrays (3 N, LANES): all x components, then y, then z.
"""

import math
from typing import Any

import numpy as np
from llvmlite.binding import get_host_cpu_features
from numba.extending import overload

from sce_torch.kernels.forms import (
    BLOCK,
    GONE,
    GaussianCharges,
    Hollow,
    Network,
    Shaped,
    Spline,
    Sum,
    Table,
    Tail,
)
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
from sce_torch.kernels.tricubic import tricubic

WIDE = bool(get_host_cpu_features().get("avx512f"))  # the registers hold 32 times LANES floats, not 8


@kernel
def look_up(table: Table, s: float) -> tuple[float, float]:
    """The value and the derivative."""
    cells = table.cells
    if not cells[0, 0] <= s < cells[len(cells) - 1, 0]:
        value = table.tail / abs(s) if abs(s) < GONE else 0.0
        return value, -value / s
    k = table.finder[int((0.5 + 0.5 * s / (1 + abs(s))) * (len(table.finder) - 1))]
    while cells[k + 1, 0] <= s:
        k += 1
    t = s - cells[k, 0]
    b = cells[k, 2]
    c = cells[k, 3]
    d = cells[k, 4]
    return cells[k, 1] + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)


def _table(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    a = load(x, i)
    b = load(x, n + i)
    c = load(x, 2 * n + i)
    s = sqrt(a * a + b * b + c * c + 1e-100) if field.radial else a
    store(spare, 0, s)
    for lane in range(LANES):
        spare[0, lane], spare[1, lane] = look_up(field, spare[0, lane])
    slope = load(spare, 1)
    if field.radial:
        slope = slope / s
        store(gradient, i, load(gradient, i) - slope * a)
        store(gradient, n + i, load(gradient, n + i) - slope * b)
        store(gradient, 2 * n + i, load(gradient, 2 * n + i) - slope * c)
    else:
        store(gradient, i, load(gradient, i) - slope)
    return load(spare, 0)


def _gaussian_charges(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    terms = field.terms
    peak = 2 / math.sqrt(math.pi)
    for lane in range(LANES):
        value = 0.0
        for g in range(len(terms)):
            a = x[i, lane] - terms[g, 0]
            b = x[n + i, lane] - terms[g, 1]
            c = x[2 * n + i, lane] - terms[g, 2]
            rate = terms[g, 3]
            square = (a * a + b * b + c * c) * rate * rate
            if square < 1e-5:
                shape = peak * (1 - square / 3 + square * square / 10)
                slope = peak * (0.4 * square - 2 / 3)
            else:
                shape = math.erf(math.sqrt(square)) / math.sqrt(square)
                slope = (peak * math.exp(-square) - shape) / square
            value += terms[g, 4] * rate * shape
            slope *= terms[g, 4] * rate**3
            gradient[i, lane] -= slope * a
            gradient[n + i, lane] -= slope * b
            gradient[2 * n + i, lane] -= slope * c
        spare[0, lane] = value
    return load(spare, 0)


@kernel
def affine(weight: Any, bias: Any, source: Any, target: Any) -> None:
    """target = source @ weight + bias, with as many sums at a time as the registers hold."""
    for j in range(0, weight.shape[1], 8 if WIDE else 4):
        s0 = like(bias, bias[j])
        s1 = like(bias, bias[j + 1])
        s2 = like(bias, bias[j + 2])
        s3 = like(bias, bias[j + 3])
        s4 = s5 = s6 = s7 = like(bias, 0.0)
        for i in range(weight.shape[0]):
            h = load(source, i)
            w = weight[i, j:]
            s0 = fma(h, w[0], s0)
            s1 = fma(h, w[1], s1)
            s2 = fma(h, w[2], s2)
            s3 = fma(h, w[3], s3)
            if WIDE:
                s4 = fma(h, w[4], s4)
                s5 = fma(h, w[5], s5)
                s6 = fma(h, w[6], s6)
                s7 = fma(h, w[7], s7)
        store(target, j, s0)
        store(target, j + 1, s1)
        store(target, j + 2, s2)
        store(target, j + 3, s3)
        if WIDE:
            store(target, j + 4, s4 + bias[j + 4])
            store(target, j + 5, s5 + bias[j + 5])
            store(target, j + 6, s6 + bias[j + 6])
            store(target, j + 7, s7 + bias[j + 7])


@kernel
def forward(field: Any, a: Any, b: Any, c: Any) -> Any:
    """The charges' potential, the network's output and (1 + r^2)^(-1/2). Slopes stay in the scratch."""
    sites = field.sites
    count = len(field.sites)
    inputs = field.scratch[0]
    first = field.scratch[1]
    d_first = field.scratch[2]
    second = field.scratch[3]
    value = output = like(sites, 0.0)
    for k in range(count):
        da = a - sites[k, 0]
        db = b - sites[k, 1]
        dc = c - sites[k, 2]
        p = rsqrt(da * da + db * db + dc * dc + sites[k, 3])
        store(inputs, k, p)
        value += p * sites[k, 4]
    root = rsqrt(a * a + b * b + c * c + 1)
    store(inputs, count, a * root)
    store(inputs, count + 1, b * root)
    store(inputs, count + 2, c * root)

    affine(field.weight1, field.bias1, inputs, first)
    for j in range(len(field.bias1)):
        z = load(first, j)
        r = rsqrt(z * z + 1)
        store(first, j, z * r)
        store(d_first, j, r * r * r)
    affine(field.weight2, field.bias2, first, second)
    for j in range(len(field.bias2)):
        z = load(second, j)
        r = rsqrt(z * z + 1)
        output += z * r * field.head[j]
        store(field.scratch[5], j, z * r)
        store(second, j, r * r * r)
    return value, output, root


def _network(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    sites = field.sites
    count = len(field.sites)
    inputs = field.scratch[0]
    d_first = field.scratch[2]
    second = field.scratch[3]
    back = field.scratch[4]
    inner = field.scratch[6]
    pulled = field.scratch[7]
    a = like(sites, load(x, i))
    b = like(sites, load(x, n + i))
    c = like(sites, load(x, 2 * n + i))
    value, output, root = forward(field, a, b, c)
    ga = gb = gc = like(sites, 0.0)
    envelope = root * root
    affine(field.back2, field.zeros, second, pulled)
    for j in range(len(field.bias1)):
        store(inner, j, load(pulled, j) * load(d_first, j) * envelope)
    affine(field.back1, field.zeros, inner, back)
    for k in range(count):
        p = load(inputs, k)
        pull = (load(back, k) + sites[k, 4]) * p * p * p
        ga = ga - pull * (a - sites[k, 0])
        gb = gb - pull * (b - sites[k, 1])
        gc = gc - pull * (c - sites[k, 2])
    ta = load(back, count)
    tb = load(back, count + 1)
    tc = load(back, count + 2)
    inward = envelope * (root * (ta * a + tb * b + tc * c) + 2 * envelope * output)
    store(gradient, i, load(gradient, i) - (ga + root * ta - inward * a))
    store(gradient, n + i, load(gradient, n + i) - (gb + root * tb - inward * b))
    store(gradient, 2 * n + i, load(gradient, 2 * n + i) - (gc + root * tc - inward * c))
    return like(x, value + envelope * output)


def _tail(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    a = load(x, i)
    b = load(x, n + i)
    c = load(x, 2 * n + i)
    root = rsqrt(a * a + b * b + c * c + 1)
    pull = field.charge * root * root * root
    for k in range(i, 3 * n, n):
        store(gradient, k, fma(pull, load(x, k), load(gradient, k)))
    return field.charge * root


def _hollow(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    a = load(x, i)
    b = load(x, n + i)
    c = load(x, 2 * n + i)
    store(spare, 0, a * a + b * b + c * c)
    outside = False
    for lane in range(LANES):
        outside |= spare[0, lane] > field.start**2
    if not outside:
        return attract(field.tail, x, i, n, gradient, spare)
    r = sqrt(load(spare, 0) + 1e-30)
    t = minimum(maximum((r - field.start) / (field.end - field.start), 0.0), 1.0)
    share = t * t * t * (10 + t * (6 * t - 15))
    rise = 30 * t * t * (1 - t) * (1 - t) / (r * (field.end - field.start))
    ga = load(gradient, i)
    gb = load(gradient, n + i)
    gc = load(gradient, 2 * n + i)
    for k in range(i, 3 * n, n):
        store(gradient, k, like(x, 0.0))
    outer = attract(field.network, x, i, n, gradient, spare)
    na = load(gradient, i)
    nb = load(gradient, n + i)
    nc = load(gradient, 2 * n + i)
    for k in range(i, 3 * n, n):
        store(gradient, k, like(x, 0.0))
    inner = attract(field.tail, x, i, n, gradient, spare)
    rise *= outer - inner
    store(gradient, i, ga + share * na + (1 - share) * load(gradient, i) - rise * a)
    store(gradient, n + i, gb + share * nb + (1 - share) * load(gradient, n + i) - rise * b)
    store(gradient, 2 * n + i, gc + share * nc + (1 - share) * load(gradient, 2 * n + i) - rise * c)
    return inner + share * (outer - inner)


@kernel
def locate(field: Spline, frame: int, a: Any, b: Any, c: Any) -> tuple[Any, Any, Any, Any]:
    """Put the spline's coordinates of 16 points in its scratch, for `cell_of`.

    Returns their derivatives by those of the frame: the first by two of them, then the others by one.
    """
    m = field.frames[frame]
    work = field.scratch
    limits = field.limits
    u = fma(a, m[0, 0], fma(b, m[0, 1], c * m[0, 2]))
    v = fma(a, m[1, 0], fma(b, m[1, 1], c * m[1, 2]))
    w = fma(a, m[2, 0], fma(b, m[2, 1], c * m[2, 2]))
    zero = like(m, 0.0)
    one = like(m, 1.0)
    uu = where(u, one, one * limits[0, 2])
    uv = zero
    vv = where(v, one, one * limits[1, 2])
    ww = where(w, one, one * limits[2, 2])
    if field.axial:
        inverse = rsqrt(u * u + v * v + 1e-20)
        uu = u * inverse
        uv = v * inverse
        vv = zero
    store(work, 0, u * uu + v * uv)
    store(work, 1, v * vv)
    store(work, 2, w * ww)
    steps = 0.5 * (field.finders.shape[1] - 1)
    for k in range(3):
        s = minimum(maximum(load(work, k), limits[k, 0]), limits[k, 1])  # a NaN becomes an end
        store(work, k, s)
        store(work, 3 + k, steps + steps * s / (1 + maximum(s, 0 - s)))
    # In a loop of their own, the lanes' chains of look-ups overlap.
    cells = field.cells
    knots = field.knots
    for axis in range(3):
        finder = field.finders[axis]
        for lane in range(LANES):
            place = work[axis, lane]
            cell = np.uint64(finder[np.uint32(work[3 + axis, lane])])
            while knots[cell + np.uint64(1)] <= place:
                cell += np.uint64(1)
            cells[axis, lane] = cell
            work[axis, lane] = place - knots[cell]
    _, rows, columns = field.coefficients.shape
    first = field.firsts[1] * columns + field.firsts[2]
    for lane in range(LANES):
        cells[3, lane] = (cells[0, lane] * rows + cells[1, lane]) * columns + cells[2, lane] - first
    return uu, uv, vv, ww


@kernel
def cell_of(field: Spline, lane: int) -> Any:
    """For a point that was located: its first coefficient, its three pieces, and its place in each."""
    cells = field.cells
    work = field.scratch
    pieces = cells[0, lane], cells[1, lane], cells[2, lane]
    return cells[3, lane], pieces, (work[0, lane], work[1, lane], work[2, lane])


def _spline(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    work = field.scratch
    a = like(work, load(x, i))
    b = like(work, load(x, n + i))
    c = like(work, load(x, 2 * n + i))
    value = like(work, 0.0)
    for frame in range(len(field.frames)):
        uu, uv, vv, ww = locate(field, frame, a, b, c)
        for lane in range(LANES):
            corner, cells, places = cell_of(field, lane)
            work[6, lane], work[7, lane], work[8, lane], work[9, lane] = tricubic(
                field.coefficients, corner, field.pieces, cells, places
            )
        value += load(work, 6)
        du = load(work, 7) * uu
        dv = load(work, 7) * uv + load(work, 8) * vv
        dw = load(work, 9) * ww
        m = field.frames[frame]
        for k in range(3):
            slope = fma(du, m[0, k], fma(dv, m[1, k], dw * m[2, k]))
            store(gradient, k * n + i, load(gradient, k * n + i) - slope)
    return like(x, value)


def _sum(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    return attract(field.inner, x, i, n, gradient, spare) + attract(field.spline, x, i, n, gradient, spare)


def _shaped(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    ga = load(gradient, i)
    gb = load(gradient, n + i)
    gc = load(gradient, 2 * n + i)
    for k in range(i, 3 * n, n):
        store(gradient, k, like(x, 0.0))
    value = attract(field.inner, x, i, n, gradient, spare)
    a = load(x, i)
    b = load(x, n + i)
    c = load(x, 2 * n + i)
    r = sqrt(a * a + b * b + c * c + 1e-30)
    store(spare, 0, r)
    for lane in range(LANES):
        spare[0, lane], spare[1, lane] = look_up(field.factor, spare[0, lane])
    factor = load(spare, 0)
    slope = value * load(spare, 1) / r
    store(gradient, i, ga + factor * load(gradient, i) - slope * a)
    store(gradient, n + i, gb + factor * load(gradient, n + i) - slope * b)
    store(gradient, 2 * n + i, gc + factor * load(gradient, 2 * n + i) - slope * c)
    return factor * value


def attract(field: Any, x: Any, i: int, n: int, gradient: Any, spare: Any) -> Any:
    """v at electron i of n, whose gradient is subtracted from `gradient`. For kernels only."""
    raise TypeError("attract is called from compiled code only")


@overload(attract, jit_options=OPTIONS, strict=False)
def _by_form(field: Any, x: Any, i: Any, n: Any, gradient: Any, spare: Any) -> Any:
    return {
        Table: _table,
        GaussianCharges: _gaussian_charges,
        Tail: _tail,
        Network: _network,
        Spline: _spline,
        Hollow: _hollow,
        Sum: _sum,
        Shaped: _shaped,
    }[field.instance_class]


def network_scratch(field: Network) -> Any:
    """Rows for the inputs, the first layer and its slope, the second's slope, and four more of any layer."""
    widest = max(*field.weight1.shape, len(field.head) + len(field.sites)) + BLOCK
    return rows(8, widest, dtype=field.head.dtype)


def with_scratch(field: Any) -> Any:
    """The form with working memory of its own, for one thread."""
    if isinstance(field, Shaped):
        return field._replace(inner=with_scratch(field.inner))
    if isinstance(field, Sum):
        return Sum(with_scratch(field.inner), with_scratch(field.spline))
    if isinstance(field, Hollow):
        return field._replace(network=with_scratch(field.network))
    if isinstance(field, Network):
        return field._replace(scratch=network_scratch(field))
    if isinstance(field, Spline):
        return field._replace(scratch=rows(10, dtype=np.float32), cells=rows(4, dtype=np.int64))
    return field
