"""Read single entries of packed rows inside kernels. schemas/chunks.py has their layout."""

import json
from functools import lru_cache

import numpy as np

from ..kernels.jit import Long, kernel
from ..kernels.varints import get_long
from ..schemas.chunks import MARK, SOURCE_FACTS, SOURCE_HEAD
from ..schemas.running_sets import RunningSet

ENTRY, SOURCE = range(2)
"""A row has two byte offsets: that of its own entry, and that of its source's."""
_FACTS_SIZE, _HEAD_SIZE = SOURCE_FACTS.size, SOURCE_HEAD.size


@kernel()
def compare_text(data: np.ndarray, a: Long, a_length: Long, b: Long, b_length: Long) -> Long:
    """Negative, zero or positive as the first span sorts before, with or after the second.

    MARK sorts first, so that an id's ad units follow one another, and no longer id comes between.
    """
    for i in range(min(a_length, b_length)):
        if data[a + i] != data[b + i]:
            return np.int64((data[a + i] + 1) & MARK) - np.int64((data[b + i] + 1) & MARK)
    return a_length - b_length


@kernel()
def id_length(data: np.ndarray, at: Long, length: Long) -> Long:
    """The length of an auction id, without its ad unit."""
    for i in range(length):
        if data[np.uint64(at + i)] == MARK:
            return np.int64(i)
    return length


@kernel()
def header_at(data: np.ndarray, at: Long) -> tuple[Long, Long]:
    """The offset and length of a source's header."""
    at, length = get_long(data, at)[1] + _HEAD_SIZE, np.int64(0)
    for i in range(4):
        length |= np.int64(data[at - 4 + i]) << (8 * i)
    return at, length


def read_header(data: np.ndarray, source: int) -> RunningSet:
    at, length = header_at(data, source)
    return _parse_header(data[at : at + length].tobytes())


@lru_cache(maxsize=1 << 14)
def _parse_header(header: bytes) -> RunningSet:
    return RunningSet.from_json(json.loads(header)) if header else RunningSet(())


@kernel()
def source_at(data: np.ndarray, at: Long) -> tuple[Long, Long, Long, Long]:
    """A source's name (offset and length), currency code and bit mask of absent algorithms."""
    (length, body), (header, header_length) = get_long(data, at), header_at(data, at)
    at = header + header_length
    length = body - 1 - length - at
    currency = absent = np.int64(0)
    if length >= _FACTS_SIZE and data[at + length - _FACTS_SIZE] == MARK:
        length -= _FACTS_SIZE
        for i in range(8):
            currency |= np.int64(data[at + length + 1 + i]) << (8 * i)
            absent |= np.int64(data[at + length + 9 + i]) << (8 * i)
    return at, length, currency, absent
