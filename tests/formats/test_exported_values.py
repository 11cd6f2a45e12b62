"""Zones, units, currencies, ids and nulls, as other systems write them."""

import json
import uuid
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ftbi.schemas import InputError
from ftbi.schemas.times import to_micros
from tests.support.inputs.values import parse_on_both_paths, read_column, times
from tests.support.logs import (
    as_read,
    auctions,
    csv_text,
    ftbi,
    read,
    read_all,
    replay,
    rows_counted,
    save,
    without,
    write_csv,
)

ROWS = auctions(60)
CLEAN = sorted(as_read(ROWS))
MOMENT = to_micros(datetime(2026, 3, 7, 1, 21, 54, tzinfo=UTC))
NULLS = ["", "\\N", "NULL", "null", "NA", "N/A", "None", "nan", "<NA>", "(null)", "-"]


@pytest.mark.parametrize(
    "text",
    [
        *("2026-03-06-20:21:54", "2026-03-06-20.21.54.000000", "Mar 6, 2026, 8:21:54\u202fPM"),
        *("2026-03-06 17:21:54.000 America/Los_Angeles", "2026-03-07T10:21:54[Asia/Tokyo]"),
        *("2026-03-07T10:21:54+09:00[Asia/Tokyo]", "2026-03-07T01:21:54Z[Asia/Tokyo]"),
        *("2026-03-07 10:21:54 (Asia/Tokyo)", "2026-03-07T10:21:54[+09:00]"),
        *("2026-03-07 01:21:54 (UTC)", "2026-03-07T01:21:54Z[UTC]", "2026-03-07 10:21:54 Japan"),
        *(
            "2026-03-07 06:51:54 UTC+5:30",
            "2026-03-06 20:21:54 Etc/GMT+5",
            "2026-03-06 20:21:54 EST",
        ),
        *("2026-03-07 02:21:54 +0100 CET", "2026-03-07 01:21:54 +0000 UTC"),
        *(
            "Sat Mar 07 01:21:54 UTC 2026",
            "Fri Mar 06 20:21:54 EST 2026",
            "Fri Mar  6 20:21:54 2026",
        ),
        "Sat Mar 07 2026 02:21:54 GMT+0100 (Central European Standard Time)",
        *("3/6/2026 8:21:54 PM America/New_York", "20260307T102154[Asia/Tokyo]"),
        *("1.772846514E9", "1.772846514e+12", "1,772846514E+09", "17728465140e-1"),
        *("00001772846514000000", "2026-03-07T22:21:54+2100"),
    ],
)
def test_a_zone_in_any_notation_is_applied(text):
    assert parse_on_both_paths(text, "mdy", timezone="America/New_York") == MOMENT


@pytest.mark.parametrize(
    "ending",
    [
        *(" (PST)", "[Mars/Olympus]", " CET", " (Pacific Standard Time)", "+01:00[Asia/Tokyo]"),
        *(" +0100 UTC", " EDT", "+25:00", " UTC Tokyo", " (approx)", "[u-ca=hebrew]", "Z+1x"),
    ],
)
def test_an_invalid_zone_rejects_the_row(ending):
    assert parse_on_both_paths(f"2026-03-07 01:21:54{ending}", timezone="America/New_York") is None


def test_an_abbreviation_disambiguates_a_repeated_hour():
    texts = ["2026-11-01 01:30 EDT", "2026-11-01 01:30 EST"]
    assert times(texts, timezone="America/New_York") == times(
        ["2026-11-01 05:30", "2026-11-01 06:30"]
    )


def test_one_bad_value_does_not_change_how_a_column_is_read(tmp_path):
    assert times(["2026030701", "2026030724", "2026030702", "2026139999"]) == [None] * 4
    assert times(["2026999999", "2026999998"]) == [2026999999 * 10**6, 2026999998 * 10**6]
    assert times(["1.77285E+12"]) == [None]
    assert read_column(tmp_path, "revenue_a1", ["1.234", "see note,12"]) == [1_234_000]
    dates = ["13/02/2026"] * 20 + ["01/02/2026", "02/13/2026"]
    assert read_column(tmp_path, "timestamp", dates)[-1:] == times(["2026-02-01"])
    with pytest.raises(InputError, match="--date-order"):
        read_column(tmp_path, "timestamp", ["01/02/2026", "31/02/2026"])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *(("revenue_a2", n) for n in ("TestRevenueMicros", "MICROS_B", "revmicros", "b (micros)")),
        *((None, n) for n in ("revenue_micros_a2", "Revenue A2 in micros", "revenueA2Micros")),
        ("revenue_a2_micros", "TestMicros"),
        ("revenue_a2_micros", "test"),
    ],
)
def test_a_column_named_micros_is_converted(tmp_path, ours, theirs):
    rows = [without(r, "revenue_a2") | {theirs: int(r["revenue_a2"] * 10**6)} for r in ROWS]
    columns = ((ours, theirs),) if ours else ()
    log = write_csv(tmp_path / "log", rows)
    assert read_all(log, rows=60, columns=columns, algorithms=("a1", "a2")) == (CLEAN, [], [])


