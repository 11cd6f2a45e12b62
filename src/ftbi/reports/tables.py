"""The report's CSV tables."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..schemas.records import MILLION
from ..schemas.settings import ALWAYS_RUN
from .advice import SERVE
from .advice.winners import EXTEND, ladder_steps
from .advice.worth import NOTHING
from .columns import (
    Columns,
    lift_columns,
    money_column,
    name_column,
    number_column,
    text_column,
    time_column,
)
from .estimates import Estimates
from .estimators import LIFTS, Estimator
from .intervals import VERDICTS, ratio
from .report import Report
from .segments import Segments
from .sums import Sums
from .text.segments import in_brief

_DAYS_AT_ONCE, _AMOUNTS_AT_ONCE = 16_384, 1 << 21


def lift_results(estimator: Estimator) -> Columns:
    columns: Columns = {}
    for name in LIFTS:
        columns |= lift_columns(f"lift_vs_{name}", estimator.policy(name).ends)
    columns["verdict"] = text_column(VERDICTS, estimator.policy("incumbent").verdict)
    return columns | estimator.extra_columns()


def _revenue_by_name(sums: Sums) -> Iterator[tuple[str, pa.Array]]:
    """Empty where an algorithm was not running."""
    rows, columns = sums.is_listed.nonzero()
    revenue = np.zeros((len(sums.algorithms), len(sums)), sums.money.dtype)
    unknown, at = np.ones(revenue.shape, bool), (sums.columns[rows, columns], rows)
    revenue[at], unknown[at] = sums.algorithm_revenue[rows, columns], False
    return zip(sums.algorithms, map(money_column, revenue, unknown), strict=True)


def _results(report: Estimates, estimator: Estimator, selected: np.ndarray) -> Columns:
    sums, policy = estimator.logged, report.settings.policy
    columns = {name: pa.array(sums.count(name)) for name in ("auctions", "switches")}
    columns["selected"] = name_column(report.choices).take(selected)
    revenue = dict(zip(ALWAYS_RUN, sums.money.T, strict=False)) | {policy: sums.policy_revenue}
    for name in ("ftbi", "ftl", "anh", "auto", policy):
        columns[f"revenue_{name}"] = money_column(revenue[name])
    for name, column in _revenue_by_name(sums):
        columns.setdefault(f"revenue_{name}", column)
    return columns | lift_results(estimator)


def _days(report: Report, names: pa.Array) -> Iterator[Columns]:
    _, largest, owners = report.lifts.days
    days = report.lifts.longs("day")[largest].astype(np.int32)
    at_once = min(_DAYS_AT_ONCE, _AMOUNTS_AT_ONCE // len(report.algorithms) + 1)
    for rows in np.array_split(np.arange(len(days)), len(days) // at_once + 1):
        key = {
            "publisher": names.take(owners[rows]),
            "day": pa.array(days[rows], pa.date32()),
        }
        yield key | _results(report, report.days.take(rows), report.selected[rows])


def _advice(report: Estimates) -> pa.Array:
    examples, codes = report.advice.distinct()
    labels = [report.advice.label(row, report.algorithms) for row in examples]
    return text_column(labels, codes)


def _totals(report: Estimates, pool: pa.Array, pool_verdict: pa.Array) -> Columns:
    gain, baseline, unknown = report.gain_and_baseline(report.publishers)
    return {
        **_results(report, report.publishers, report.selected[report.day_ends - 1]),
        "advice": _advice(report),
        "pool": pool,
        "pool_verdict": pool_verdict,
        "gain": money_column(gain, unknown),
        "baseline": money_column(baseline, unknown),
    }


def _publishers(report: Report, names: pa.Array) -> Columns:
    pools, verdicts = report.pools, np.append(report.primary_lift(report.pooled).verdict, -1)
    of_pools = text_column(pools.names, pools.groups), text_column(VERDICTS, verdicts[pools.groups])
    return {"publisher": names, **_totals(report, *of_pools)}


def _comparisons(report: Report, compared: Estimator, owners: pa.Array) -> tuple[Columns, tuple]:
    """A row for each of the estimator's and each algorithm that it has; and their indexes."""
    sums, lift, algorithms = compared.sums, compared.algorithms, name_column(report.algorithms)
    at = rows, columns = sums.is_listed.nonzero()
    is_compared = (columns > 0) & sums.has_run[at]
    of_challengers = (np.where(is_compared, end[at], np.nan) for end in lift.ends)
    verdicts = np.where(is_compared & (sums.detailed > 0)[rows], lift.verdict[at], -1)
    first, last = (time_column(t[at], sums.compared[at] == 0) for t in sums.compared_period)
    return {
        "publisher": owners.take(rows),
        "algorithm": algorithms.take(sums.columns[at]),
        "auctions": number_column(compared.traffic[at].round()).cast(pa.int64()),
        "traffic": number_column(ratio(compared.traffic[at], sums.auctions[rows], np.nan)),
        "revenue_per_thousand": number_column(compared.revenue_per_thousand[at] / MILLION),
        "fill_rate": number_column(compared.fill_rate[at]),
        **lift_columns("lift_vs_incumbent", of_challengers),
        "verdict": text_column(VERDICTS, verdicts),
        "incumbent": algorithms.take(sums.columns[rows, 0]),
        "compared_auctions": number_column(sums.compared[at]).cast(pa.int64()),
        "compared_from": first,
        "compared_until": last,
    }, at


