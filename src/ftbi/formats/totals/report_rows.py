"""Leaves out a report's rows that are not of the test: other keys, no model, and the total."""

import re

import numpy as np
import pyarrow as pa

from ...schemas.names import printable
from ...schemas.running_sets import algorithm_name
from ..block import Block
from ..layout import Layout
from ..options import ReadOptions
from ..totals_columns import DEFAULT_KEY, TotalsColumns
from ..values.names import distinct_names
from .key_values import NO_MODEL, SKIPPED

OTHER_KEYS, WITHOUT_MODEL, TOTAL_ROWS = LEFT_OUT = (
    "rows of other keys",
    "rows of requests that had no model",
    "rows with a report's total",
)
_UNTAGGED = re.compile(r"(?i)\((not applicable|not set|none|unknown|n/a)\)|[-–—]")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|totale|totaal|gesamt|summe|razem|итого|合計|总计")


def _matches(pattern: re.Pattern[str], column: pa.Array) -> np.ndarray:
    names, of_row = distinct_names(column)
    return np.array([*(bool(pattern.fullmatch(name)) for name in names), False])[of_row]


def _is_total(block: Block, layout: Layout, no_algorithm: np.ndarray) -> np.ndarray:
    """It has no date, and either says that it is the total or is last and has no algorithm."""
    if layout.timestamp not in block.columns:  # It comes from a folder's name.
        undated = no_algorithm | _matches(_TOTAL, block.columns[layout.algorithm or ""])
    else:
        undated = ~_matches(re.compile(r".*\d.*", re.DOTALL), block.columns[layout.timestamp])
    if not undated.any():
        return undated
    says_so = [_matches(_TOTAL, c) for n, c in block.columns.items() if n not in layout.numbers]
    is_last = np.arange(len(undated)) == len(undated) - 1
    return undated & (np.any(says_so, axis=0) | (is_last & no_algorithm & (len(undated) > 1)))


def _algorithm(value: str, options: ReadOptions, named: tuple[str, ...]) -> str | None:
    """None if no model ran."""
    if value.lower() == SKIPPED and options.skipped_as:
        return options.skipped_as
    has_no_model = value.lower() in (SKIPPED, NO_MODEL) or _UNTAGGED.fullmatch(value)
    is_named = algorithm_name(value, options.aliases, named) in named
    return None if has_no_model and not is_named else value


def rows_of_test(
    block: Block, layout: Layout, totals: TotalsColumns, options: ReadOptions
) -> tuple[Block, dict[str, int], list[str]]:
    """The rest, with bare algorithms; how many were left out; and an error if none has the key."""
    if totals.algorithm not in block.columns:  # It comes from a folder's name.
        return block, {}, []
    key, (logged, of_row) = (
        options.key or DEFAULT_KEY,
        distinct_names(block.columns[totals.algorithm]),
    )
    pattern = re.compile(rf"(?i)(?:^|;)\s*{re.escape(key)}\s*[=~]([^;]*)")
    values: list[str | None] = [(found := pattern.search(t)) and found[1].strip() for t in logged]
    if not totals.has_keys and all(value is None for value in values):
        values = [*logged]
    names = [value and _algorithm(value, options, layout.algorithms) for value in values]
    is_total = _is_total(block, layout, of_row < 0)
    other_key, no_model = (
        np.array([*(each is None for each in texts), False])[of_row] & ~is_total
        for texts in (values, names)
    )
    no_model |= (of_row < 0) & ~is_total & totals.is_report
    left_out = zip(LEFT_OUT, (other_key, no_model & ~other_key, is_total), strict=True)
    bare = pa.array([*names, None], pa.string()).take(of_row % (len(names) + 1))
    block = block._replace(columns=block.columns | {totals.algorithm: bare})
    kept, errors = block.take(np.flatnonzero(~(no_model | is_total))), []
    if no_model.any() and not len(kept.positions):
        found = sorted({printable(re.split("[=~]", text)[0], 40) for text in logged})
        listed = ", ".join(found[:10]) or "no values"
        errors.append(
            f"no row has a model under the key {key}; the report has {listed}. Name your key with "
            "--key, and check that it is reportable and that its values are registered"
        )
    return kept, {kind: int(rows.sum()) for kind, rows in left_out if rows.any()}, errors
