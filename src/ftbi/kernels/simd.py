"""Sixteen floats that a kernel handles as one value, so that sixteen models cost as a few would.

numba leaves so short a loop scalar. LLVM splits these to fit any processor, and every operation is
plain IEEE arithmetic in a fixed order, so the width of the processor changes no result.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16

_DOUBLES, _LONGS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    """Only kernels hold one. It takes + - * and / with another, or with a number."""

    def __init__(self) -> None:
        super().__init__("Vector")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, of: types.Type) -> None:
        super().__init__(manager, of, _DOUBLES)


def _shuffle(builder: Any, vector: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, WIDTH)(lanes))


def _broadcast(context: Any, builder: Any, value: ir.Value, of: types.Type) -> ir.Value:
    if of == _VECTOR:
        return value
    number = context.cast(builder, value, of, types.float64)
    return _shuffle(builder, builder.insert_element(_DOUBLES(None), number, _INDEX(0)), [0] * WIDTH)


def _typed(build: Callable[..., ir.Value], returns: types.Type, *takes: types.Type) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_broadcast(context, builder, *pair) for pair in pairs))

    return returns(*takes), generate


def _arithmetic(operation: Callable, instruction: str) -> None:
    @intrinsic
    def apply(_context: object, a: types.Type, b: types.Type) -> tuple:
        return _typed(lambda builder, x, y: getattr(builder, instruction)(x, y), _VECTOR, a, b)

    compiled: Any = apply
    overload(operation)(lambda a, b: (lambda a, b: compiled(a, b)) if _VECTOR in (a, b) else None)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    table = context.make_array(signature.args[0])(context, builder, values[0])
    row = context.cast(builder, values[1], signature.args[1], types.int64)
    return builder.gep(builder.bitcast(table.data, _DOUBLES.as_pointer()), [row])


def _get(_context: object, table: types.Type, row: types.Type) -> tuple:
    """A row of a C-ordered table that has WIDTH columns."""
    return _VECTOR(table, row), lambda *of: of[1].load(_row(*of), align=8, typ=_DOUBLES)


def _put(_context: object, table: types.Type, row: types.Type, vector: types.Type) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _broadcast(context, builder, values[2], signature.args[2])
        builder.store(value, _row(context, builder, signature, values), align=8)

    return types.void(table, row, vector), generate


def _larger(builder: Any, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduce(builder: Any, vector: ir.Value, join: Callable[..., ir.Value]) -> ir.Value:
    for half in (WIDTH >> n for n in range(1, WIDTH.bit_length())):
        vector = join(vector, _shuffle(builder, vector, [i ^ half for i in range(WIDTH)]))
    return builder.extract_element(vector, _INDEX(0))


def _broadcast_number(_context: object, number: types.Type) -> tuple:
    return _typed(lambda _, vector: vector, _VECTOR, number)


def _total(_context: object, vector: types.Type) -> tuple:
    return _typed(lambda b, v: _reduce(b, v, b.fadd), types.float64, vector)


def _largest(_context: object, vector: types.Type) -> tuple:
    return _typed(lambda b, v: _reduce(b, v, lambda x, y: _larger(b, x, y)), types.float64, vector)


def _if_above(
    _context: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type
) -> tuple:
    """For each lane: `then` if a > b, else `otherwise`."""

    def build(builder: Any, a: ir.Value, b: ir.Value, *either: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", a, b), *either)

    return _typed(build, _VECTOR, a, b, then, otherwise)


def _sqrt(_context: object, vector: types.Type) -> tuple:
    def build(builder: Any, value: ir.Value) -> ir.Value:
        kind, name = ir.FunctionType(_DOUBLES, [_DOUBLES]), f"llvm.sqrt.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])

    return _typed(build, _VECTOR, vector)


def _doubles(number: float) -> ir.Value:
    return _DOUBLES([number] * WIDTH)


def _longs(number: int) -> ir.Value:
    return _LONGS([number] * WIDTH)


def _polynomial(builder: Any, x: ir.Value, coefficients: list[float]) -> ir.Value:
    value = _doubles(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = builder.fadd(builder.fmul(value, x), _doubles(coefficient))
    return value


_ROUNDER = 1.5 * 2**52  # Added to a small number, it leaves the nearest integer in the low bits.
_ROUNDER_BITS, _ROOT_HALF_BITS = 0x4338000000000000, 0x3FE6A09E667F3BCD


def _exp(_context: object, vector: types.Type) -> tuple:
    """To 9 digits, for powers up to 700. Those below -700 count as -700."""

    def build(b: Any, x: ir.Value) -> ir.Value:
        x = _larger(b, x, _doubles(-700.0))
        rounded = b.fadd(b.fmul(x, _doubles(1 / math.log(2))), _doubles(_ROUNDER))
        rest = b.fsub(x, b.fmul(b.fsub(rounded, _doubles(_ROUNDER)), _doubles(math.log(2))))
        twos = b.shl(b.add(b.bitcast(rounded, _LONGS), _longs(1023)), _longs(52))
        series = _polynomial(b, rest, [1 / math.factorial(n) for n in range(9)])
        return b.fmul(series, b.bitcast(twos, _DOUBLES))

    return _typed(build, _VECTOR, vector)


def _log(_context: object, vector: types.Type) -> tuple:
    """To 9 places, for positive numbers."""

    def build(b: Any, x: ir.Value) -> ir.Value:
        bits = b.bitcast(x, _LONGS)
        twos = b.ashr(b.sub(bits, _longs(_ROOT_HALF_BITS)), _longs(52))
        rest = b.bitcast(b.sub(bits, b.shl(twos, _longs(52))), _DOUBLES)
        z = b.fdiv(b.fsub(rest, _doubles(1.0)), b.fadd(rest, _doubles(1.0)))
        series = b.fmul(z, _polynomial(b, b.fmul(z, z), [2 / n for n in range(1, 13, 2)]))
        whole = b.fsub(b.bitcast(b.add(twos, _longs(_ROUNDER_BITS)), _DOUBLES), _doubles(_ROUNDER))
        return b.fadd(series, b.fmul(whole, _doubles(math.log(2))))

    return _typed(build, _VECTOR, vector)


get: Any = intrinsic(_get)
put: Any = intrinsic(_put)
broadcast: Any = intrinsic(_broadcast_number)
total: Any = intrinsic(_total)
largest: Any = intrinsic(_largest)
if_above: Any = intrinsic(_if_above)
sqrt: Any = intrinsic(_sqrt)
exp: Any = intrinsic(_exp)
log: Any = intrinsic(_log)
