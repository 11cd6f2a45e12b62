"""Single machine instructions that numba does not expose."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

_WORD = ir.IntType(64)


def _count_ones(_context: object, value: types.Type) -> tuple:
    return types.int64(types.int64), lambda _c, builder, _s, args: builder.ctpop(args[0])


def _trailing_zeros(_context: object, value: types.Type) -> tuple:
    def generate(
        _c: BaseContext, builder: Any, _s: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.cttz(args[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.int64), generate


def _leading_zeros(_context: object, value: types.Type) -> tuple:
    def generate(
        _c: BaseContext, builder: Any, _s: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.ctlz(args[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.int64), generate


def _address(context: BaseContext, builder: Any, kind: types.Type, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _load_word(_context: object, data: types.Type, at: types.Type) -> tuple:
    """Eight bytes, little-endian. There is no bounds check."""

    def generate(c: BaseContext, builder: Any, s: Signature, args: Sequence[ir.Value]) -> ir.Value:
        address = builder.bitcast(_address(c, builder, s.args[0], *args), _WORD.as_pointer())
        return builder.load(address, align=1, typ=_WORD)

    return types.uint64(data, types.int64), generate


def _top_bits(_context: object, data: types.Type, at: types.Type) -> tuple:
    """The top bits of 32 bytes, the first byte's lowest. There is no bounds check."""

    def generate(c: BaseContext, builder: Any, s: Signature, args: Sequence[ir.Value]) -> ir.Value:
        kind = ir.VectorType(ir.IntType(8), 32)
        address = builder.bitcast(_address(c, builder, s.args[0], *args), kind.as_pointer())
        negative = builder.icmp_signed("<", builder.load(address, align=1, typ=kind), kind(None))
        return builder.zext(builder.bitcast(negative, ir.IntType(32)), _WORD)

    return types.int64(data, types.int64), generate


def _store_word(_context: object, out: types.Type, at: types.Type, word: types.Type) -> tuple:
    def generate(c: BaseContext, builder: Any, s: Signature, args: Sequence[ir.Value]) -> ir.Value:
        address = _address(c, builder, s.args[0], args[0], args[1])
        builder.store(args[2], builder.bitcast(address, _WORD.as_pointer()), align=1)
        return c.get_dummy_value()

    return types.void(out, types.int64, types.uint64), generate


def _move_bytes(
    _context: object,
    out: types.Type,
    at: types.Type,
    data: types.Type,
    start: types.Type,
    length: types.Type,
) -> tuple:
    def generate(c: BaseContext, builder: Any, s: Signature, args: Sequence[ir.Value]) -> ir.Value:
        to = _address(c, builder, s.args[0], args[0], args[1])
        source = _address(c, builder, s.args[2], args[2], args[3])
        cgutils.raw_memmove(builder, to, source, args[4], 1)
        return c.get_dummy_value()

    return types.void(out, types.int64, data, types.int64, types.int64), generate


load_word: Any = intrinsic(_load_word)
top_bits: Any = intrinsic(_top_bits)
store_word: Any = intrinsic(_store_word)
move_bytes: Any = intrinsic(_move_bytes)
leading_zeros: Any = intrinsic(_leading_zeros)
count_ones: Any = intrinsic(_count_ones)
trailing_zeros: Any = intrinsic(_trailing_zeros)
