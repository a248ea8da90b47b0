"""Fixed-width vectors for numba kernels.

A vector is an LLVM vector of any number of lanes, which LLVM splits into the registers that the
processor has. Every operation means the same on every processor: integers wrap, and each float operation
rounds by itself. Operators work lane by lane, and take a scalar on the right. These names exist inside
kernels only.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, cast

import numba
import numpy as np
from llvmlite import ir

Vec: TypeAlias = Any
wide = cast(Callable[[Any], int], np.int64)
"""Any integer as a signed one of 64 bits."""

# numba's extension interface has no usable annotations.
_types: Any = numba.core.types
_cgutils: Any = numba.core.cgutils
_extending: Any = numba.extending
_I32 = ir.IntType(32)


class Vector(_types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int, fused: bool = False) -> None:
        self.dtype, self.lanes, self.real = dtype, lanes, isinstance(dtype, _types.Float)
        self.fused = fused and self.real
        super().__init__(f"{'Fused' * self.fused}Vector({dtype}, {lanes})")


_extending.register_model(Vector)(
    lambda models, kind: _extending.models.PrimitiveModel(
        models, kind, ir.VectorType(models.lookup(kind.dtype).get_value_type(), kind.lanes)
    )
)


def _operation(define: Callable[..., Any]) -> Callable[..., Any]:
    """Make an intrinsic of `define`, which maps argument types to a signature and a code generator."""
    return _extending.intrinsic(prefer_literal=True)(define)  # type: ignore[no-any-return]


def _call(builder: Any, name: str, result: Any, args: list[Any]) -> Any:
    shape = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(_cgutils.get_or_insert_function(builder.module, shape, name), args)


def _pick(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    lanes = [int(lane) for lane in lanes]
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: Vector) -> Any:
    """`value` as a vector: itself if it is one, else the scalar in every lane."""
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(kind), None)
    first = builder.insert_element(blank, context.cast(builder, value, given, kind.dtype), _I32(0))
    return _pick(builder, first, blank, [0] * kind.lanes)


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Vector) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    start = context.cast(builder, args[1], signature.args[1], _types.intp)
    if context.enable_boundscheck:
        for index in (start, builder.add(start, start.type(kind.lanes - 1))):
            _cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [start]), context.get_value_type(kind).as_pointer())


def vector_makers(fused: bool) -> tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any]]:
    """`load`, `splat` and `convert`. With `fused`, a processor may round a product and a sum as one."""

    @_operation
    def load(_: Any, array: Any, start: Any, lanes: Any) -> Any:
        """`lanes` entries of a C-contiguous array, from the flat index `start`."""
        kind = Vector(array.dtype, lanes.literal_value, fused)
        return kind(array, start, lanes), lambda c, b, s, args: b.load(
            _address(c, b, s, args, kind), align=1, typ=c.get_value_type(kind)
        )

    @_operation
    def splat(_: Any, value: Any, lanes: Any) -> Any:
        kind = Vector(_types.unliteral(value), lanes.literal_value, fused)
        return kind(value, lanes), lambda c, b, s, args: _spread(c, b, args[0], value, kind)

    @_operation
    def convert(_: Any, vector: Any, dtype: Any) -> Any:
        """Change the type of the lanes. Floats are cut toward zero, and must fit."""
        kind = Vector(dtype.instance_type, vector.lanes, fused)
        if vector.real or kind.real:
            name = "fptosi" if vector.real else "sitofp"
        elif kind.dtype.bitwidth < vector.dtype.bitwidth:
            name = "trunc"
        else:
            name = "sext" if vector.dtype.signed else "zext"
        return kind(vector, dtype), lambda c, b, s, args: getattr(b, name)(args[0], c.get_value_type(kind))

    return load, splat, convert


load, splat, convert = vector_makers(fused=False)


@_operation
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=1)

    return (_types.void(array, start, vector), emit) if array.dtype == vector.dtype else None


@_operation
def lane(_: Any, vector: Any, index: Any) -> Any:
    return vector.dtype(vector, index), lambda c, b, s, args: b.extract_element(*args)


@_operation
def with_lane(_: Any, vector: Any, index: Any, value: Any) -> Any:
    return vector(vector, index, value), lambda c, b, s, args: b.insert_element(
        args[0], c.cast(b, args[2], value, vector.dtype), args[1]
    )


@_operation
def square_root(_: Any, vector: Any) -> Any:
    name = f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
    return vector(vector), lambda c, b, s, args: _call(b, name, args[0].type, [args[0]])


@_operation
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    return yes(mask, yes, no), lambda c, b, s, args: b.select(
        args[0], args[1], _spread(c, b, args[2], no, yes)
    )


@_operation
def bits(_: Any, mask: Any) -> Any:
    """A comparison's result as an integer, with lane 0 in the lowest bit."""
    return _types.int64(mask), lambda c, b, s, args: b.zext(
        b.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64)
    )


@_operation
def word(_: Any, vector: Any) -> Any:
    """Eight bytes as one little-endian integer."""
    return _types.int64(vector), lambda c, b, s, args: b.bitcast(args[0], ir.IntType(64))


@_operation
def bytes_of(_: Any, value: Any) -> Any:
    """The inverse of `word`."""
    kind = Vector(_types.uint8, 8)
    return kind(_types.int64), lambda c, b, s, args: b.bitcast(args[0], c.get_value_type(kind))


