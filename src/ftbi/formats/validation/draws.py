"""A split's rows: which algorithm was drawn, with what share, and its estimated revenue."""

import numpy as np
import pyarrow as pa

from ...schemas.chunks import Headers, packed_draws
from ...schemas.names import printable
from ...schemas.records import SHARE_SCALE
from ...schemas.running_sets import RunningSet, algorithm_name, name_hash
from ...schemas.settings import MAX_ALGORITHMS, RESERVED_NAMES
from ..values import money
from ..values.arrays import is_text, pc, to_numpy
from ..values.names import MAX_NAME_BYTES, distinct_names
from .context import ValidationContext
from .split_units import unit_buckets

_MAX_WARNINGS = 3
_ALL_SHARES = 0.985


def _why_unusable(name: str, may_join: bool) -> str | None:
    """For an algorithm that the run's settings do not name."""
    if not may_join:
        return "is not one of --algorithms, so --shares has no share for it"
    if name.lower() in RESERVED_NAMES:
        return "is the name of a policy; rename it with --alias"
    return "is too long" if len(name.encode()) > MAX_NAME_BYTES else None


def _warn_of_joining(context: ValidationContext, joined: list[str]) -> None:
    for name in joined[:_MAX_WARNINGS]:
        warning = (
            f"{printable(name, 60)} is not in --algorithms, and joined the test when it was first "
            "drawn. If it is another algorithm's name, use --alias"
        )
        context.stats.warnings[warning] = 1
    if len(joined) > _MAX_WARNINGS:
        context.stats.warnings["More names are not in --algorithms; see algorithms.csv"] = 1


def algorithm_names(context: ValidationContext, may_join: bool) -> tuple[list[str], np.ndarray]:
    """The block's algorithms, and each row's index into them, or -1 if it is rejected."""
    column, named = context.layout.algorithm or "", context.layout.algorithms
    logged, of_row = distinct_names(context.columns[column])
    names = [algorithm_name(name, context.options.aliases, named) for name in logged]
    context.violations.append((of_row < 0, f"{column} is missing"))
    problems = dict[str, list[int]]()
    for index, name in enumerate(names):
        if name not in named and (problem := _why_unusable(name, may_join)):
            problems.setdefault(problem, []).append(index)
    for why, at in problems.items():
        context.violations.append((unusable := np.isin(of_row, at), f"{column} {why}"))
        of_row = np.where(unusable, -1, of_row)
    if not context.block.drawn_from and not {*names} <= {*named}:
        used = {names[index] for index in np.unique(of_row[of_row >= 0]).tolist()}
        _warn_of_joining(context, sorted(used - {*named}))
    return names, of_row


def headers_naming(names: list[str], groups: np.ndarray, of_row: np.ndarray) -> Headers:
    """A header for each publisher. `of_row` has each row's index into `names`, or -1."""
    by_publisher: list[list[str]] = [[] for _ in range(groups.max() + 1)]
    for pair in np.unique((groups * len(names) + of_row)[of_row >= 0]).tolist():
        by_publisher[pair // len(names)].append(names[pair % len(names)])
    return Headers([RunningSet(tuple(own)) for own in by_publisher], groups.copy())


def _drawn(context: ValidationContext) -> np.ndarray:
    """Each row's algorithm, as `packed_draws` takes it. It also sets the headers that name them."""
    names, of_row = algorithm_names(context, may_join=bool(context.layout.share))
    named = context.layout.algorithms
    drawn = np.array([*(named.index(n) if n in named else name_hash(n) for n in names), 0])[of_row]
    if context.block.drawn_from:
        context.headers = context.block.drawn_from[0]
    elif (unnamed := drawn >= MAX_ALGORITHMS).any():
        context.headers = headers_naming(names, context.keys.groups, np.where(unnamed, of_row, -1))
    return drawn


def _logged_shares(context: ValidationContext, shares: pa.Array, mark: str) -> np.ndarray:
    column = context.layout.share or ""
    if context.options.shares:
        context.warn(f"its column {column} was used for the shares; leave out --shares")
    percent = np.zeros(len(shares), bool)
    if is_text(shares):
        percent = to_numpy(pc.ends_with(shares, "%"), False)
        shares = pc.utf8_rtrim(shares, "% \u00a0")
    scaled, problems, *_ = money.parse_amounts(shares, SHARE_SCALE, mark)
    context.add_problems(column, problems, money.PROBLEMS)
    return np.where(percent, scaled // 100, scaled)


def shares_as_given(
    context: ValidationContext, places: np.ndarray, numbers: dict[str, pa.Array], mark: str
) -> np.ndarray:
    """From the share column, or else from --shares, in which `places` has each row's index."""
    if column := context.layout.share:
        scaled = _logged_shares(context, numbers[column], mark)
    else:
        given = np.array(context.options.shares)
        if context.layout.totals and given.sum() > _ALL_SHARES:
            given /= given.sum()  # Totals are so precise that 0.333 for a third would show.
        scaled = np.rint(given * SHARE_SCALE).astype(np.int64)[places]
    out_of_range = (scaled <= 0) | (scaled > SHARE_SCALE)
    context.violations.append((out_of_range, f"{column} is not above 0 and at most 1"))
    return np.where(out_of_range, SHARE_SCALE, scaled)


def split_values(
    context: ValidationContext, revenue: np.ndarray, numbers: dict[str, pa.Array], mark: str
) -> np.ndarray:
    """As schemas/chunks.py lists them. The estimate is the inverse propensity score."""
    layout, drawn, drawn_from = context.layout, _drawn(context), context.block.drawn_from
    scaled = shares_as_given(context, drawn, numbers, mark)
    estimate = np.rint(revenue * (SHARE_SCALE / scaled))
    too_large = np.abs(estimate) > money.MAX_MICROS
    context.violations.append((too_large, "revenue divided by share is too large"))
    buckets = unit_buckets(context.columns[layout.split_unit]) if layout.split_unit else -1
    return np.column_stack(
        [
            np.where(too_large, 0, estimate).astype(np.int64),
            packed_draws(drawn, buckets),
            scaled,
            drawn_from[1] if drawn_from else np.zeros_like(drawn),
        ]
    )