def test_microsoft_is_no_unit(tmp_path):
    rows = [without(r, "revenue_a2") | {"revenue_microsoft": r["revenue_a2"]} for r in ROWS]
    assert read_all(write_csv(tmp_path / "log", rows), rows=60)[0] == CLEAN


@pytest.mark.parametrize(
    "name",
    [
        *("cur", "Currency Code", "currencyCode", "ccy", "bid_currency", "bidfloorcur", "ext.cur"),
        *("revenue_currency", "revenue_a2_currency", "currency_a2", "a2_cur", "payout_currency"),
    ],
)
def test_a_currency_is_found_under_its_usual_names(tmp_path, name):
    rows = [row | {name: "USD"} for row in ROWS]
    assert read_all(write_csv(tmp_path / "log", rows), rows=60) == (CLEAN, [], [])
    with pytest.raises(InputError, match="JPY and USD"):
        read_all(write_csv(tmp_path / "log", [*rows, ROWS[0] | {name: "jpy"}]), rows=61)


@pytest.mark.parametrize(
    ("more", "refused"),
    [
        ({"currency_a1": "USD", "currency_a2": "EUR"}, True),
        ({"currency": "USD", "cur": "EUR"}, True),
        ({"is_multi_currency": "yes", "has_currency": "no"}, False),
        ({"revenue_b_usd": 1, "revenue_c_eur": 1}, True),
        (
            {"currency": "USD", "originalCurrency": "EUR", "currency_rate": 1.1, "cur_page": 3},
            False,
        ),
        ({"currency": "USD", "revenue_cur": 1, "revenue_second_try": 1}, False),
    ],
)
def test_two_currencies_in_one_row_are_never_compared(tmp_path, more, refused):
    log = write_csv(tmp_path / "log", [row | more for row in ROWS])
    if refused:
        with pytest.raises(InputError, match="EUR and USD"):
            read_all(log, rows=60)
    else:
        assert len(read_all(log, rows=60)[0]) == 60


def warnings_of(tmp_path, capsys, rows, *options):
    replay(tmp_path, rows, *options)
    return " ".join(line for line in capsys.readouterr().out.splitlines() if "Warning" in line)


def test_the_cpm_check_is_for_each_publisher(tmp_path, capsys):
    rows = [
        r | {"revenue_a2": r["revenue_a2"] / (1000 if r["publisher"] == "NA" else 1)} for r in ROWS
    ]
    assert "what a2 did (NA). One of them may be in CPM" in warnings_of(tmp_path, capsys, rows)


@pytest.mark.parametrize(("factor", "warned"), [(1000, True), (0.001, True), (0.02, False)])
def test_bids_are_compared_with_reserves_for_a_unit_mismatch(tmp_path, factor, warned):
    bids = {"timestamp": "2026-01-05", "bid_1": 2, "bid_2": 1, "reserve_a": 1}
    rows = [bids | {"publisher": p, "reserve_b": f} for p, f in [("p", 1), ("q", factor)] * 9]
    warnings = read(write_csv(tmp_path / "log", rows), 18)[2]
    assert ["reserve_b" in w and "(q)" in w for w in warnings] == [True] * warned


