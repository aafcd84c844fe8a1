"""One evaluation of a tricubic spline and its gradient, and its transpose, in registers of four floats.

Numba does not vectorise 4 x 4 x 4 loops, and each lane of a search needs other coefficients, so the
vectors here run along the last axis of the table.
"""

from typing import Any

from llvmlite import ir
from numba.core import types

from sce_torch.kernels.lanes import call, intrinsic, shuffle

_QUAD = ir.VectorType(ir.FloatType(), 4)
_INDEX = ir.IntType(64)
_TRIPLES = types.UniTuple(types.int64, 3), types.UniTuple(types.float32, 3)


class _Quads:
    """Arithmetic on vectors of four floats, written into `builder`."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def pointer(self, data: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [offset]), _QUAD.as_pointer())

    def load(self, data: Any, offset: Any) -> Any:
        return self.builder.load(self.pointer(data, offset), typ=_QUAD, align=4)

    def repeat(self, scalar: Any) -> Any:
        return self.spread(self.builder.insert_element(_QUAD(ir.Undefined), scalar, ir.IntType(32)(0)))[0]

    def lines(self, table: Any, corner: Any) -> list[list[Any]]:
        """The offsets of the sixteen lines of four coefficients at `corner`."""
        add = self.builder.add
        mul = self.builder.mul
        row = self.builder.extract_value(table.shape, 2)
        slab = mul(row, self.builder.extract_value(table.shape, 1))
        starts = [add(corner, mul(slab, _INDEX(i))) for i in range(4)]
        return [[add(start, mul(row, _INDEX(j))) for j in range(4)] for start in starts]

    def spread(self, quad: Any) -> list[Any]:
        return [shuffle(self.builder, quad, quad, [k] * 4) for k in range(4)]

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return call(self.builder, "llvm.fmuladd.v4f32", _QUAD, a, b, c)

    def dot(self, weights: list[Any], quads: list[Any]) -> Any:
        total = self.builder.fmul(weights[0], quads[0])
        for weight, quad in zip(weights[1:], quads[1:]):
            total = self.fma(weight, quad, total)
        return total

    def sums(self, quads: list[Any]) -> Any:
        """The sum of each of four vectors, as one vector."""

        def fold(a: Any, b: Any) -> Any:
            even, odd = (shuffle(self.builder, a, b, range(first, 8, 2)) for first in (0, 1))
            return self.builder.fadd(even, odd)

        return fold(fold(*quads[:2]), fold(*quads[2:]))

    def basis(self, pieces: Any, cell: Any, distance: Any) -> tuple[Any, Any]:
        """The four B-splines of a cell and their slopes, by Horner's rule."""
        start = self.builder.mul(cell, _INDEX(16))
        a, b, c, d = (self.load(pieces, self.builder.add(start, _INDEX(4 * k))) for k in range(4))
        t = self.repeat(distance)
        square = self.fma(d, t, c)
        linear = self.fma(square, t, b)
        return self.fma(linear, t, a), self.fma(self.fma(d, t, square), t, linear)


@intrinsic
def tricubic(_: Any, coefficients: Any, corner: Any, pieces: Any, cells: Any, distances: Any) -> Any:
    """(value, d/dx, d/dy, d/dz), from the 64 coefficients at the flat index `corner`.

    `cells` are three rows of `pieces` (C, 4, 4), and `distances` those from the cells' left knots.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, powers = (context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 2))
        quads = _Quads(builder)
        part = builder.extract_value
        (x, dx), (y, dy), (z, dz) = (
            quads.basis(powers.data, part(args[3], k), part(args[4], k)) for k in range(3)
        )
        y = quads.spread(y)
        dy = quads.spread(dy)
        plain = []
        sloped = []
        for offsets in quads.lines(table, args[1]):
            lines = [quads.load(table.data, offset) for offset in offsets]
            plain.append(quads.dot(y, lines))
            sloped.append(quads.dot(dy, lines))
        x = quads.spread(x)
        dx = quads.spread(dx)
        line = quads.dot(x, plain)
        terms = (line, z), (quads.dot(dx, plain), z), (quads.dot(x, sloped), z), (line, dz)
        sums = quads.sums([builder.fmul(*term) for term in terms])
        results = [builder.extract_element(sums, ir.IntType(32)(k)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.float32, 4)(coefficients, types.int64, pieces, *_TRIPLES), generate


@intrinsic
def add_moments(
    _: Any, moments: Any, corner: Any, pieces: Any, cells: Any, distances: Any, weight: Any
) -> Any:
    """Add `weight` times each of the 64 B-splines at a point. The arguments are those of `tricubic`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, powers = (context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 2))
        quads = _Quads(builder)
        part = builder.extract_value
        x, y, z = (quads.basis(powers.data, part(args[3], k), part(args[4], k))[0] for k in range(3))
        z = builder.fmul(z, quads.repeat(args[5]))
        plane = [builder.fmul(factor, z) for factor in quads.spread(y)]
        for factor, offsets in zip(quads.spread(x), quads.lines(table, args[1])):
            totals = [quads.fma(factor, line, quads.load(table.data, at)) for line, at in zip(plane, offsets)]
            for total, offset in zip(totals, offsets):
                builder.store(total, quads.pointer(table.data, offset), align=4)

    return types.void(moments, types.int64, pieces, *_TRIPLES, types.float32), generate
