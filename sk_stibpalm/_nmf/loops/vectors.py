"""Arithmetic on the vectors of `simd`, lane by lane.

A number stands for that number in every lane. The four operators work on vectors too.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, type_callable

from .simd import Typed, Vector, fused, lanes_of, spread


def _lanewise(operation: Callable[..., Value], *kinds: Type, result: Type | None = None) -> Typed:
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def build(context: BaseContext, to: IRBuilder, sig: Signature, args: Sequence[Value]) -> Value:
        pairs = zip(args, sig.args, strict=True)
        return operation(to, *(spread(context, to, *pair, vector) for pair in pairs))

    return (result or vector)(*kinds), build


def _define(symbol: Callable, instruction: str) -> None:
    def typer(a: Type, b: Type) -> Type | None:
        return next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def build(context: BaseContext, to: IRBuilder, sig: Signature, args: Sequence[Value]) -> Value:
        x, y = (
            spread(context, to, *pair, sig.return_type) for pair in zip(args, sig.args, strict=True)
        )
        return getattr(to, instruction)(x, y)

    type_callable(symbol)(lambda context: typer)
    for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(symbol, *kinds)(build)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _constant(kind: ir.VectorType, number: float) -> Value:
    return ir.Constant(kind, [number] * kind.count)


def _maximum(to: IRBuilder, x: Value, y: Value) -> Value:
    return to.select(to.fcmp_ordered(">", y, x), y, x)


def _minimum(to: IRBuilder, x: Value, y: Value) -> Value:
    return to.select(to.fcmp_ordered("<", y, x), y, x)


@intrinsic
def fma(_: Context, a: Type, b: Type, c: Type) -> Typed:
    """``a * b + c``."""
    return _lanewise(fused, a, b, c)


@intrinsic
def zero_like(_: Context, a: Type) -> Typed:
    return _lanewise(lambda to, x: ir.Constant(x.type, None), a)


@intrinsic
def maximum(_: Context, a: Type, bar: Type) -> Typed:
    """NaN in `a` stays, here and in `minimum` and `keep_above`."""
    return _lanewise(_maximum, a, bar)


@intrinsic
def minimum(_: Context, a: Type, bar: Type) -> Typed:
    return _lanewise(_minimum, a, bar)


@intrinsic
def keep_above(_: Context, a: Type, bar: Type) -> Typed:
    """`a`, with 0 wherever it is at most `bar`."""

    def operation(to: IRBuilder, x: Value, y: Value) -> Value:
        return to.select(to.fcmp_ordered("<=", x, y), ir.Constant(x.type, None), x)

    return _lanewise(operation, a, bar)


@intrinsic
def where_above(_: Context, a: Type, bar: Type, then: Type, otherwise: Type) -> Typed:
    def operation(to: IRBuilder, x: Value, y: Value, first: Value, second: Value) -> Value:
        return to.select(to.fcmp_ordered(">", x, y), first, second)

    return _lanewise(operation, a, bar, then, otherwise)


@intrinsic
def count_above(_: Context, a: Type, bar: Type) -> Typed:
    def operation(to: IRBuilder, x: Value, y: Value) -> Value:
        bits = to.bitcast(to.fcmp_ordered(">", x, y), ir.IntType(x.type.count))
        return to.ctpop(to.zext(bits, ir.IntType(64)))

    return _lanewise(operation, a, bar, result=types.int64)


def _fold(to: IRBuilder, vector: Value) -> Value:
    while (half := vector.type.count // 2) > 0:
        low, high = (lanes_of(to, vector, vector, range(at, at + half)) for at in (0, half))
        vector = to.fadd(low, high)
    return to.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def sum_lanes(_: Context, a: Vector) -> Typed:
    """The sum of the lanes."""
    return _lanewise(_fold, a, result=a.dtype)


@intrinsic
def sum_lanes64(_: Context, a: Vector) -> Typed:
    """The sum of the lanes, added in float64."""
    wide = ir.VectorType(ir.DoubleType(), a.lanes)
    return _lanewise(lambda to, x: _fold(to, to.fpext(x, wide)), a, result=types.float64)


@intrinsic
def sqrt(_: Context, a: Vector) -> Typed:
    def operation(to: IRBuilder, x: Value) -> Value:
        name = f"llvm.sqrt.v{a.lanes}{x.type.element.intrinsic_name}"
        kind = ir.FunctionType(x.type, [x.type])
        return to.call(to.module.globals.get(name) or ir.Function(to.module, kind, name), [x])

    return _lanewise(operation, a)


def _polynomial(to: IRBuilder, x: Value, coefficients: Sequence[float]) -> Value:
    value = _constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = fused(to, value, x, _constant(x.type, coefficient))
    return value


def _format(x: Value) -> tuple[np.finfo, ir.VectorType]:
    """The format of the lanes, and the vector of integers of the same size."""
    info = np.finfo(np.float32 if x.type.element == ir.FloatType() else np.float64)
    return info, ir.VectorType(ir.IntType(info.bits), x.type.count)


def _log(to: IRBuilder, x: Value) -> Value:
    """With x = 2^e (1 + f) and 1 + f within a factor √2 of 1, a polynomial in f."""
    info, whole = _format(x)
    bits, shift = to.bitcast(x, whole), _constant(whole, info.nmant)
    lowest = np.array(0.5**0.5, info.dtype).view(f"i{info.bits // 8}").item()
    e = to.ashr(to.sub(bits, _constant(whole, lowest)), shift)
    f = to.fsub(to.bitcast(to.sub(bits, to.shl(e, shift)), x.type), _constant(x.type, 1.0))
    if info.bits == 32:
        span = 0.5**0.5 - 1, 2**0.5 - 1
        fit = np.polynomial.Chebyshev.interpolate(lambda t: np.log1p(t) / t, 7, span)
        series = _polynomial(to, f, fit.convert(kind=np.polynomial.Polynomial).coef.real.tolist())
    else:  # The series of 2 artanh.
        f = to.fdiv(f, to.fadd(f, _constant(x.type, 2.0)))
        series = _polynomial(to, to.fmul(f, f), [2 / n for n in range(1, 21, 2)])
    e = to.sitofp(to.trunc(e, ir.VectorType(ir.IntType(32), whole.count)), x.type)
    return fused(to, e, _constant(x.type, math.log(2)), to.fmul(f, series))


def _exp(to: IRBuilder, x: Value) -> Value:
    """With x = e log 2 + f, Taylor's series in f. It saturates, and never overflows."""
    info, whole = _format(x)
    most = (info.maxexp - 3) * math.log(2)
    x = _minimum(to, _maximum(to, x, _constant(x.type, -most)), _constant(x.type, most))
    shifted = fused(to, x, _constant(x.type, 1 / math.log(2)), _constant(x.type, info.maxexp + 0.5))
    small = ir.VectorType(ir.IntType(32), whole.count)
    e = to.sub(to.fptosi(shifted, small), _constant(small, info.maxexp))
    f = fused(to, to.sitofp(e, x.type), _constant(x.type, -math.log(2)), x)
    series = _polynomial(
        to, f, [1 / math.factorial(n) for n in range(7 if info.bits == 32 else 13)]
    )
    power = to.shl(to.sext(e, whole), _constant(whole, info.nmant))
    return to.bitcast(to.add(to.bitcast(series, whole), power), x.type)


@intrinsic
def log(_: Context, a: Vector) -> Typed:
    """Finite for any argument, so overflow must be kept visible by other means."""
    return _lanewise(_log, a)


@intrinsic
def exp(_: Context, a: Vector) -> Typed:
    return _lanewise(_exp, a)
