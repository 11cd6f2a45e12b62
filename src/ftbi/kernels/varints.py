"""Avro's encoding of a long, zigzag and then seven bits a byte, for use inside kernels.

Where it can, each function handles eight bytes at once, with no branch on a number's length.
"""

import numpy as np

from .intrinsics import leading_zeros, load_word, move_bytes, store_word, top_bits, trailing_zeros
from .jit import Long, kernel

_MORE = np.uint64(0x8080808080808080)
"""In each byte, the bit that says that another follows."""
_SEVENS = np.uint64(0x007F007F007F007F)
_FOURTEENS = np.uint64(0x00003FFF00003FFF)
_TWENTY_EIGHT = np.uint64(0x000000000FFFFFFF)
_1, _2, _4, _7, _8, _14, _28, _56 = map(np.uint64, (1, 2, 4, 7, 8, 14, 28, 56))


@kernel(_nrt=False)
def put_long(out: np.ndarray, at: Long, value: Long) -> Long:
    """Write at `at`, and return the next offset. It may overwrite up to seven bytes past that."""
    rest = np.uint64((value << 1) ^ (value >> 63))
    if rest >> _56 == 0 and at + 8 <= len(out):
        more = (63 - leading_zeros(rest | _1)) * 37 >> 8  # Its bits after the first, over seven.
        rest = rest & _TWENTY_EIGHT | (rest & _TWENTY_EIGHT << _28) << _4
        rest = rest & _FOURTEENS | (rest & _FOURTEENS << _14) << _2
        rest = rest & _SEVENS | (rest & _SEVENS << _7) << _1
        store_word(out, at, rest | _MORE & (_1 << np.uint64(8 * more)) - _1)
        return at + more + 1
    while rest >= np.uint64(128):
        out[np.uint64(at)] = rest | np.uint64(128)
        rest >>= _7
        at += 1
    out[np.uint64(at)] = rest
    return at + 1


@kernel(_nrt=False)
def get_long(data: np.ndarray, at: Long) -> tuple[Long, Long]:
    """Returns the value and the next offset. Reads up to ten bytes, with no bounds check."""
    word = load_word(data, at) if at + 8 <= len(data) else _MORE
    lasts = ~word & _MORE
    if lasts:
        bits = word & (lasts ^ lasts - _1)
        bits = bits & _SEVENS | (bits & _SEVENS << _8) >> _1
        bits = bits & _FOURTEENS | bits >> _2 & _FOURTEENS << _14
        bits = bits & _TWENTY_EIGHT | bits >> _4 & _TWENTY_EIGHT << _28
        at += (trailing_zeros(lasts) >> 3) + 1
    else:
        bits, shift, byte = np.uint64(0), np.uint64(0), np.uint64(128)
        while byte >= np.uint64(128) and shift <= np.uint64(63):
            byte = np.uint64(data[np.uint64(at)])
            bits |= (byte & np.uint64(127)) << shift
            at, shift = at + 1, shift + _7
    return np.int64(bits >> _1) ^ -np.int64(bits & _1), at


@kernel(_nrt=False)
def get_length(data: np.ndarray, at: Long) -> tuple[Long, Long]:
    """The same, but quicker where nearly every value is from 0 to 63."""
    byte = np.int64(data[np.uint64(at)])
    return get_long(data, at) if byte & 129 else (byte >> 1, at + 1)


@kernel(_nrt=False)
def put_bytes(out: np.ndarray, at: Long, data: np.ndarray, start: Long, length: Long) -> Long:
    if length > 0:
        move_bytes(out, at, data, start, length)
    return at + length


@kernel()
def copy_spans(
    out: np.ndarray, offsets: np.ndarray, data: np.ndarray, starts: np.ndarray, sizes: np.ndarray
) -> None:
    for i in range(len(offsets)):
        put_bytes(out, offsets[i], data, starts[i], sizes[i])


@kernel(_nrt=False)
def skip_longs(data: np.ndarray, at: Long, count: Long) -> Long:
    if 0 < count <= 8 and at + 32 <= len(data):
        lasts = ~top_bits(data, at) & 0xFFFFFFFF
        for _ in range(count - 1):
            lasts &= lasts - 1
        if lasts:
            return at + trailing_zeros(lasts) + 1
    while count:
        count -= data[np.uint64(at)] < 128
        at += 1
    return at


@kernel(_nrt=False)
def put_word(out: np.ndarray, at: Long, word: Long) -> Long:
    """Eight bytes, little-endian: a double's bits, as Avro has them."""
    store_word(out, at, word)
    return at + 8
