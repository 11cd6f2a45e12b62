"""Decision records in Avro's binary encoding, field by field as schemas/decision.avsc has them.

A replay switches hundreds of thousands of times, and a Python dict for each would take longer
than all of the learning.
"""

import numpy as np

from ..learners.compiled_state import with_room
from ..learners.interface import BEGAN, RULE, START, WEIGHT
from ..schemas.compiled import Long, kernel
from ..schemas.records import MILLION
from ..schemas.times import HOUR
from ..schemas.varints import get_long, put_bytes, put_long, put_word
from .rows import ENTRY, id_length
from .serving import Served
from .words import Words, put_name

_NULL, _PRESENT = np.int64(0), np.int64(1)


@kernel()
def encode_decisions(
    publishers: Words,
    algorithms: Words,
    rules: Words,
    every: bool,
    hourly: bool,
    provisional: bool,
    data: np.ndarray,
    places: np.ndarray,
    auctions: np.ndarray,
    days: np.ndarray,
    previous: np.ndarray,
    latest: np.ndarray,
    served: Served,
) -> tuple[int, int, np.ndarray]:
    """The number of records, how many of them are switches, and their bytes.

    `latest` is the time of each publisher's auction before these.
    """
    out, at, count, switches = np.empty(4096, np.uint8), np.int64(0), 0, 0
    room, reasons = publishers.room + 2 * algorithms.room + rules.room + 120, served.reasons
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
            count += 1
            switches += 1 if before >= 0 and choice != before else 0
            length, body = get_long(data, places[auctions[i].first_row, ENTRY])
            length = id_length(data, body, length)
            out = with_room(out, at + room + length)
            at = put_long(out, put_name(out, at, publishers, day.publisher), auctions[i].timestamp)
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
    return count, switches, out[:at]


@kernel()
def put_optional(out: np.ndarray, at: Long, present: bool, value: Long) -> Long:
    return (
        put_long(out, put_long(out, at, _PRESENT), value) if present else put_long(out, at, _NULL)
    )