def _algorithms(report: Report, names: pa.Array) -> Columns:
    columns, at = _comparisons(report, report.publishers, names)
    return columns | {"running": pa.array(report.phases.running[at])}


def _phases(report: Report, names: pa.Array) -> Columns:
    sums, owners, is_current = report.phases.by_phase
    columns, (rows, _) = _comparisons(report, report.by_phase, names.take(owners))
    first, last = (time_column(times[rows]) for times in (sums.first, sums.last))
    is_pin = sums.in_pins.sum(axis=1) > 0
    head = {
        "publisher": columns["publisher"],
        "phase": pa.array((np.arange(len(owners)) - owners.searchsorted(owners) + 1)[rows]),
        "from": first,
        "until": last,
        "status": text_column(("past", "counted", "pin"), np.where(is_pin, 2, is_current)[rows]),
    }
    has_row = ~is_pin[rows] | (columns["auctions"].to_numpy() > 0)
    kept = (name for name in columns if not name.startswith("compared_"))
    return {n: c.filter(has_row) for n, c in (head | {n: columns[n] for n in kept}).items()}


def _history(report: Report, names: pa.Array) -> Columns:
    events = [event for own in report.phases.events for event in own]
    owners = np.arange(len(report.names)).repeat([*map(len, report.phases.events)] or 0)
    return {
        "publisher": names.take(owners),
        "timestamp": time_column(np.array([e.timestamp for e in events], int)),
        "algorithm": name_column([event.algorithm for event in events]),
        "event": pa.array([event.what for event in events], pa.string()),
    } | ({"segment": name_column([e.segment or "" for e in events])} if report.segments else {})


def _actions(report: Estimates, key: Columns, more: Columns) -> Columns:
    """Unlike the others, its amounts are money even where the log's are CPMs."""
    advice, worth, money = report.advice, report.worth, report.money
    choices, count = name_column([*report.algorithms, report.settings.policy]), len(report.names)
    columns = {
        **key,
        "advice": _advice(report),
        "algorithm": choices.take(pa.array(advice.named, mask=advice.action != SERVE)),
        "worth_per_day": number_column(worth.worth / money.micros),
        "waiting_cost_per_day": number_column(worth.waiting_cost / money.micros),
        "meanwhile": choices.take(pa.array(worth.meanwhile, mask=worth.meanwhile == NOTHING)),
        "uncorrected_worth": number_column(worth.uncorrected / money.micros),
        "days": number_column(report.advice_period),
        "currency": name_column([money.currency] * count) if money.currency else pa.nulls(count),
        **more,
    }
    if not np.isnan(ladder_steps(report.algorithms)).all():
        columns["ladder"] = text_column(EXTEND, np.where(report.ladder, report.ladder, -1))
    order = worth.by_urgency()
    return {name: column.take(order) for name, column in columns.items()}


def _segment_tables(segments: Segments, names: pa.Array) -> dict[str, Iterable[Columns]]:
    key = {"publisher": names.take(segments.owners), "segment": name_column(segments.segment_names)}
    totals = _totals(segments, *[pa.nulls(len(segments.names), pa.string())] * 2)
    (columns, named, lift, _), sums = segments.winners, segments.publishers.sums
    found = {
        "traffic": number_column(segments.traffic),
        "gain_per_day": number_column(segments.gains / segments.period(segments.publishers)),
        "verdict": text_column(VERDICTS, segments.primary_lift(segments.publishers).verdict),
        "winner": name_column(segments.algorithms).take(named),
        **lift_columns("winner_vs_incumbent", (np.where(columns, e, np.nan) for e in lift.ends)),
        "winner_verdict": text_column(
            VERDICTS, np.where(columns * sums.detailed, lift.verdict, -1)
        ),
    }
    return {"segments.csv": [key | totals], "segment_actions.csv": [_actions(segments, key, found)]}


def tables_of(report: Report) -> dict[str, Iterable[Columns]]:
    """By file name, each in parts. Those of lift.csv are computed as they are needed."""
    names = name_column(report.names)
    more, of_segments = {}, {}
    if segments := report.segments:
        more, of_segments = (
            {"segments": name_column(in_brief(segments))},
            _segment_tables(segments, names),
        )
    return of_segments | {
        "lift.csv": _days(report, names),
        "publishers.csv": [_publishers(report, names)],
        "algorithms.csv": [_algorithms(report, names)],
        "actions.csv": [_actions(report, {"publisher": names}, more)],
        "phases.csv": [_phases(report, names)],
        "history.csv": [_history(report, names)],
    }


def write_csv(stream: BinaryIO, parts: Iterable[Columns]) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, batch_size=16384)  # type: ignore
    for number, columns in enumerate(parts):
        if not number:
            csv.writer(header := io.StringIO(), lineterminator="\n").writerow(columns)
            stream.write(header.getvalue().encode())
        pyarrow.csv.write_csv(pa.table(columns), stream, options)  # type: ignore
