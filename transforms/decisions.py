"""Decision records in Avro's binary encoding, field by field as schemas/decision.avsc has them.

A replay switches hundreds of thousands of times, and a Python dict for each would take longer
than all of the learning.
"""

import io
from functools import cache

import fastavro
import numpy as np

from ..learners import RULES
from ..learners.interface import BEGAN, RULE, START, WEIGHT
from ..schemas.chunks import as_array
from ..schemas.compiled import Long, kernel
from ..schemas.settings import Settings
from ..schemas.varints import get_long, put_bytes, put_long
from .serving import Served

_NULL, _PRESENT = np.int64(0), np.int64(1)


@cache
def _words(algorithms: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The algorithms' and then the rules' names as Avro strings, and where each ends."""
    text, ends = io.BytesIO(), [0]
    for word in (*algorithms, *RULES):
        fastavro.schemaless_writer(text, "string", word)
        ends.append(text.tell())
    return as_array(text.getvalue()), np.array(ends)


@kernel()
def _put_word(out: np.ndarray, at: Long, words: np.ndarray, ends: np.ndarray, word: Long) -> Long:
    return put_bytes(out, at, words, ends[word], ends[word + 1] - ends[word])


@kernel()
def _encode(
    publisher: np.ndarray,
    words: np.ndarray,
    ends: np.ndarray,
    algorithms: int,
    every: bool,
    provisional: bool,
    data: np.ndarray,
    places: np.ndarray,
    timestamps: np.ndarray,
    first_round: int,
    served: np.ndarray,
    reasons: np.ndarray,
    learned: np.ndarray,
    previous: int,
) -> tuple[int, np.ndarray]:
    rows, count, size = np.empty(len(timestamps), np.int64), 0, 0
    for i in range(len(timestamps)):
        if every or served[i] != (served[i - 1] if i else previous):
            rows[count] = i
            count += 1
            size += get_long(data, places[i, 0])[0]
    longest = 0
    for word in range(len(ends) - 1):
        longest = max(longest, ends[word + 1] - ends[word])
    out, at = np.empty(size + count * (len(publisher) + 3 * longest + 100), np.uint8), np.int64(0)
    for i in rows[:count]:
        at = put_bytes(out, put_long(out, at, len(publisher)), publisher, _NULL, len(publisher))
        at = put_long(out, at, np.int64(timestamps[i]))
        length, body = get_long(data, places[i, 0])
        at = put_long(out, at, _PRESENT if length else _NULL)
        if length:
            at = put_bytes(out, put_long(out, at, length), data, body, length)
        at = put_long(out, at, first_round + i)
        at = _put_word(out, at, words, ends, np.int64(served[i]))
        before = np.int64(served[i - 1]) if i else previous
        at = put_long(out, at, _PRESENT if before >= 0 else _NULL)
        if before >= 0:
            at = _put_word(out, at, words, ends, before)
        at = _put_word(out, at, words, ends, algorithms + reasons[i, RULE])
        start = reasons[i, START]
        evidence = learned[i] + 1 - max(start, 1)
        for present, value in (
            (start > 0, start),
            (start > 0, start + (start & -start) - 1),
            (start > 0 and evidence > 0, reasons[i, BEGAN]),
        ):
            at = put_long(out, at, _PRESENT if present else _NULL)
            if present:
                at = put_long(out, at, value)
        at = put_long(out, put_long(out, at, evidence), reasons[i, WEIGHT])
        out[at] = provisional
        at += 1
    return count, out[:at]


def encode_decisions(
    publisher: str,
    settings: Settings,
    provisional: bool,
    data: np.ndarray,
    places: np.ndarray,
    timestamps: np.ndarray,
    first_round: int,
    served: Served,
) -> tuple[int, bytes]:
    count, encoded = _encode(
        as_array(publisher.encode()),
        *_words(settings.algorithms),
        len(settings.algorithms),
        settings.decisions == "all",
        provisional,
        data,
        places,
        timestamps,
        first_round,
        served.policy,
        served.reasons,
        served.learned,
        served.previous,
    )
    return count, encoded.tobytes()
