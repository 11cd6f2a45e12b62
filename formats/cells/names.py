"""Cells that name something: a publisher, an auction, an algorithm or a currency."""

import numpy as np
import pyarrow as pa

from ...schemas.names import tidy_name
from ..block import is_text, pc, simplified, to_numpy

MAX_NAME_BYTES = 1000


def _tidied(text: str) -> str:
    """One that is far too long stays so: normalising it could take minutes."""
    return tidy_name(text) if len(text) <= 4 * MAX_NAME_BYTES else text[: 4 * MAX_NAME_BYTES]


def _all_tidy(texts: list[str]) -> bool:
    """True of most logs, and quick to tell for thousands of names."""
    if not all(texts) or len({*texts}) < len(texts):
        return False
    joined = "".join(texts)
    plain = joined.isascii() and joined.isprintable() and " " not in joined
    return plain and max(map(len, texts), default=0) <= MAX_NAME_BYTES


def as_text(column: pa.Array) -> pa.Array:
    """NaN is how a float column says that there is no name."""
    column = simplified(column)
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float32()) if column.type == pa.float16() else column
        integral = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**63))
        digits = pc.if_else(integral, column, None).cast(pa.int64()).cast(pa.string())
        return pc.coalesce(digits, pc.if_else(pc.is_nan(column), None, column).cast(pa.string()))
    if pa.types.is_decimal(column.type):  # A warehouse's NUMERIC has nine places, even for an id.
        return pc.replace_substring_regex(column.cast(pa.string()), r"^(0)E-\d+$|\.0+$", r"\1")
    if pa.types.is_timestamp(column.type) and column.type.tz:  # Its zone may be unknown here.
        column = column.view(pa.timestamp(column.type.unit, "UTC"))
    return column if is_text(column) else column.cast(pa.string())


def distinct_names(column: pa.Array) -> tuple[list[str], np.ndarray]:
    """A column's distinct texts, and each row's index among them or -1."""
    if not pa.types.is_dictionary(column.type):
        column = (column if is_text(column) else simplified(column)).dictionary_encode()
    found = column.dictionary
    texts, names = (found if is_text(found) else as_text(found)).to_pylist(), {"": -1}
    indices = column.indices.cast(pa.int64()) if column.null_count else column.indices
    if _all_tidy(texts):
        return texts, to_numpy(indices, -1).astype(np.int64)
    codes = [names.setdefault(_tidied(text or ""), len(names) - 1) for text in [*texts, ""]]
    return list(names)[1:], np.array(codes)[to_numpy(indices, -1)]
