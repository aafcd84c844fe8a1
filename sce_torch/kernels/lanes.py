"""A Numba type for 16 numbers in vector registers, one from each of 16 independent minimisations.

Numba's own vectoriser leaves the short loops of a few electrons scalar. With `Lanes` the kernels
read as scalar code, and LLVM maps them to whatever vector instructions the processor has.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

LANES = 16

# Kernels allocate nothing, so they do without reference counts. There is no fastmath: it rounds
# differently in a freshly compiled kernel and in its cached copy, and a run would not repeat.
OPTIONS: Any = {"nogil": True, "error_model": "numpy", "_nrt": False}
kernel: Any = numba.njit(**OPTIONS)
intrinsic: Any = numba.extending.intrinsic  # an intrinsic is called without its first parameter


def rows(*shape: int, dtype: Any = np.float64) -> Any:
    """Zeros of shape (*shape, LANES), aligned to the cache lines."""
    size = int(np.prod(shape)) * LANES
    memory = np.zeros(size + LANES, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(*shape, LANES)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), LANES)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _vector(kind.dtype))


def _convert(context: Any, builder: Any, value: Any, source: Any, dtype: Any) -> Any:
    """Lanes of any precision, or a scalar, as lanes of `dtype`."""
    vector = _vector(dtype)
    if not isinstance(source, Lanes):
        scalar = context.cast(builder, value, source, dtype)
        first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
    if source.dtype == dtype:
        return value
    return (builder.fptrunc if dtype.bitwidth == 32 else builder.fpext)(value, vector)


def _row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, kind = signature.args[:2]
    index = builder.mul(
        context.cast(builder, args[1], kind, types.intp), context.get_constant(types.intp, LANES)
    )
    pointer = builder.gep(context.make_array(array)(context, builder, args[0]).data, [index])
    return builder.bitcast(pointer, _vector(array.dtype).as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Row `row` of a contiguous array (rows, LANES)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row(context, builder, signature, args), typ=_vector(array.dtype), align=4)

    return Lanes(array.dtype)(array, row), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        converted = _convert(context, builder, args[2], value, array.dtype)
        builder.store(converted, _row(context, builder, signature, args), align=4)

    return types.void(array, row, value), generate


@intrinsic
def like(_: Any, array: Any, value: Any) -> Any:
    """A scalar or lanes, as lanes of the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _convert(context, builder, args[1], value, array.dtype)

    return Lanes(array.dtype)(array, value), generate


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _vector(value.dtype)
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name)
        return builder.call(function, args)

    return value(value), generate


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def shuffle(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    mask = list(places)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(mask))(mask))


def _estimate(context: Any, builder: Any, x: Any, dtype: Any) -> tuple[Any, bool]:
    """1 / sqrt(x), and whether it is only the processor's estimate, which is good to 4e-4."""
    vector = _vector(dtype)
    bits = dtype.bitwidth
    if bits == 64 or "+avx" not in context.codegen().magic_tuple()[2].split(","):
        return builder.fdiv(
            vector([1.0] * LANES), call(builder, f"llvm.sqrt.v{LANES}f{bits}", vector, x)
        ), False
    halves = [shuffle(builder, x, x, range(start, start + 8)) for start in (0, 8)]
    low, high = (call(builder, "llvm.x86.avx.rsqrt.ps.256", half.type, half) for half in halves)
    return shuffle(builder, low, high, range(LANES)), True


@intrinsic
def rough_rsqrt(_: Any, value: Any) -> Any:
    """1 / sqrt(value) to 4e-4 or better, for a caller that folds Newton's step into its own sums."""
    return value(value), lambda context, builder, _, args: _estimate(context, builder, args[0], value.dtype)[
        0
    ]


@intrinsic
def rsqrt(_: Any, value: Any) -> Any:
    """1 / sqrt(value); in float32 to 2e-7."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = args[0]
        vector = _vector(value.dtype)
        y, rough = _estimate(context, builder, x, value.dtype)
        if not rough:
            return y
        terms = builder.fmul(builder.fmul(x, y), y), vector([-0.5] * LANES), vector([1.5] * LANES)
        return builder.fmul(y, call(builder, f"llvm.fmuladd.v{LANES}f32", vector, *terms))

    return value(value), generate


@intrinsic
def where(_: Any, flag: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes whose flag is positive, else `other`. A NaN in the one not taken is lost."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[0].type([0.0] * LANES)), *args[1:])

    return chosen(flag, chosen, other), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of a contiguous array's flat element."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        place = builder.gep(data, [context.cast(builder, args[1], index, types.intp)])
        pointer = builder.bitcast(place, ir.IntType(8).as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *map(ir.IntType(32), (0, 3, 1)))

    return types.void(array, index), generate


@intrinsic
def fma(_: Any, lanes: Any, scalar: Any, total: Any) -> Any:
    """lanes * scalar + total, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _vector(lanes.dtype)
        name = f"llvm.fmuladd.v{LANES}f{lanes.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
        values = [_convert(context, builder, v, t, lanes.dtype) for v, t in zip(args, signature.args)]
        return builder.call(function, values)

    return lanes(lanes, scalar, total), generate


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on lanes; a scalar on either side takes their precision."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Lanes) else right

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = (_convert(context, builder, v, t, result.dtype) for v, t in zip(args, signature.args))
            return build(builder, a, b)

        return result(left, right), generate

    return operation


def _arithmetic(instruction: str, *operators: Any) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def select(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: operation(left, right)
        return None

    for python_operator in operators:
        overload(python_operator, jit_options=OPTIONS, strict=False)(select)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
