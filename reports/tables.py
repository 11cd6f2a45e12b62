"""lift.csv, publishers.csv and algorithms.csv."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..connectors.atomic import replacing
from ..schemas.records import format_money
from ..schemas.settings import ALWAYS_RUN
from .comparisons import EARNED_LIFTS, LIFTS, Comparisons
from .intervals import ENDS, VERDICTS
from .report import Report

Columns = dict[str, pa.Array]


def _inert(names: Sequence[str]) -> pa.Array:
    """A spreadsheet runs a cell that begins like a formula, but not after an apostrophe."""
    marks = tuple("=+-@\t\r'＝＋－＠")
    return pa.array(["'" + name if name.startswith(marks) else name for name in names], pa.string())


def _money(micros: np.ndarray, unknown: np.ndarray | None = None) -> pa.Array:
    if micros.dtype == object:
        return pa.array([*map(format_money, micros)], pa.string(), mask=unknown)
    return pa.array(micros, mask=unknown).cast(pa.decimal128(38, 0)).view(pa.decimal128(38, 6))


def _numbers(values: np.ndarray) -> pa.Array:
    return pa.array(values.ravel().round(10) + 0.0, from_pandas=True)


def _words(words: Sequence[str], codes: np.ndarray) -> pa.Array:
    """A negative code is an empty cell."""
    return pa.array(words, pa.string()).take(pa.array(codes, mask=codes < 0))


def _lift(name: str, ends: Iterable[np.ndarray]) -> Columns:
    return {name + end: _numbers(values) for end, values in zip(ENDS, ends, strict=True)}


def _results(comparisons: Comparisons, selected: np.ndarray) -> Columns:
    sums, settings = comparisons.sums, comparisons.sums.settings
    columns = {name: pa.array(sums.count(name)) for name in ("auctions", "switches")}
    columns["selected"] = _inert(settings.algorithms).take(selected)
    revenue = dict(zip((*ALWAYS_RUN, *settings.algorithms), sums.money.T, strict=False))
    revenue[settings.policy] = sums.policy_revenue
    for name in ("ftbi", "ftl", "anh", "auto", settings.policy, *settings.algorithms):
        columns[f"revenue_{name}"] = _money(revenue[name])
    for name in LIFTS:
        columns |= _lift(f"lift_vs_{name}", comparisons.policy(name).ends)
    columns["verdict"] = _words(VERDICTS, comparisons.policy("incumbent").verdict)
    if settings.split:
        columns["sample_ratio_mismatch"] = pa.array(comparisons.faults.mismatched.any(axis=1))
        columns["earned"] = _money(sums.earned, sums.detailed < sums.auctions)
        for name in EARNED_LIFTS:
            columns |= _lift(f"earned_vs_{name}", comparisons.earned(name).ends)
        verdicts = np.where(sums.detailed > 0, comparisons.earned("incumbent").verdict, -1)
        columns["earned_verdict"] = _words(VERDICTS, verdicts)
    return columns


def _days(report: Report, names: pa.Array) -> Columns:
    days = pa.array(report.lifts.longs("day").astype(np.int32), pa.date32())
    return {"publisher": names.take(report.lifts.owners), "day": days} | _results(
        report.days, report.selected
    )


def _publishers(report: Report, names: pa.Array) -> Columns:
    pools, (examples, codes) = report.pools, report.advice.distinct()
    advice = [report.advice.word(row, report.settings.algorithms) for row in examples]
    return {
        "publisher": names,
        **_results(report.publishers, report.selected[report.day_ends - 1]),
        "advice": _words(advice, codes),
        "pool": _words(pools.names, pools.groups),
        "pool_verdict": _words(
            VERDICTS, np.append(report.lead(report.pooled).verdict, -1)[pools.groups]
        ),
    }


def _algorithms(report: Report, names: pa.Array) -> Columns:
    compared, lift = report.publishers, report.publishers.algorithms
    publisher, algorithm = np.indices(lift.value.shape)
    of_challengers = (np.where(algorithm, end, np.nan) for end in lift.ends)
    judged = (algorithm > 0) & (compared.sums.detailed > 0)[:, None]
    return {
        "publisher": names.take(publisher.ravel()),
        "algorithm": _inert(report.settings.algorithms).take(algorithm.ravel()),
        "auctions": _numbers(compared.traffic).cast(pa.int64()),
        "traffic": _numbers(compared.traffic / compared.sums.auctions[:, None]),
        "revenue_per_thousand": _numbers(compared.revenue_per_auction / 1000),
        "fill_rate": _numbers(compared.fill_rate),
        **_lift("lift_vs_incumbent", of_challengers),
        "verdict": _words(VERDICTS, np.where(judged, lift.verdict, -1).ravel()),
    }


def tables_of(report: Report) -> dict[str, pa.Table]:
    """By file name."""
    names = _inert(report.names)
    makers = {"lift.csv": _days, "publishers.csv": _publishers, "algorithms.csv": _algorithms}
    return {file: pa.table(make(report, names)) for file, make in makers.items()}


def write_table(path: Path, table: pa.Table) -> None:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(table.column_names)
    with replacing(path) as stream:
        stream.write(header.getvalue().encode())
        options = pyarrow.csv.WriteOptions(include_header=False, batch_size=16384)  # type: ignore
        pyarrow.csv.write_csv(table, stream, options)  # type: ignore