@_operation
def bit_length(_: Any, value: Any) -> Any:
    return _types.int64(_types.int64), lambda c, b, s, args: b.sub(
        args[0].type(64), b.ctlz(args[0], ir.IntType(1)(0))
    )


@_operation
def bit_count(_: Any, value: Any) -> Any:
    return _types.int64(_types.int64), lambda c, b, s, args: b.ctpop(args[0])


@_operation
def lowest_bit(_: Any, value: Any) -> Any:
    """The place of the lowest bit that is set."""
    return _types.int64(_types.int64), lambda c, b, s, args: b.cttz(args[0], ir.IntType(1)(0))


@_operation
def rough_log2(_: Any, value: Any) -> Any:
    """The logarithm of a positive float, within 0.09, read from its bits: the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = builder.sitofp(builder.bitcast(args[0], ir.IntType(64)), ir.DoubleType())
        return builder.fsub(builder.fmul(places, places.type(2.0**-52)), places.type(1023))

    return _types.float64(_types.float64), emit


@_operation
def rarely(_: Any, condition: Any) -> Any:
    """The condition itself, with a hint that keeps its branch out of the way."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flag = args[0].type
        return _call(builder, "llvm.expect.i1", flag, [args[0], flag(0)])

    return _types.boolean(_types.boolean), emit


def shuffle(lanes: Iterable[int]) -> Callable[..., Any]:
    """An operation that picks these lanes of a vector."""
    order = list(lanes)

    def define(_: Any, a: Any) -> Any:
        return Vector(a.dtype, len(order), a.fused)(a), lambda c, b, s, args: _pick(
            b, args[0], args[0], order
        )

    return _operation(define)


def merge(lanes: Iterable[int]) -> Callable[..., Any]:
    """An operation that picks these lanes of two vectors laid end to end."""
    order = list(lanes)

    def define(_: Any, a: Any, b: Any) -> Any:
        return Vector(a.dtype, len(order), a.fused)(a, b), lambda c, b, s, args: _pick(
            b, args[0], args[1], order
        )

    return _operation(define)


def _lanewise(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    def result(a: Any, b: Any) -> Any:
        if isinstance(a, Vector) and (a == b or isinstance(b, _types.Number)):
            return Vector(_types.boolean, a.lanes) if compares else a
        return None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, other = signature.args
        return emit(context, builder, kind, args[0], _spread(context, builder, args[1], other, kind))

    _extending.type_callable(function)(lambda _: result)
    for second in (Vector, _types.Number):
        _extending.lower_builtin(function, Vector, second)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda _, builder, kind, a, b: (
        getattr(builder, "f" + name)(a, b, flags=["contract"] * kind.fused)
        if kind.real
        else getattr(builder, name)(a, b)
    )


def _less(_: Any, builder: Any, kind: Vector, a: Any, b: Any) -> Any:
    return (builder.fcmp_ordered if kind.real else builder.icmp_signed)("<", a, b)


def _scale(context: Any, builder: Any, kind: Vector, a: Any, b: Any) -> Any:
    features = context.codegen().magic_tuple()[2].split(",")
    for feature, width, name in (
        ("+avx512bw", 32, "avx512.pmul.hr.sw.512"),
        ("+avx2", 16, "avx2.pmul.hr.sw"),
    ):
        if feature in features and kind.lanes % width == 0:  # LLVM does not find the instruction itself
            part = ir.VectorType(a.type.element, width)
            parts = [
                _call(
                    builder,
                    f"llvm.x86.{name}",
                    part,
                    [_pick(builder, v, v, range(at, at + width)) for v in (a, b)],
                )
                for at in range(0, kind.lanes, width)
            ]
            while len(parts) > 1:
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [_pick(builder, x, y, range(2 * x.type.count)) for x, y in pairs]
            return parts[0]
    double = ir.VectorType(_I32, kind.lanes)
    product = builder.mul(builder.sext(a, double), builder.sext(b, double))
    half, shift = (ir.Constant(double, [n] * kind.lanes) for n in (1 << 14, 15))
    return builder.trunc(builder.ashr(builder.add(product, half), shift), a.type)


def scale(a: Vec, b: Vec) -> Vec:
    """(a·b + 2¹⁴) >> 15 on 16-bit lanes: a times the fraction b / 2¹⁵, rounded."""
    raise TypeError("for kernels only")


def minimum(a: Vec, b: Vec) -> Vec:
    raise TypeError("for kernels only")


def maximum(a: Vec, b: Vec) -> Vec:
    raise TypeError("for kernels only")


for _name in ("add", "sub", "mul"):
    _lanewise(getattr(operator, _name), _arithmetic(_name))
    _lanewise(getattr(operator, "i" + _name), _arithmetic(_name))
_lanewise(operator.truediv, _arithmetic("div"))
_lanewise(operator.rshift, _arithmetic("ashr"))
_lanewise(operator.and_, _arithmetic("and_"))
_lanewise(operator.xor, _arithmetic("xor"))
_lanewise(operator.lt, _less, compares=True)
_lanewise(operator.gt, lambda c, builder, kind, a, b: _less(c, builder, kind, b, a), compares=True)
_lanewise(minimum, lambda c, builder, kind, a, b: builder.select(_less(c, builder, kind, a, b), a, b))
_lanewise(maximum, lambda c, builder, kind, a, b: builder.select(_less(c, builder, kind, b, a), a, b))
_lanewise(scale, _scale)
