"""Beam's schema types into SelectAlgorithm, and out of it."""

import json
from datetime import date
from decimal import Decimal
from typing import NamedTuple, Optional

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing import test_stream
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from ftbi import SelectAlgorithm, Settings
from ftbi.schemas.outputs import KINDS
from ftbi.schemas.times import to_micros
from ftbi.transforms.row_types import to_record
from tests.support.keyed import as_split
from tests.support.logs import auctions, replay
from tests.support.pipelines import assert_equals_replay, collect, run, stamped

ROWS = auctions(300)


class Auction(NamedTuple):
    publisher: str
    timestamp: Timestamp
    auction_id: Optional[str]  # noqa: UP045
    revenue_a1: Decimal
    revenue_a2: Optional[float]  # noqa: UP045


beam.coders.registry.register_coder(Auction, beam.coders.RowCoder)


def typed(row):
    timestamp = Timestamp(micros=to_micros(row["timestamp"]))
    return row | {"timestamp": timestamp, "revenue_a1": Decimal(row["revenue_a1"])}


@pytest.mark.parametrize("form", [dict, beam.Row, Auction])
def test_instants_decimals_and_nullable_fields(tmp_path, form):
    rows = [*ROWS, ROWS[-1] | {"publisher": "no id", "auction_id": None}]
    unusable = [{"revenue_a2": None}, {"timestamp": MAX_TIMESTAMP}]
    elements = [*map(typed, rows), *(typed(ROWS[0]) | fields for fields in unusable)]
    source = beam.Create([form(**element) for element in elements], reshuffle=False)
    seen = run(source | beam.Reshuffle(), SelectAlgorithm())
    assert_equals_replay(seen, replay(tmp_path, rows))
    assert sorted(row["reason"].split()[0] for row in seen["rejected"]) == [
        "revenue_a2",
        "timestamp",
    ]


def test_a_rejected_record_is_json_whatever_the_row_held():
    odd = {"b": b"\xff", "d": date(2026, 1, 1), "n": np.float32(1.5), "s": {1}, "r": beam.Row(x=1)}
    bad = [row | {"revenue_a2": float("nan")} for row in ROWS[:2]]
    conflicting = [ROWS[5], ROWS[5] | {"revenue_a1": 99}]
    elements = [typed(bad[0]) | odd, pa.Table.from_pylist(bad[1:]), object(), *conflicting]
    rejected = run(beam.Create(elements), SelectAlgorithm())["rejected"]
    assert len(rejected) == 4 and json.loads(json.dumps(rejected, allow_nan=False)) == rejected
    (row,) = [r["row"] for r in rejected if isinstance(r["row"], dict) and "r" in r["row"]]
    assert (row["timestamp"], row["r"], row["n"]) == (
        ROWS[0]["timestamp"].isoformat(),
        {"x": 1},
        1.5,
    )


@pytest.mark.parametrize("good", [0, 1])
def test_it_warns_when_every_row_is_rejected(caplog, good):
    rows = ROWS[:good] + [row | {"revenue_a1": "?"} for row in ROWS[good:12]]
    stream = test_stream.TestStream().add_elements(stamped(rows[:10]))
    for source in (beam.Create(rows), stream.advance_watermark_to_infinity()):
        caplog.clear()
        run(source, SelectAlgorithm())
        assert ("were all rejected" in caplog.text and "revenue_a1" in caplog.text) == (not good)


@pytest.mark.parametrize("split", [False, True])
def test_rows_survive_a_shuffle_and_hold_what_the_dicts_do(split):
    rows = as_split(ROWS) if split else ROWS
    settings, source = Settings(policy="forecast", split=split), [*rows, {"publisher": "bad"}]

    def shuffled(pipeline):
        results = pipeline | beam.Create(source) | SelectAlgorithm(settings, as_rows=True)
        for kind, output in results.items():
            assert len(named_fields_from_element_type(output.element_type)) > 3, kind
        by_publisher = beam.GroupBy("publisher").aggregate_field("auctions", sum, "auctions")
        return {"totals": results["lift"] | by_publisher} | {
            kind: results[kind] | f"Shuffle {kind}" >> beam.Reshuffle() for kind in KINDS
        }

    ours, theirs = collect(shuffled), run(beam.Create(source), SelectAlgorithm(settings))
    assert sum(total.auctions for total in ours["totals"]) == 300 and len(ours["totals"]) == 3
    for kind in ("decisions", "lift", "selection"):
        records = [to_record(row, kind) for row in ours[kind]]
        assert len(records) == len(theirs[kind]) and all(r in theirs[kind] for r in records)
    assert [json.loads(row.row) for row in ours["rejected"]] == [{"publisher": "bad"}]
