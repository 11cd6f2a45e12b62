"""Detects ids that recur shortly with another timestamp. Such rows count as separate auctions."""

import zlib

import numpy as np

from ...kernels.jit import kernel
from ...schemas.chunks import MARK, Columns, as_array
from ...schemas.names import printable
from ...schemas.segments import publisher_of
from ...schemas.times import SECOND

REPEATED_ID = (
    "again within 15 minutes, with another timestamp. Each such row counts as an auction; if it "
    "is a retransmission, log the auction's original time"
)
IN_TWO_SEGMENTS = (
    "is in two segments, and counts as an auction in each. A segment must be a property of a whole "
    "auction, and not of an ad unit or a bid"
)
_WINDOW = 15 * 60 * SECOND
_SAMPLE_SIZE = 1024
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D


@kernel()
def _scan(
    publishers: np.ndarray,
    groups: np.ndarray,
    ends: np.ndarray,
    words: np.ndarray,
    marks: np.ndarray,
    times: np.ndarray,
) -> tuple[int, bool, np.ndarray]:
    """Returns the first row that repeats an id, or -1; whether it is in another segment; and the
    lowest hashes with their times.

    `words` has the eight bytes at each offset of the ids, and `marks` the offsets of the ad units.
    """
    n, slots = len(groups), 16
    # Sized to fit the CPU cache, so later ids evict earlier ones.
    while slots < min(2 * n, 1 << 15):
        slots *= 2
    seen, sample, count = (
        np.zeros((slots, 3), np.int64),
        np.empty((4 * _SAMPLE_SIZE, 2), np.int64),
        0,
    )
    sampled_below, mark = 2**62 // max(n // _SAMPLE_SIZE, 1), 0
    for row in range(n):
        end = ends[row + 1]
        while mark < len(marks) and marks[mark] < ends[row + 1]:
            end, mark = min(end, marks[mark]), mark + 1
        if groups[row] < 0 or ends[row] == end:
            continue
        key = publishers[groups[row]]
        for at in range(ends[row], end, 8):
            key = (key ^ words[np.uint64(at)] << 8 * max(at + 8 - end, 0)) * _HASH_MULTIPLIER
            key ^= key >> 29 & 2**35 - 1
        key = key * _HASH_MULTIPLIER & 2**62 - 1
        slot = np.uint64(key >> 24 & slots - 1)
        while 2 * n <= slots and seen[slot, 0] and seen[slot, 0] != key:
            slot = np.uint64(np.int64(slot) + 1 & slots - 1)
        if seen[slot, 0] == key:
            if 0 < abs(times[row] - seen[slot, 1]) <= _WINDOW:
                return row, False, sample[:0]
            if times[row] == seen[slot, 1] and groups[row] != seen[slot, 2]:
                return row, True, sample[:0]
        elif key < sampled_below and count < len(sample):
            sample[count, 0], sample[count, 1], count = key, times[row], count + 1
        seen[slot, 0], seen[slot, 1], seen[slot, 2] = key, times[row], groups[row]
    return -1, False, sample[:count]


def find_repeats(auctions: Columns) -> tuple[str | None, str]:
    """Returns any warning, and a sample of the ids for finding repeats across blocks and files."""
    ends, ids = auctions.id_ends, auctions.id_bytes
    if not ids:
        return None, ""
    publishers = [*map(publisher_of, auctions.publishers)]
    names = np.fromiter(map(zlib.crc32, map(str.encode, publishers)), np.int64) * _HASH_MULTIPLIER
    words = np.ndarray(len(ids), np.int64, ids + bytes(8), strides=1)
    marks = np.flatnonzero(as_array(ids) == MARK) if MARK in ids else ends[:0]
    row, is_split, sample = _scan(names, auctions.groups, ends, words, marks, auctions.timestamps)
    if row < 0:
        return None, sample.tobytes().hex()
    repeated = ids[ends[row] : ends[row + 1]].partition(bytes([MARK]))[0].decode(errors="replace")
    publisher = printable(publishers[auctions.groups[row]], 60)
    if is_split:
        return f"The auction {printable(repeated, 60)} of {publisher} {IN_TWO_SEGMENTS}", ""
    return (
        f"Some ids are repeated: {printable(repeated, 60)} of {publisher} comes {REPEATED_ID}",
        "",
    )


def merge_samples(one: str, other: str) -> tuple[str | None, str]:
    """Merges two bottom-k samples. Both hold the lowest hashes, so they tend to share their ids."""
    if not one or not other:
        return None, one or other
    pairs = np.frombuffer(bytes.fromhex(one + other), np.int64).reshape(-1, 2)
    pairs = pairs.take(pairs[:, 0].argsort(), axis=0)
    steps, gaps = np.abs(pairs[1:] - pairs[:-1]).T
    found = ((steps == 0) & (gaps > 0) & (gaps <= _WINDOW)).any()
    merged = pairs.take(np.flatnonzero(np.append(1, steps | gaps))[:_SAMPLE_SIZE], axis=0)
    return (
        f"Some ids are repeated: they come {REPEATED_ID}" if found else None,
        merged.tobytes().hex(),
    )
