"""A row of totals as packed values: its algorithm, its requests or share, and its origin."""

import zlib
from bisect import bisect_left, bisect_right

import numpy as np
import pyarrow as pa

from ...schemas.chunks import NO_FILE
from ...schemas.names import printable
from ...schemas.records import SHARE_SCALE
from ...schemas.running_sets import name_hash
from ...schemas.times import DAY, HOUR
from ..column_names import name_key
from ..published import FloorsLookup
from ..totals.published_shares import period_shares
from ..totals_columns import NO_SITE, TotalsColumns
from ..values import money
from ..values.names import distinct_names
from ..values.nulls import is_empty_amount
from .context import ValidationContext
from .draws import algorithm_names, headers_naming, shares_as_given

NO_SHARE = "no floors file in --published gives the algorithm a share of this period"
_MOVED = (
    "The published shares moved within some periods, and the report has no requests. Dividing by "
    "the mean share favours whichever algorithm had more of the busy hours: add the dimension Hour"
)
_THOUSANDTHS = 1000
_EXPORTS_IN_A_FILE = 1 << 20


def _requests(
    context: ValidationContext, name: str, column: pa.Array, mark: str, revenue: np.ndarray
) -> np.ndarray:
    values, problems, *_ = money.parse_amounts(column, _THOUSANDTHS, mark)
    if problems.any():
        idle = is_empty_amount(column) & (revenue == 0)
        values[idle], problems[idle] = 0, money.OK
    context.add_problems(name, problems, money.PROBLEMS)
    context.violations += [
        ((values < 0) | (values % _THOUSANDTHS != 0), f"{name} is not a whole number of 0 or more"),
        ((values == 0) & (revenue != 0), "the row has revenue but no requests"),
    ]
    return values // _THOUSANDTHS


def _published(
    context: ValidationContext,
    published: FloorsLookup,
    totals: TotalsColumns,
    names: list[str],
    of_row: np.ndarray,
) -> np.ndarray:
    options, (publishers, groups, starts) = context.options, context.keys
    period, shares = options.period or (HOUR if totals.hour else DAY), np.zeros(len(groups))
    rows = np.flatnonzero(context.is_valid)
    rows = rows[np.lexsort((starts[rows], groups[rows]))]
    for own in np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1) if len(rows) else ():
        span = int(starts[own[0]]), int(starts[own[-1]]) + period
        files = published.in_force(publishers[groups[own[0]]], *span)
        begins, means = [began for began, _ in files], {}
        for row, start in zip(own.tolist(), starts[own].tolist(), strict=True):
            if start not in means:
                during = files[
                    max(bisect_right(begins, start) - 1, 0) : bisect_left(begins, start + period)
                ]
                means[start], moved = period_shares(
                    during, start, start + period, options, context.layout.algorithms
                )
                if moved and period > HOUR:
                    context.stats.warnings[_MOVED] = 1
            shares[row] = means[start][names[of_row[row]]]
    return np.rint(shares * SHARE_SCALE).astype(np.int64)


def _parts(context: ValidationContext, totals: TotalsColumns) -> np.ndarray:
    """A hash of each row's dimensions, and of its algorithm's name before any alias."""
    parts = np.zeros(len(context.block.positions), np.int64)
    for column in (*totals.dimensions, totals.algorithm):
        names, of_row = distinct_names(context.columns[column])
        names = map(str.lower, names) if column == totals.algorithm else names
        parts = parts * 1_000_003 + np.array([*map(name_hash, names), 0])[of_row]
    return parts % (1 << 48)


def _warn_of_ignored(context: ValidationContext, totals: TotalsColumns, parts: np.ndarray) -> None:
    """Adding up hours or sites would pool periods that had different shares."""
    is_complete = context.layout.publisher != NO_SITE and (totals.hour or not totals.is_date)
    if not totals.ignored or is_complete:
        return
    keys = np.column_stack([context.keys.groups, context.keys.timestamps, parts])[context.is_valid]
    if len(np.unique(keys, axis=0)) < len(keys):
        names = ", ".join(printable(name, 40) for name in totals.ignored)
        warning = (
            f"Rows were added up, whatever their {names}. If that is the hour or the site, the "
            "comparison is biased: give --column hour=YOUR_COLUMN or --column publisher=YOUR_COLUMN"
        )
        context.stats.warnings[warning] = 1


def totals_values(
    context: ValidationContext,
    totals: TotalsColumns,
    revenue: np.ndarray,
    numbers: dict[str, pa.Array],
    mark: str,
) -> np.ndarray:
    """As schemas/chunks.py lists them."""
    block, layout, options = context.block, context.layout, context.options
    is_published = options.published and not (totals.requests or layout.share or options.shares)
    names, of_row = algorithm_names(
        context, may_join=bool(totals.requests or layout.share or is_published)
    )
    context.headers = headers_naming(names, context.keys.groups, of_row)
    requests = shares = 0
    if totals.requests:
        requests = _requests(context, totals.requests, numbers[totals.requests], mark, revenue)
    elif options.published and is_published:
        shares = _published(context, options.published, totals, names, of_row)
        context.violations.append(((shares == 0) & (revenue != 0), NO_SHARE))
    else:
        places = [layout.algorithms.index(n) if n in layout.algorithms else 0 for n in names]
        shares = shares_as_given(context, np.array([*places, 0])[of_row], numbers, mark)
    origin = (
        1 + zlib.crc32(repr([*map(name_key, totals.dimensions)]).encode())
        if block.is_file
        else NO_FILE
    )
    export = options.export * _EXPORTS_IN_A_FILE + np.searchsorted(
        block.repeated_headers, block.positions
    )
    _warn_of_ignored(context, totals, parts := _parts(context, totals))
    hashes = np.array([*map(name_hash, names), 0])[of_row]
    columns = revenue, hashes, requests, shares, parts, origin, export
    return np.column_stack(np.broadcast_arrays(*columns)).astype(np.int64, copy=False)
