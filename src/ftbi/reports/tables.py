"""lift.csv, publishers.csv, algorithms.csv and actions.csv."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..schemas.settings import ALWAYS_RUN
from .advice import SERVE
from .advice.worth import NOTHING
from .columns import Columns, lift_columns, money_column, name_column, number_column, text_column
from .estimators import LIFTS, Estimator
from .intervals import VERDICTS
from .report import Report

_DAYS_AT_ONCE = 32_768


def lift_results(estimator: Estimator) -> Columns:
    columns: Columns = {}
    for name in LIFTS:
        columns |= lift_columns(f"lift_vs_{name}", estimator.policy(name).ends)
    columns["verdict"] = text_column(VERDICTS, estimator.policy("incumbent").verdict)
    return columns | estimator.extra_columns()


def _results(estimator: Estimator, selected: np.ndarray) -> Columns:
    sums, settings = estimator.sums, estimator.sums.settings
    columns = {name: pa.array(sums.count(name)) for name in ("auctions", "switches")}
    columns["selected"] = name_column(settings.algorithms).take(selected)
    revenue = dict(zip((*ALWAYS_RUN, *settings.algorithms), sums.money.T, strict=False))
    revenue[settings.policy] = sums.policy_revenue
    for name in ("ftbi", "ftl", "anh", "auto", settings.policy, *settings.algorithms):
        columns[f"revenue_{name}"] = money_column(revenue[name])
    return columns | lift_results(estimator)


def _days(report: Report, names: pa.Array) -> Iterator[Columns]:
    lifts, days = report.lifts, report.lifts.longs("day").astype(np.int32)
    for rows in np.array_split(np.arange(len(days)), len(days) // _DAYS_AT_ONCE + 1):
        key = {
            "publisher": names.take(lifts.owners[rows]),
            "day": pa.array(days[rows], pa.date32()),
        }
        yield key | _results(report.days.take(rows), report.selected[rows])


def _advice(report: Report) -> pa.Array:
    examples, codes = report.advice.distinct()
    labels = [report.advice.label(row, report.settings.algorithms) for row in examples]
    return text_column(labels, codes)


def _publishers(report: Report, names: pa.Array) -> Columns:
    pools, (gain, baseline, unknown) = report.pools, report.gain_and_baseline(report.publishers)
    return {
        "publisher": names,
        **_results(report.publishers, report.selected[report.day_ends - 1]),
        "advice": _advice(report),
        "pool": text_column(pools.names, pools.groups),
        "pool_verdict": text_column(
            VERDICTS, np.append(report.primary_lift(report.pooled).verdict, -1)[pools.groups]
        ),
        "gain": money_column(gain, unknown),
        "baseline": money_column(baseline, unknown),
    }


def _algorithms(report: Report, names: pa.Array) -> Columns:
    compared, lift = report.publishers, report.publishers.algorithms
    publisher, algorithm = np.indices(lift.value.shape)
    of_challengers = (np.where(algorithm, end, np.nan) for end in lift.ends)
    has_verdict = (algorithm > 0) & (compared.sums.detailed > 0)[:, None]
    return {
        "publisher": names.take(publisher.ravel()),
        "algorithm": name_column(report.settings.algorithms).take(algorithm.ravel()),
        "auctions": number_column(compared.traffic).cast(pa.int64()),
        "traffic": number_column(compared.traffic / compared.sums.auctions[:, None]),
        "revenue_per_thousand": number_column(compared.revenue_per_auction / 1000),
        "fill_rate": number_column(compared.fill_rate),
        **lift_columns("lift_vs_incumbent", of_challengers),
        "verdict": text_column(VERDICTS, np.where(has_verdict, lift.verdict, -1).ravel()),
    }


def _actions(report: Report, names: pa.Array) -> Columns:
    """Unlike the others, its amounts are money even where the log's are CPMs."""
    advice, worth, money = report.advice, report.worth, report.money
    choices = name_column([*report.settings.algorithms, report.settings.policy])
    columns = {
        "publisher": names,
        "advice": _advice(report),
        "algorithm": choices.take(pa.array(advice.algorithm, mask=advice.action != SERVE)),
        "worth_per_day": number_column(worth.worth / money.micros),
        "waiting_cost_per_day": number_column(worth.waiting_cost / money.micros),
        "meanwhile": choices.take(pa.array(worth.meanwhile, mask=worth.meanwhile == NOTHING)),
        "uncorrected_worth": number_column(worth.uncorrected / money.micros),
        "days": number_column(report.period(report.publishers)),
        "currency": name_column([money.currency] * len(names))
        if money.currency
        else pa.nulls(len(names)),
    }
    order = worth.by_urgency()
    return {name: column.take(order) for name, column in columns.items()}


def tables_of(report: Report) -> dict[str, Iterable[Columns]]:
    """By file name, each in parts. Those of lift.csv are computed as they are needed."""
    names = name_column(report.names)
    return {
        "lift.csv": _days(report, names),
        "publishers.csv": [_publishers(report, names)],
        "algorithms.csv": [_algorithms(report, names)],
        "actions.csv": [_actions(report, names)],
    }


def write_csv(stream: BinaryIO, parts: Iterable[Columns]) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, batch_size=16384)  # type: ignore
    for number, columns in enumerate(parts):
        if not number:
            csv.writer(header := io.StringIO(), lineterminator="\n").writerow(columns)
            stream.write(header.getvalue().encode())
        pyarrow.csv.write_csv(pa.table(columns), stream, options)  # type: ignore
