"""An element that the PTransform cannot use is rejected once, and the pipeline continues."""

from collections import defaultdict

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream

from ftbi import Selector, Settings
from ftbi.schemas import InputError
from ftbi.transforms import SelectAlgorithm
from tests.support.logs import START, auctions, without

GOOD = auctions(6)
ROWS = auctions(3, seed=1, publishers=["secret"])
COLUMNS = pa.Table.from_pylist(ROWS).to_pydict()
INCOMPLETE = without(COLUMNS, "revenue_a2")
UNEVEN = COLUMNS | {"revenue_a2": [1]}
NOT_UTF8 = pa.array([b"secret\xff"] * 3).view(pa.string())

# Each element with the start of its reason, and the columns and row count that describe it.
TABLES = {
    "table": (pa.table(INCOMPLETE), "no revenue_a2 column", [*INCOMPLETE], 3),
    "record batch": (pa.record_batch(INCOMPLETE), "no revenue_a2 column", [*INCOMPLETE], 3),
    "frame": (pd.DataFrame(INCOMPLETE), "no revenue_a2 column", [*INCOMPLETE], 3),
    "dict": (INCOMPLETE, "no revenue_a2 column", [*INCOMPLETE], 3),
    "other lists": ({"tags": ["secret"], "ids": []}, "no publisher column", ["tags", "ids"], 1),
    "empty lists": ({"tags": []}, "no publisher column", ["tags"], 0),
    "empty frame": (pd.DataFrame(), "no publisher column", [], 0),
    "ambiguous": (COLUMNS | {"Publisher": [1] * 3}, "2 columns", [*COLUMNS, "Publisher"], 3),
    "uneven": (UNEVEN, "the columns differ in length", [*COLUMNS], 3),
    "matrix": (COLUMNS | {"revenue_a1": np.ones((3, 2))}, "revenue_a1 must hold", [*COLUMNS], 3),
    "set": (COLUMNS | {"revenue_a1": {1, 2, 3}}, "revenue_a1 must hold", [*COLUMNS], 3),
    "series": (pd.Series(ROWS[0]), "a Series is one column", [], 5),
    "chunked array": (pa.chunked_array([["secret"]]), "a ChunkedArray is one column", [], 1),
}
CORRUPT = (pa.table(COLUMNS | {"publisher": NOT_UTF8}), "the table cannot be read", [*COLUMNS], 3)
OTHERS = [None, 7, "text", b"bytes", [], ROWS, ("key", ROWS[0]), np.ones(3), pa.array([1]), pd.NA]

OUTPUTS = defaultdict(list)


def collect(record, tag):
    OUTPUTS[tag].append(record)


def run(elements, bounded=True):
    OUTPUTS.clear()
    # Wrapped, so that Beam's sources treat every kind of element alike.
    source, runner = beam.Create([elements]), "FnApiRunner"
    if not bounded:
        source, runner = test_stream.TestStream(), "BundleBasedDirectRunner"
        for element in elements:
            source.add_elements([beam.window.TimestampedValue([element], START.timestamp())])
        source.advance_watermark_to_infinity()
    with beam.Pipeline(runner, PipelineOptions([], streaming=not bounded)) as pipeline:
        results = (
            pipeline | source | beam.FlatMap(iter) | SelectAlgorithm(Settings(decisions="all"))
        )
        for tag in ("decisions", "rejected"):
            _ = results[tag] | tag >> beam.Map(collect, tag)
    return OUTPUTS["decisions"], OUTPUTS["rejected"]


def assert_only_good_rows_are_used(decisions, rejected):
    assert sorted(d["auction_id"] for d in decisions) == sorted(r["auction_id"] for r in GOOD)
    assert len({(row["source"], row["position"]) for row in rejected}) == len(rejected)


both_modes = pytest.mark.parametrize("bounded", [True, False], ids=["bounded", "unbounded"])


@both_modes
def test_an_unusable_table_is_rejected_once_without_its_values(bounded):
    cases = [*TABLES.values(), CORRUPT]
    elements = [*GOOD[:3], *(case[0] for case in cases), pa.Table.from_pylist(GOOD[3:])]
    decisions, rejected = run(elements, bounded)
    assert_only_good_rows_are_used(decisions, rejected)
    assert len(rejected) == len(cases) and "secret" not in str(rejected)
    for element, reason, columns, rows in cases:
        description = {"type": type(element).__name__, "columns": columns, "rows": rows}
        assert any(r["reason"].startswith(reason) and r["row"] == description for r in rejected)


@both_modes
def test_any_other_element_is_rejected_once(bounded):
    records = [{}, {"tags": [], "note": "x"}, {"count": np.array(1)}]
    decisions, rejected = run([*OTHERS, *GOOD, *records], bounded)
    assert_only_good_rows_are_used(decisions, rejected)
    reasons = ["no publisher column"] * len(records) + ["not an object"] * len(OTHERS)
    assert sorted(row["reason"] for row in rejected) == reasons


def test_a_bounded_input_fails_if_no_element_has_the_columns():
    with pytest.raises(Exception, match=r"no revenue_a2 column\. Columns found: publisher"):
        run([pa.table(INCOMPLETE), pd.DataFrame(INCOMPLETE), None])
    assert not OUTPUTS


def test_an_unbounded_input_does_not():
    decisions, rejected = run([pa.table(INCOMPLETE)], bounded=False)
    assert not decisions and [row["reason"] for row in rejected] == ["no revenue_a2 column"]


@pytest.mark.parametrize(("other", "count"), [(pa.table(COLUMNS)[:0], 1), (UNEVEN, 2)])
def test_an_element_with_the_columns_but_no_usable_row_prevents_the_failure(other, count):
    decisions, rejected = run([pa.table(INCOMPLETE), other])
    assert not decisions and len(rejected) == count


@pytest.mark.parametrize("name", [name for name in TABLES if not name.startswith("empty")])
def test_the_selector_raises_instead(name):
    table, reason, *_ = TABLES[name]
    with pytest.raises(InputError, match=reason):
        Selector().learn(table)
