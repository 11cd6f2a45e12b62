"""A split's randomisation unit, such as a user. Only its bucket is stored, never its id."""

import re

import numpy as np
import pyarrow as pa

from ...kernels.jit import kernel
from ...schemas.chunks import UNIT_BUCKETS, as_array
from ...schemas.records import Rejection
from ..block import Block
from ..column_names import role_of
from ..options import ReadOptions
from ..values.ids import PackedStrings, normalize_ids

REDACTED = "(not shown, as it may hold a split_unit)"
_MENTION = re.compile(r"split[\W_]?unit", re.IGNORECASE)


@kernel()
def _hash_to_buckets(ends: np.ndarray, data: np.ndarray) -> np.ndarray:
    """FNV-1a and a finalizer, so that buckets are independent of the hash used for the draw."""
    buckets = np.empty(len(ends) - 1, np.int64)
    for row in range(len(buckets)):
        key = np.uint64(0xCBF29CE484222325)
        for at in range(ends[row], ends[row + 1]):
            key = (key ^ np.uint64(data[np.uint64(at)])) * np.uint64(0x100000001B3)
        key = (key ^ key >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ key >> np.uint64(29)) * np.uint64(0x94D049BB133111EB)
        bucket = np.int64(key >> np.uint64(40)) % UNIT_BUCKETS
        buckets[row] = bucket if ends[row + 1] > ends[row] else -1
    return buckets


def unit_buckets(column: pa.Array) -> np.ndarray:
    """Returns -1 for a row with no unit. Stored sums are by bucket, so the hash must not change."""
    units = normalize_ids(PackedStrings.of(column), None)
    return _hash_to_buckets(units.ends, as_array(units.data))


def drop_unit_column(block: Block) -> Block:
    """Drops the split_unit column, so that rejected rows do not show it."""
    if not block.layout or not block.layout.split_unit:
        return block
    columns = {
        name: values for name, values in block.columns.items() if name != block.layout.split_unit
    }
    return block._replace(columns=columns, original=None)


def redact_units(rejection: Rejection, options: ReadOptions, log_has_units: bool) -> Rejection:
    """Redacts a row that could not be parsed, since any part of it may be a unit's id."""
    row = rejection["row"]
    mapped = any((role_of(canonical) or "?")[0] == "split_unit" for canonical, _ in options.columns)
    undecoded = bool(options.split) and isinstance(row, dict) and "base64" in row
    if row is not None and (log_has_units or mapped or undecoded or _MENTION.search(str(row))):
        return Rejection(rejection, row=REDACTED)
    return rejection
