"""One round of all of `auto`'s rules at once: a rule to each lane of a vector.

A table has a column for each rule, and these rows: what the rule has earned, the algorithm that it
picks next, then each algorithm's discounted revenue. numba leaves so short a loop scalar, so this
spells out the vector form; LLVM splits it to fit narrower processors.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

MEMORY_SHIFTS = range(13, -1, -1)
"""The base-2 logarithm of each discounting rule's memory, in auctions."""
_LANES = 2 + len(MEMORY_SHIFTS)  # FTBI and FTL come first.

EARNED, PICKS, SCORES = range(3)

_INTEGER = ir.IntType(64)
_ROW = ir.VectorType(_INTEGER, _LANES)


def _insert(builder: Any, row: ir.Value, lane: int, value: ir.Value) -> ir.Value:
    return builder.insert_element(row, value, ir.IntType(32)(lane))


def _broadcast(builder: Any, value: ir.Value) -> ir.Value:
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
    return builder.shuffle_vector(_insert(builder, _ROW(None), 0, value), _ROW(None), first_lane)


def _play(
    _context: object,
    table: types.Type,
    revenue: types.Type,
    i: types.Type,
    ftbi: types.Type,
    ftl: types.Type,
    leader: types.Type,
) -> tuple:
    """Credit each rule for auction i, and let it pick again. `ftbi` and `ftl` are picks.

    Returns whether any rule has now earned more than `leader`.
    """

    def generate(
        context: BaseContext, builder: Any, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        values, amounts = (
            context.make_array(signature.args[n])(context, builder, args[n]) for n in (0, 1)
        )
        rows = builder.bitcast(values.data, _ROW.as_pointer())
        algorithms = builder.extract_value(amounts.shape, 1)
        auction = builder.gep(amounts.data, [builder.mul(args[2], algorithms)])

        def load(row: ir.Value) -> ir.Value:
            return builder.load(builder.gep(rows, [row]), align=8, typ=_ROW)

        def store(row: ir.Value, value: ir.Value) -> None:
            builder.store(value, builder.gep(rows, [row]), align=8)

        def replace(where: ir.Value, slot: ir.Value, value: ir.Value) -> None:
            builder.store(builder.select(where, value, builder.load(slot)), slot)

        picks = load(_INTEGER(PICKS))
        pay, picked_score, best = (cgutils.alloca_once_value(builder, _ROW(None)) for _ in range(3))
        best_score = cgutils.alloca_once_value(builder, _ROW([-(2**63)] * _LANES))
        with cgutils.for_range(builder, algorithms) as loop:
            k, row = _broadcast(builder, loop.index), builder.add(loop.index, _INTEGER(SCORES))
            amount = _broadcast(builder, builder.load(builder.gep(auction, [loop.index])))
            score = load(row)
            # The lanes of FTBI and FTL have scores too, which nothing reads.
            discount = builder.ashr(score, _ROW([0, 0, *MEMORY_SHIFTS]))
            score = builder.add(builder.sub(score, discount), amount)
            store(row, score)
            picked = builder.icmp_signed("==", picks, k)
            replace(picked, pay, amount)
            replace(picked, picked_score, score)
            better = builder.icmp_signed(">", score, builder.load(best_score))
            replace(better, best, k)
            replace(better, best_score, score)
        beaten = builder.icmp_signed(">", builder.load(best_score), builder.load(picked_score))
        picks = builder.select(beaten, builder.load(best), picks)
        store(_INTEGER(PICKS), _insert(builder, _insert(builder, picks, 0, args[3]), 1, args[4]))
        earned = builder.add(load(_INTEGER(EARNED)), builder.load(pay))
        store(_INTEGER(EARNED), earned)
        to_beat = builder.load(builder.gep(values.data, [args[5]]))
        ahead = builder.icmp_signed(">", earned, _broadcast(builder, to_beat))
        bits = ir.IntType(_LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(ahead, bits), bits(0))

    return types.boolean(table, revenue, *[types.int64] * 4), generate


play: Any = intrinsic(_play)
