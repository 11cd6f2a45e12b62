"""`--segment` in the replay, nightly replays, the stream, the PTransform and `explain`."""

import json
from collections import Counter
from decimal import Decimal

import apache_beam as beam
import pytest

from ftbi import Settings
from ftbi.connectors import publisher_limit
from ftbi.connectors.results.folder import latest_lifts
from ftbi.schemas.segments import key_of
from tests.support.keyed import as_split
from tests.support.logs import (
    MIDNIGHT,
    auctions,
    ftbi,
    read_csv,
    records,
    replay,
    rows_counted,
    save,
    summary,
    without,
    write_csv,
)
from tests.support.nights import assert_same_tables, chain, cut_at, night, report
from tests.support.pipelines import writing
from tests.support.segments import BY, as_publishers, with_segments
from tests.support.streaming import LATENESS, assert_same_results, drained
from tests.support.totals import totals

PAIRS = with_segments(auctions(2400))
TOTALS = [
    row | {"country": country, "device": "phone"}
    for seed, country in enumerate(("USA", "", "a|b"))
    for row in totals(60, ("p", "q"), seed=seed)
]
LOGS = {
    "pairs": (PAIRS, ()),
    "pairs, auto": (PAIRS, ("--policy=auto", "--reset=never", "--delay=20m")),
    "split": (with_segments(as_split(PAIRS)), ("--algorithms=a1,a2", "--policy=forecast")),
    "totals": (
        sorted(TOTALS, key=lambda r: r["timestamp"]),
        ("--algorithms=a1,a2", "--policy=forecast"),
    ),
}
each_log = pytest.mark.parametrize(("rows", "options"), LOGS.values(), ids=LOGS)


def joined(record):
    return without(record, "segment") | {"publisher": f"{record['publisher']}/{record['segment']}"}


@each_log
def test_a_segment_is_learned_as_a_publisher_is_and_the_tables_add_up(tmp_path, rows, options):
    ours = replay(tmp_path / "segments", rows, BY, *options)
    apart = replay(tmp_path / "apart", as_publishers(rows), *options)
    for kind in ("lift", "decisions", "selection"):
        expected = [without(record, "segment") for record in records(apart, kind)]
        assert sorted(map(joined, records(ours, kind)), key=str) == sorted(expected, key=str)

    publishers, segments = (read_csv(ours / f"{name}.csv") for name in ("publishers", "segments"))
    assert [*segments[0]] == ["publisher", "segment", *[*publishers[0]][1:]]
    assert {"USA|phone", "|phone", "a\\|b|phone"} <= {row["segment"] for row in segments}
    days = read_csv(ours / "lift.csv")
    assert [(row["publisher"], row["day"]) for row in days] == sorted(
        {(row["publisher"], str(row["timestamp"].date())) for row in rows}
    )
    for column in ("auctions", "switches", "revenue_ftbi", "revenue_a1", "revenue_a2"):
        for parts in (segments, days):
            added = Counter()
            for row in parts:
                added[row["publisher"]] += Decimal(row[column] or 0)
            assert added == {row["publisher"]: Decimal(row[column]) for row in publishers}
    assert rows_counted(ours) == rows_counted(apart)


@each_log
def test_nights_and_a_restarted_stream_equal_one_replay(tmp_path, rows, options):
    whole, parts = replay(tmp_path, rows, BY, *options), cut_at(rows, [MIDNIGHT.replace(hour=11)])
    nights = report(tmp_path, *chain(tmp_path, parts, BY, *options))
    assert_same_tables(nights, whole)
    assert (nights / "segments.csv").read_text() == (whole / "segments.csv").read_text()

    for n, part in enumerate(parts):
        write_csv(tmp_path / f"in/{n}.csv", part)
        command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out", *LATENESS
        assert drained(*command, BY, *options) == 0
    if "requests" not in rows[0]:
        assert_same_results(tmp_path / "out", whole)
    assert (tmp_path / "out/segments.csv").read_text() == (whole / "segments.csv").read_text()
    assert len([*tmp_path.glob("out/selection/*.json")]) == len(read_csv(whole / "segments.csv"))


def test_other_segments_cannot_continue_a_test(tmp_path, capsys):
    first, second = cut_at(PAIRS, [MIDNIGHT])
    earlier = night(tmp_path, "first", first, BY)
    night(tmp_path, "second", second, "--segment=country", learned=earlier, status=2)
    assert "--segment country,device, and this run has --segment country" in capsys.readouterr().err
    command = "stream", "--from", tmp_path / "logs", "--to", tmp_path / "out", *LATENESS
    assert drained(*command, "--max-rejected=100%") == 0
    assert drained(*command, BY) == 2
    assert "--segment is not given, not country,device" in capsys.readouterr().err


def test_the_ptransform_and_several_workers(tmp_path):
    expected = latest_lifts(records(replay(tmp_path, PAIRS, BY), "lift"))
    writing(beam.Create(PAIRS), tmp_path / "own", Settings(segment=("country", "device")), True)
    workers = replay(tmp_path / "workers", PAIRS, BY, "--direct_num_workers=2")
    for folder in (tmp_path / "own", workers):
        assert latest_lifts(records(folder, "lift")) == expected


