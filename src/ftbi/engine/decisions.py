"""Decision records in Avro's binary encoding, field by field as schemas/decision.avsc has them.

A replay switches hundreds of thousands of times, and a Python dict for each would take longer
than all of the learning.
"""

import numpy as np

from ..kernels.jit import Long, kernel
from ..kernels.packed_state import ensure_capacity
from ..kernels.varints import get_long, put_bytes, put_long, put_word
from ..learners.interface import BEGAN, RULE, START, WEIGHT
from ..schemas.records import MILLION
from ..schemas.times import HOUR
from .avro_strings import AvroStrings, put_name, put_publisher, put_segment
from .entries import ENTRY, id_length
from .policies import Served

_NULL, _PRESENT = np.int64(0), np.int64(1)
_END, _COUNT, _SWITCHES = range(3)


@kernel()
def encode_decisions(
    publishers: AvroStrings,
    algorithms: AvroStrings,
    rules: AvroStrings,
    every: bool,
    hourly: bool,
    provisional: bool,
    data: np.ndarray,
    row_offsets: np.ndarray,
    auctions: np.ndarray,
    days: np.ndarray,
    previous: np.ndarray,
    latest: np.ndarray,
    served: Served,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the records' bytes; and by publisher, their end there, their number and the switches.

    `latest` is the time of each publisher's auction before these. An auction gets a record if it
    switches, if `every` is set, or if `hourly` is set and it is the first of its hour.
    """
    out, at = np.empty(4096, np.uint8), np.int64(0)
    totals = np.zeros((len(latest), 3), np.int64)
    max_size, reasons = (
        2 * (publishers.max_size + algorithms.max_size) + rules.max_size + 130,
        served.reasons,
    )
    for d in range(len(days)):
        day, choice = days[d], previous[d]
        first = d == 0 or days[d - 1].publisher != day.publisher
        for i in range(day.start, day.end):
            row, before = i + d, choice
            choice = np.int64(served.policy[np.uint64(row)])
            due = choice != before or every
            if hourly and not due:
                last = (
                    latest[day.publisher] if first and i == day.start else auctions[i - 1].timestamp
                )
                due = last // HOUR != auctions[i].timestamp // HOUR
            if not due:
                continue
            totals[day.publisher, _COUNT] += 1
            totals[day.publisher, _SWITCHES] += 1 if before >= 0 and choice != before else 0
            length, body = get_long(data, row_offsets[auctions[i].first_row, ENTRY])
            length = id_length(data, body, length)
            out = ensure_capacity(out, at + max_size + length)
            at = put_long(
                out, put_publisher(out, at, publishers, day.publisher), auctions[i].timestamp
            )
            at = put_long(out, at, _PRESENT if length else _NULL)
            if length:
                at = put_bytes(out, put_long(out, at, length), data, body, length)
            at = put_long(out, at, day.rounds_before + i - day.start + 1)
            at = put_name(out, at, algorithms, choice)
            at = put_long(out, at, _PRESENT if before >= 0 else _NULL)
            if before >= 0:
                at = put_name(out, at, algorithms, before)
            at = put_name(out, at, rules, reasons[row, RULE])
            start = reasons[row, START]
            evidence = served.evidence[row] + 1 - max(start, 1)
            at = put_optional(out, at, start > 0, start)
            at = put_optional(out, at, start > 0, start + (start & -start) - 1)
            at = put_optional(out, at, start > 0 and evidence > 0, reasons[row, BEGAN])
            at = put_long(out, put_long(out, at, evidence), reasons[row, WEIGHT])
            out[at] = provisional
            at = put_long(out, at + 1, _PRESENT if start < 0 else _NULL)
            if start < 0:
                at = put_word(out, at, np.float64(reasons[row, BEGAN] / MILLION).view(np.int64))
                at = put_word(out, at, np.float64((-1 - start) / MILLION).view(np.int64))
            at = put_segment(out, put_long(out, at, day.revision), publishers, day.publisher)
        totals[day.publisher, _END] = at
    return out[:at], totals


@kernel()
def put_optional(out: np.ndarray, at: Long, present: bool, value: Long) -> Long:
    return (
        put_long(out, put_long(out, at, _PRESENT), value) if present else put_long(out, at, _NULL)
    )