@pytest.mark.parametrize("name", ["ad_unit", "adUnitCode", "Ad unit ID"])
def test_ad_units_are_added_up_and_only_a_repeated_one_is_a_duplicate(tmp_path, name):
    halves = [
        r | {"revenue_a1": r["revenue_a1"] / 2, "revenue_a2": r["revenue_a2"] / 2} for r in ROWS
    ]
    rows = [
        row | {name: unit, "ad_unit_name": "x"} for unit in ("top", "", "top") for row in halves
    ]
    ours, theirs = replay(tmp_path / "units", rows), replay(tmp_path, ROWS)
    assert (ours / "lift.csv").read_text() == (theirs / "lift.csv").read_text()
    assert rows_counted(ours) == {"read": 180, "used": 120, "duplicate": 60, "rejected": 0}


def test_an_id_is_the_same_in_any_type(tmp_path):
    one = uuid.UUID(bytes=b"valid UTF-8 text")
    other = uuid.UUID("550e8400-e29b-41d4-a716-446655440000")
    for column, expected in (
        (pa.array([one.bytes], pa.uuid()), str(one)),
        (pa.array([other.bytes], pa.binary(16)), str(other)),
        (pa.array([str(other).upper()]), str(other)),
        (pa.array([1234567890123456.0]), "1234567890123456"),
        (pa.array(["12.0"]), "12"),
        (pa.array([Decimal("120.000000000")]), "120"),
        (pa.array(["Ab12.0"]), "Ab12.0"),
    ):
        table = pa.Table.from_pylist([without(ROWS[0], "auction_id")])
        pq.write_table(table.append_column("auction_id", column), tmp_path / "log")
        assert read(tmp_path / "log", 1)[0][0][2] == expected


@pytest.mark.parametrize(
    "names",
    [
        ("1012", "1012.0"),
        ("007", "7"),
        ("1.23457E+11", "123456789012"),
        ("café", "cafÃ©"),
        ("1,012", "1012"),
    ],
    ids="-".join,
)
def test_a_mangled_publisher_warns_with_both_spellings(tmp_path, capsys, names):
    printed = warnings_of(tmp_path, capsys, auctions(20, publishers=(*names, "1013")))
    assert all(name in printed for name in names) and "1013" not in printed


@pytest.mark.parametrize(
    ("seconds", "file", "publisher", "warned"),
    [(0.04, "a", "p", True), (3, "b", "p", True), (86400, "b", "p", False), (1, "a", "q", False)],
)
def test_a_retransmitted_id_warns(tmp_path, capsys, seconds, file, publisher, warned):
    files = {"a": (rows := auctions(60, publishers=["p"])), "b": []}
    later = rows[7]["timestamp"] + timedelta(seconds=seconds)
    files[file].append(rows[7] | {"timestamp": later, "publisher": publisher})
    for name, some in files.items():
        save(tmp_path / "logs" / name, csv_text(some) if some else "")
    assert ftbi("replay", tmp_path / "logs", "--out", tmp_path / "out") == 0
    assert ("ids are repeated" in capsys.readouterr().out) == warned


def test_a_null_marker_applies_to_ids_currencies_and_bids_but_not_publishers(tmp_path):
    rows = [
        {"publisher": "null", "timestamp": "2026-01-05", "reserve_a": 0, "reserve_b": 1}
        | {"bid_1": bid or null}
        | dict.fromkeys(("auction_id", "currency", "bid_2"), null)
        for null in NULLS
        for bid in (None, 2)
    ]
    found, rejected, _ = read_all(write_csv(tmp_path / "log", rows), rows=len(rows), currency="USD")
    expected = {("null", "", 0, 0), ("null", "", 0, 10**6)}
    assert not rejected and {(row[0], *row[2:]) for row in found} == expected


@pytest.mark.parametrize("as_json", [False, True])
def test_empty_revenue_is_zero_only_when_asked(tmp_path, as_json):
    base = {"publisher": "p", "timestamp": "2026-01-05", "algorithm": "a", "share": 0.5}
    rows = [base | {"revenue": value} for value in [1, "oops", *NULLS, None]]
    lines = "\n".join(map(json.dumps, [*rows[:-1], base]))
    log = save(tmp_path / "log", lines if as_json else csv_text(rows))
    found, rejected, warnings = read(log, len(rows), algorithms=("a", "b"))
    assert len(found) == 1 and "--empty-revenue zero" in warnings[0]
    assert all("--empty-revenue zero" in row["reason"] for row in rejected[1:])
    found, (rejected,), _ = read(log, len(rows), algorithms=("a", "b"), empty_is_zero=True)
    assert [row[3] for row in found] == [2 * 10**6] + [0] * (len(rows) - 2)