def test_many_small_segments_and_their_conflicts(tmp_path):
    rows = [
        row | {"country": f"c{i % 600}"} for i, row in enumerate(auctions(1200, publishers=["p"]))
    ]
    folder = replay(tmp_path, [*rows, rows[7] | {"revenue_a1": 99}], "--segment=country")
    (rejected,) = records(folder, "rejected")
    assert (rejected["row"]["publisher"], rejected["row"]["segment"]) == ("p", "c7")
    assert len(read_csv(folder / "segments.csv")) == 600
    assert "has 600 segments" in str(summary(folder)["warnings"])


def test_made_up_values_lose_no_row_and_do_not_grow_a_stream(tmp_path, monkeypatch):
    monkeypatch.setattr(publisher_limit, "MAX_SEGMENTS", 3)
    rows = [
        row | {"country": f"made up {i}" if i % 4 == 0 else ("USA", "DEU")[i % 3 == 0]}
        for i, row in enumerate(auctions(600, publishers=["p"]))
    ]
    command = "stream", "--from", tmp_path / "in", "--to", (out := tmp_path / "out"), *LATENESS
    for n in range(2):  # The second run must remember the first's segments.
        write_csv(tmp_path / f"in/{n}.csv", rows[300 * n :][:300])
        assert drained(*command, "--segment=country") == 0
    counts = {row["segment"]: int(row["auctions"]) for row in read_csv(out / "segments.csv")}
    assert counts == {"USA": 300, "DEU": 150, "made up 0": 1, "(other)": 149}
    assert "counted together as (other)" in str(summary(out)["warnings"])


def test_a_field_may_be_left_out_null_a_number_or_a_folders_name(tmp_path):
    values = {"geo": {"Country": 7}}, {"geo": {"Country": None}}, {}, {"geo": {"Country": " 7"}}
    lines = [json.dumps(row | values[i % 4], default=str) for i, row in enumerate(auctions(40))]
    save(tmp_path / "log/device=tv/a.jsonl", "\n".join(lines))
    options = "--segment=geo.country,Device", "--out", tmp_path / "out"
    assert ftbi("replay", tmp_path / "log", *options) == 0
    counts = Counter()
    for lift in records(tmp_path / "out", "lift"):
        counts[lift["segment"]] += lift["auctions"]
    assert counts == {"7|tv": 20, "|tv": 20}


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
@pytest.mark.parametrize(
    ("columns", "error"),
    [
        ("contry", "contry"),
        ("country,Country", "twice"),
        ("country,", "list of columns"),
        ("revenue_a1", "property of a whole auction"),
        ("ad_unit", "property of a whole auction"),
    ],
)
def test_columns_that_cannot_be_segments(tmp_path, capsys, suffix, columns, error):
    rows = [row | {"ad_unit": "top"} for row in PAIRS[:30]]
    write_csv(tmp_path / "log.csv", rows)
    save(tmp_path / "log.jsonl", "\n".join(json.dumps(row, default=str) for row in rows))
    assert (
        ftbi("replay", tmp_path / f"log.{suffix}", "--segment", columns, "--out", tmp_path / "o")
        == 2
    )
    assert error in capsys.readouterr().err


def test_warnings_of_an_auction_in_two_segments_and_of_a_column_with_no_values(tmp_path):
    rows = [row | {"device": ""} for row in (*PAIRS[:50], PAIRS[3] | {"country": "FRA"})]
    warnings = str(summary(replay(tmp_path, rows, BY))["warnings"])
    assert "is in two segments" in warnings and "No auction has a value for device" in warnings


def test_publishers_are_listed_by_their_own_names(tmp_path):
    folder = replay(tmp_path, PAIRS, BY, "--publishers", save(tmp_path / "ours.txt", "NA"))
    assert {row["publisher"] for row in read_csv(folder / "segments.csv")} == {"NA"}


def test_the_option_may_be_repeated_or_come_from_a_file(tmp_path):
    config = save(tmp_path / "ftbi.toml", 'segment = ["country", "device"]')
    ways = [BY], ["--segment=country", "--segment=device"], ["--config", config]
    once, *others = (read_csv(replay(tmp_path, PAIRS, *way) / "segments.csv") for way in ways)
    assert others == [once, once] and "|" in once[0]["segment"]


def test_explain_and_sweep(tmp_path, capsys):
    folder = replay(tmp_path, PAIRS, BY)
    asked = "explain", folder, "--publisher=NA", "--at=2026-01-14T12:00"
    assert ftbi(*asked) == ftbi(*asked, "--segment=FRA|tv") == 2
    assert capsys.readouterr().err.count("name one with --segment, such as") == 2
    assert ftbi(*asked, "--segment=USA|phone") == 0
    own = (d for d in records(folder, "decisions") if key_of(d) == "NA\0USA|phone\0")
    served = [d["algorithm"] for d in own if d["timestamp"] <= MIDNIGHT.replace(hour=12)][-1]
    assert f"NA [USA|phone] was served {served}." in capsys.readouterr().out

    assert ftbi("sweep", tmp_path / "log.csv", BY, "--delay=0", "--out", tmp_path / "sweep") == 0
    (row,) = read_csv(tmp_path / "sweep/sweep.csv")
    assert float(row["lift_vs_ftl"]) == pytest.approx(summary(folder)["lift_vs"]["ftl"]["value"])
