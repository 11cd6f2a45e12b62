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


def _why_unusable(name: str, context: ValidationContext) -> str | None:
    """For an algorithm that the run's settings do not name."""
    if not context.layout.share:
        return "is not one of --algorithms, so --shares has no share for it"
    if name.lower() in RESERVED_NAMES:
        return "is the name of a policy; rename it with --alias"
    return "is too long" if len(name.encode()) > MAX_NAME_BYTES else None


def _algorithms(context: ValidationContext, groups: np.ndarray) -> np.ndarray:
    """Each row's, as `packed_draws` takes it. It also sets the headers that name them."""
    column, named = context.layout.algorithm or "", context.layout.algorithms
    logged, of_row = distinct_names(context.columns[column])
    names = [algorithm_name(name, context.options.aliases, named) for name in logged]
    context.violations.append((of_row < 0, f"{column} is missing"))
    codes, problems = np.zeros(len(names) + 1, np.int64), dict[str, list[int]]()
    for index, name in enumerate(names):
        if name in named:
            codes[index] = named.index(name)
        elif problem := _why_unusable(name, context):
            problems.setdefault(problem, []).append(index)
        else:
            codes[index] = name_hash(name)
    context.violations += ((np.isin(of_row, at), f"{column} {why}") for why, at in problems.items())
    drawn = codes[of_row]
    if context.block.drawn_from:
        context.headers = context.block.drawn_from[0]
    elif codes.max() >= MAX_ALGORITHMS:
        context.headers = _naming(
            context, names, groups, np.where(drawn >= MAX_ALGORITHMS, of_row, -1)
        )
    return drawn


def _naming(
    context: ValidationContext, names: list[str], groups: np.ndarray, unnamed: np.ndarray
) -> Headers:
    """A header for each publisher. `unnamed` has each row's index into `names`, or -1."""
    by_publisher: list[list[str]] = [[] for _ in range(groups.max() + 1)]
    for pair in np.unique((groups * len(names) + unnamed)[unnamed >= 0]).tolist():
        by_publisher[pair // len(names)].append(names[pair % len(names)])
    joined = sorted({name for own in by_publisher for name in own})
    for name in joined[:_MAX_WARNINGS]:
        warning = (
            f"{printable(name, 60)} is not in --algorithms, and joined the test when it was first "
            "drawn. If it is another algorithm's name, use --alias"
        )
        context.stats.warnings[warning] = 1
    if len(joined) > _MAX_WARNINGS:
        context.stats.warnings["More names are not in --algorithms; see algorithms.csv"] = 1
    return Headers([RunningSet(tuple(own)) for own in by_publisher], groups.copy())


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


def split_values(
    context: ValidationContext,
    groups: np.ndarray,
    revenue: np.ndarray,
    shares: pa.Array | None,
    mark: str,
) -> np.ndarray:
    """As schemas/chunks.py lists them. The estimate is the inverse propensity score."""
    layout, drawn, drawn_from = (
        context.layout,
        _algorithms(context, groups),
        context.block.drawn_from,
    )
    if shares is None:
        scaled = np.rint(np.array(context.options.shares) * SHARE_SCALE).astype(np.int64)[drawn]
    else:
        scaled = _logged_shares(context, shares, mark)
    out_of_range = (scaled <= 0) | (scaled > SHARE_SCALE)
    context.violations.append((out_of_range, f"{layout.share} is not above 0 and at most 1"))
    estimate = np.rint(revenue * (SHARE_SCALE / np.where(out_of_range, SHARE_SCALE, scaled)))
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
