"""Parses one column of timestamps or amounts."""

import pyarrow as pa

from ftbi.formats.values.timestamps import parse_times
from tests.support.logs import read, write_csv


def times(texts, order=None, time_unit=None, timezone="UTC"):
    micros, problems, _ = parse_times(pa.array(texts), time_unit, timezone, lambda: order)
    return [
        None if problem else int(value) for value, problem in zip(micros, problems, strict=True)
    ]


def parse_on_both_paths(text, *arguments, **options):
    """A clean column takes Arrow's parser, and one with a bad value takes ours."""
    (alone,) = times([text], *arguments, **options)
    assert times([text, "?", None], *arguments, **options) == [alone, None, None]
    return alone


def read_column(tmp_path, name, values, delimiter=",", **options):
    base = {"publisher": "p", "timestamp": "2026-01-05", "revenue_a1": 1, "revenue_a2": 1}
    log = write_csv(
        tmp_path / "log", [base | {name: value} for value in values], delimiter=delimiter
    )
    return [row[1 if name == "timestamp" else 3] for row in read(log, len(values), **options)[0]]
