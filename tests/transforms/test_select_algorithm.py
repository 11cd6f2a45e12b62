"""The public PTransform in a user's own pipeline: in batch, and on a TestStream."""

import random
from datetime import timedelta

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.testing import test_stream

from ftbi.connectors.results.folder import latest_lifts
from ftbi.runtime import schedule
from ftbi.schemas import Settings
from ftbi.transforms import SelectAlgorithm
from tests.support.logs import START, auctions, replay
from tests.support.pipelines import SEEN, assert_equals_replay, run, stamped


@pytest.mark.parametrize("form", ["dicts", "rows", "tables"])
def test_a_batch_of_records_or_columns_equals_the_replay(tmp_path, form):
    rows = auctions(400)
    elements = {
        "dicts": rows,
        "rows": [beam.Row(**row | {"timestamp": row["timestamp"].isoformat()}) for row in rows],
        "tables": [pa.Table.from_pylist(rows[150:]), pa.RecordBatch.from_pylist(rows[:150])],
    }[form]
    seen = run(beam.Create(elements), SelectAlgorithm())
    assert_equals_replay(seen, replay(tmp_path, rows))
    last = {lift["publisher"]: lift["selected"] for lift in latest_lifts(seen["lift"])}
    assert {s["publisher"]: s["algorithm"] for s in seen["selection"]} == last


def test_bad_records_are_rejected():
    (good,) = auctions(1)
    seen = run(
        beam.Create([good, good | {"revenue_a2": float("nan")}, {"publisher": "p"}, 7]),
        SelectAlgorithm(),
    )
    reasons = sorted(row["reason"] for row in seen["rejected"])
    assert reasons == ["no timestamp column", "not an object", "revenue_a2 is not finite"]
    assert [lift["auctions"] for lift in seen["lift"]] == [1]


@pytest.mark.parametrize(
    "form", [list, lambda rows: [pa.Table.from_pylist(rows)], lambda rows: [pd.DataFrame(rows)]]
)
def test_a_batch_is_refused_where_the_command_would_be(form):
    rows = auctions(30)
    mixed = [row | {"currency": "JPY" if row["publisher"] == "NA" else "USD"} for row in rows]
    lacking = [{name: row[name] for name in row if name != "revenue_a2"} for row in rows]
    for given, message in ((mixed, "in JPY and USD"), (lacking, "no revenue_a2 column")):
        with pytest.raises(Exception, match=message):
            run(beam.Create(form(given)), SelectAlgorithm())
        assert not SEEN
    seen = run(beam.Create(form(mixed)), SelectAlgorithm(Settings(currency="USD")))
    assert {lift["publisher"] for lift in seen["lift"]} == {"007", "news.example"}
    assert {row["reason"] for row in seen["rejected"]} == {"the currency is not USD"}


def test_nan_is_no_publisher_and_beam_has_nothing_to_warn_of(caplog):
    nameless = auctions(1)[0] | {"publisher": float("nan")}
    seen = run(beam.Create([nameless, pa.Table.from_pylist([nameless])]), SelectAlgorithm())
    assert [row["reason"] for row in seen["rejected"]] == ["publisher is missing"] * 2
    assert not seen["lift"] and "type hint" not in caplog.text


def test_an_endless_input_never_adds_a_publishers_yen_to_its_dollars():
    rows = [row | {"currency": "USD"} for row in auctions(20, publishers=["p"])]
    stream = test_stream.TestStream().add_elements(stamped(rows[:10]))
    stream.advance_watermark_to(rows[9]["timestamp"].timestamp())
    stream.add_elements(stamped([rows[-1] | {"currency": "JPY"}]))
    stream.add_elements(stamped(rows[10:-1]))
    seen = run(stream.advance_watermark_to_infinity(), SelectAlgorithm())
    assert ["currency" in row["reason"] for row in seen["rejected"]] == [True]
    assert [lift["auctions"] for lift in latest_lifts(seen["lift"])] == [19]


@pytest.mark.parametrize(("reset", "few"), [("day", 8192), ("never", 10)])
def test_a_disordered_stream_equals_the_replay_and_emits_as_it_goes(
    tmp_path, monkeypatch, reset, few
):
    monkeypatch.setattr(schedule, "_SMALL_BUFFER", few)
    rows, jitter, lateness = auctions(300), random.Random(0), timedelta(hours=1)
    arriving = sorted(rows, key=lambda row: row["timestamp"] + jitter.random() * lateness)
    stream = test_stream.TestStream()
    for start in range(0, len(rows), 30):
        stream.add_elements(stamped(arriving[start : start + 30]))
        stream.advance_watermark_to(
            max(row["timestamp"] for row in arriving[: start + 30]).timestamp()
        )
    settings = Settings(reset=reset, delay=timedelta(minutes=5))
    seen = run(stream.advance_watermark_to_infinity(), SelectAlgorithm(settings, lateness))
    assert_equals_replay(seen, replay(tmp_path, rows, "--reset", reset, "--delay", "5m"))
    assert not seen["rejected"]
    for decision, emitted in zip(seen["decisions"], seen["decisions times"], strict=True):
        assert 3600 < emitted - decision["timestamp"].timestamp() < 2 * 3600
    assert len(seen["lift"]) > 3 * len(latest_lifts(seen["lift"]))


def test_an_auction_behind_what_was_released_is_late_even_after_its_day_has_closed():
    def at(minutes):
        return stamped([auctions(1)[0] | {"timestamp": START + timedelta(minutes=minutes)}])

    stream = test_stream.TestStream().add_elements(at(10))
    stream.advance_watermark_to(START.timestamp() + 3600).add_elements(at(5))
    stream.advance_watermark_to(START.timestamp() + 86400).add_elements(at(20))
    seen = run(stream.advance_watermark_to_infinity(), SelectAlgorithm())
    assert [row["reason"] for row in seen["rejected"]] == ["late", "late"]
    assert {lift["auctions"] for lift in seen["lift"]} == {1}
