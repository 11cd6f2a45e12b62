"""Values that name something: a publisher, an auction, an algorithm or a currency."""

import numpy as np
import pyarrow as pa

from ...schemas.names import normalize_name
from .arrays import is_text, normalize_array, pc, to_numpy

MAX_NAME_BYTES = 1000
TOO_LONG = "?" * (MAX_NAME_BYTES + 1)
"""Stands in for a value that is too long to keep, so that its row is rejected."""


def _normalize(text: str) -> str:
    """A name that is far too long is only truncated, since normalizing it could take minutes."""
    return normalize_name(text) if len(text) <= 4 * MAX_NAME_BYTES else text[: 4 * MAX_NAME_BYTES]


def _all_normalized(texts: list[str]) -> bool:
    """A fast check that passes for most logs."""
    if not all(texts) or len({*texts}) < len(texts):
        return False
    joined = "".join(texts)
    plain = joined.isascii() and joined.isprintable() and " " not in joined
    return plain and max(map(len, texts), default=0) <= MAX_NAME_BYTES


def as_text(column: pa.Array) -> pa.Array:
    """In a float column, NaN means that there is no name."""
    column = normalize_array(column)
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float32()) if column.type == pa.float16() else column
        integral = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**63))
        digits = pc.if_else(integral, column, None).cast(pa.int64()).cast(pa.string())
        return pc.coalesce(digits, pc.if_else(pc.is_nan(column), None, column).cast(pa.string()))
    if pa.types.is_decimal(column.type):  # A warehouse's NUMERIC has nine decimals, even for an id.
        return pc.replace_substring_regex(column.cast(pa.string()), r"^(0)E-\d+$|\.0+$", r"\1")
    # Its zone may be unknown on this host.
    if pa.types.is_timestamp(column.type) and column.type.tz:
        column = column.view(pa.timestamp(column.type.unit, "UTC"))
    return column if is_text(column) else column.cast(pa.string())


def distinct_names(column: pa.Array) -> tuple[list[str], np.ndarray]:
    """Returns a column's distinct names, and each row's index into them, or -1 for null."""
    if not pa.types.is_dictionary(column.type):
        column = (column if is_text(column) else normalize_array(column)).dictionary_encode()
    dictionary = column.dictionary
    texts, names = (
        (dictionary if is_text(dictionary) else as_text(dictionary)).to_pylist(),
        {"": -1},
    )
    indices = column.indices.cast(pa.int64()) if column.null_count else column.indices
    if _all_normalized(texts):
        return texts, to_numpy(indices, -1).astype(np.int64)
    codes = [names.setdefault(_normalize(text or ""), len(names) - 1) for text in [*texts, ""]]
    return list(names)[1:], np.array(codes)[to_numpy(indices, -1)]
