"""Arrow columns for the CSV tables."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from ..schemas.records import format_money
from ..schemas.times import SECOND
from .intervals import ENDS

Columns = dict[str, pa.Array]


def name_column(names: Sequence[str]) -> pa.Array:
    """A spreadsheet evaluates a value that begins like a formula, but not after an apostrophe."""
    marks = tuple("=+-@\t\r'＝＋－＠")
    return pa.array(["'" + name if name.startswith(marks) else name for name in names], pa.string())


def money_column(micros: np.ndarray, unknown: np.ndarray | None = None) -> pa.Array:
    if micros.dtype == object:
        return pa.array([*map(format_money, micros)], pa.string(), mask=unknown)
    return pa.array(micros, mask=unknown).cast(pa.decimal128(38, 0)).view(pa.decimal128(38, 6))


def number_column(values: np.ndarray) -> pa.Array:
    return pa.array(values.ravel().round(10) + 0.0, from_pandas=True)


def text_column(words: Sequence[str], codes: np.ndarray) -> pa.Array:
    """A negative code is a null."""
    return pa.array(words, pa.string()).take(pa.array(codes, mask=codes < 0))


def time_column(micros: np.ndarray, unknown: np.ndarray | None = None) -> pa.Array:
    """In UTC, to the second."""
    return pa.array(micros // SECOND, pa.int64(), mask=unknown).view(pa.timestamp("s", "UTC"))


def lift_columns(name: str, ends: Iterable[np.ndarray]) -> Columns:
    return {name + end: number_column(values) for end, values in zip(ENDS, ends, strict=True)}
