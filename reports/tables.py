"""lift.csv and publishers.csv."""

import csv
import io
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..schemas.atomic import replacing
from ..schemas.records import format_money
from ..schemas.settings import POLICIES
from .cautions import mismatched
from .intervals import VERDICTS
from .sums import LIFTS, Sums

_ENDS = ("", "_low", "_high", "_anytime_low", "_anytime_high")


def _inert(names: list[str]) -> pa.Array:
    """A spreadsheet runs a cell that begins like a formula, but not after an apostrophe."""
    marks = tuple("=+-@\t\r'＝＋－＠")
    return pa.array(["'" + name if name.startswith(marks) else name for name in names], pa.string())


def _money(micros: np.ndarray) -> pa.Array:
    try:
        return (
            pa.array(micros.astype(np.int64)).cast(pa.decimal128(38, 0)).view(pa.decimal128(38, 6))
        )
    except OverflowError:
        return pa.array(map(format_money, micros))


def write_table(path: Path, sums: Sums, days: list[date] | None) -> None:
    columns = {"publisher": _inert(sums.publishers)}
    if days is not None:
        columns["day"] = pa.array(days, pa.date32())
    columns |= {name: pa.array(sums.count(name)) for name in ("auctions", "switches")}
    columns["selected"] = _inert(sums.selected)
    revenue = dict(zip((*POLICIES, *sums.settings.algorithms), sums.revenue.T, strict=True))
    for name in ("ftbi", "ftl", "anh", "auto", *sums.settings.algorithms):
        columns[f"revenue_{name}"] = _money(revenue[name])
    lifts = {name: sums.lift(name) for name in LIFTS}
    for name, lift in lifts.items():
        for end, values in zip(_ENDS, lift, strict=False):
            columns[f"lift_vs_{name}{end}"] = pa.array(values.round(10) + 0.0, from_pandas=True)
    columns["verdict"] = pa.array(VERDICTS).take(lifts["incumbent"].verdict)
    if sums.settings.split:
        columns["sample_ratio_mismatch"] = pa.array(mismatched(sums).any(axis=1))
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(columns)
    with replacing(path) as stream:
        stream.write(header.getvalue().encode())
        options = pyarrow.csv.WriteOptions(include_header=False)  # type: ignore
        pyarrow.csv.write_csv(pa.table(columns), stream, options)  # type: ignore
