"""AdaNormalHedge's weight function, eight copies at a time.

LLVM will not vectorise a call to exp, and leaves short loops scalar. This spells out the vector
form; LLVM splits it to fit narrower processors.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

LANES = 8
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
# Adding this rounds to a whole number and leaves it, with the exponent's bias, in the low bits.
_ROUNDER = 1.5 * 2**52 + 1023
# 2^f for |f| <= 1/2 by Taylor's series: the first term left out is under 2e-16.
_SERIES = [math.log(2) ** power / math.factorial(power) for power in range(13)]


def _broadcast(value: float) -> ir.Constant:
    return ir.Constant(_FLOATS, [float(value)] * LANES)


def _multiply_add(builder: Any, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.fmuladd.v8f64")
    return builder.call(function, [a, b, c])


def _clamp(builder: Any, value: ir.Value, comparison: str, limit: float) -> ir.Value:
    return builder.select(
        builder.fcmp_ordered(comparison, value, _broadcast(limit)), value, _broadcast(limit)
    )


def _any(builder: Any, mask: ir.Value) -> ir.Value:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def _polynomial(builder: Any, terms: list, x: ir.Value) -> ir.Value:
    """Estrin's scheme: each round waits for the last, so a short chain beats few operations."""
    if len(terms) == 1:
        return terms[0]
    pairs = zip(terms[::2], terms[1::2], strict=False)
    halved = [_multiply_add(builder, odd, x, even) for even, odd in pairs]
    return _polynomial(builder, halved + terms[2 * len(halved) :], builder.fmul(x, x))


def _potential(builder: Any, regret: ir.Value, scale: ir.Value) -> ir.Value:
    """2 ** (max(regret, 0)² * scale)."""
    positive = _clamp(builder, regret, ">", 0)
    power = _clamp(builder, builder.fmul(builder.fmul(positive, positive), scale), "<", 1000)
    rounded = builder.fadd(power, _broadcast(_ROUNDER))
    fraction = builder.fsub(power, builder.fsub(rounded, _broadcast(_ROUNDER)))
    series = _polynomial(builder, [_broadcast(coefficient) for coefficient in _SERIES], fraction)
    whole = builder.shl(builder.bitcast(rounded, _INTEGERS), ir.Constant(_INTEGERS, [52] * LANES))
    return builder.fmul(series, builder.bitcast(whole, _FLOATS))


def _lanes(
    context: BaseContext, builder: Any, kind: types.Type, array: ir.Value, index: ir.Value
) -> ir.Value:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _FLOATS.as_pointer())


def _weighted_sum(
    _context: object,
    regret: types.Type,
    abs_regret: types.Type,
    prior: types.Type,
    first: types.Type,
    count: types.Type,
) -> tuple:
    """The sum over j < count of prior[j] * 2w(regret[first + j], abs_regret[first + j])."""

    def generate(
        context: BaseContext, builder: Any, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        def load(argument: int, index: ir.Value) -> ir.Value:
            at = _lanes(context, builder, signature.args[argument], args[argument], index)
            return builder.load(at, align=8, typ=_FLOATS)

        sums = cgutils.alloca_once_value(builder, _broadcast(0))
        zero, stride = (ir.Constant(ir.IntType(64), value) for value in (0, LANES))
        with cgutils.for_range_slice(builder, zero, args[4], stride) as (j, _):
            r, c = load(0, builder.add(args[3], j)), load(1, builder.add(args[3], j))
            scale = builder.fdiv(_broadcast(1 / (3 * math.log(2))), builder.fadd(c, _broadcast(1)))
            above = _potential(builder, builder.fadd(r, _broadcast(1)), scale)
            below = cgutils.alloca_once(builder, _FLOATS)
            builder.store(_broadcast(1), below)
            # Few copies have a regret above 1, and for the others this potential is 1.
            with builder.if_then(_any(builder, builder.fcmp_ordered(">", r, _broadcast(1)))):
                builder.store(_potential(builder, builder.fsub(r, _broadcast(1)), scale), below)
            weight = builder.fsub(above, builder.load(below))
            builder.store(_multiply_add(builder, weight, load(2, j), builder.load(sums)), sums)
        vector = builder.load(sums)
        terms = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(LANES)]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(regret, abs_regret, prior, types.int64, types.int64), generate


def _add_regret(
    _context: object,
    regret: types.Type,
    abs_regret: types.Type,
    gain: types.Type,
    first: types.Type,
    count: types.Type,
) -> tuple:
    """For j < count: regret[first + j] += gain, and abs_regret[first + j] += |gain|."""

    def generate(
        context: BaseContext, builder: Any, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        gains = _broadcast(0)
        for lane in range(LANES):
            gains = builder.insert_element(gains, args[2], ir.IntType(32)(lane))
        sizes = builder.select(
            builder.fcmp_ordered("<", gains, _broadcast(0)), builder.fneg(gains), gains
        )
        zero, stride = (ir.Constant(ir.IntType(64), value) for value in (0, LANES))
        with cgutils.for_range_slice(builder, zero, args[4], stride) as (j, _):
            index = builder.add(args[3], j)
            for argument, amount in enumerate((gains, sizes)):
                at = _lanes(context, builder, signature.args[argument], args[argument], index)
                current = builder.load(at, align=8, typ=_FLOATS)
                builder.store(builder.fadd(current, amount), at, align=8)
        return context.get_dummy_value()

    return types.void(regret, abs_regret, types.float64, types.int64, types.int64), generate


weighted_sum: Any = intrinsic(_weighted_sum)
add_regret: Any = intrinsic(_add_regret)
