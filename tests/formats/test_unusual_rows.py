"""Absent algorithms, and rows with oversized values."""

import json

import numpy as np
import pytest

from ftbi.formats.files.json.lines import json_blocks
from ftbi.formats.options import ReadOptions
from ftbi.formats.read_stats import ReadStats
from ftbi.formats.validation.checks import check_block
from ftbi.formats.validation.locale_detector import LocaleDetector
from ftbi.schemas.records import to_json
from tests.support.logs import (
    as_read,
    auctions,
    csv_text,
    ftbi,
    parsed,
    read,
    read_csv,
    save,
    without,
    write_csv,
)

ROWS = auctions(30)
HUGE = 300_000


def line(row):
    return json.dumps(row, default=str).encode()


def checked(lines, algorithms=("a1", "a2")):
    options = ReadOptions(algorithms=algorithms, split=False)
    blocks = json_blocks("topic", lines, np.arange(len(lines)), options, False)
    return [check_block(block, options, LocaleDetector(options)) for block in blocks]


def test_an_absent_algorithm_has_the_incumbents_revenue_and_a_null_one_is_rejected():
    row = ROWS[0] | {"revenue_a1": 1, "revenue_a2": 2, "revenue_a3": 3}
    rows = [
        row,
        without(row, "revenue_a2"),
        row | {"revenue_a2": None},
        row | {"revenue_a2": {}},
        row | {"revenue_a2": {"amount": 2}},
        without(row, "revenue_a1"),
        without(row, "revenue_a2", "revenue_a3"),
    ]
    blocks = checked([*map(line, rows)], ("a1", "a2", "a3"))
    found, rejected, _ = parsed(blocks, 7)
    assert [row[3:] for row in found] == [(10**6, 2 * 10**6, 3 * 10**6), (10**6, 10**6, 3 * 10**6)]
    assert [block.auctions.absent for block in blocks if block.auctions] == [(), (1,)]
    assert [row["position"] for row in rejected] == [2, 3, 4, 5, 6]


def test_an_absent_reserve_is_the_incumbents(tmp_path):
    row = {"publisher": "p", "timestamp": "2026-01-05", "bid_1": 5, "bid_2": 1}
    log = write_csv(tmp_path / "log", [row | {"reserve_a": 2, "reserve_c": 4}])
    assert read(log, 1, algorithms=("a", "b", "c"))[0][0][3:] == (2 * 10**6, 2 * 10**6, 4 * 10**6)


def test_unknown_revenue_columns_reject_no_row_and_a_few_are_named():
    rows = auctions(3000)
    blocks = checked([line(row | {f"revenue_x{i}": 1}) for i, row in enumerate(rows)])
    assert parsed(blocks, len(rows))[0] == as_read(rows)
    warnings = ReadStats.total(block.stats for block in blocks).warnings
    assert len(blocks) <= 2 and len(warnings) == 10 and "revenue_x0 " in min(warnings)


def test_the_algorithms_do_not_depend_on_which_file_sorts_first(tmp_path, capsys):
    rows, tables = auctions(200, algorithms=3), []
    for first, second in ("ab", "ba"):
        logs = tmp_path / first
        write_csv(logs / first, [without(row, "revenue_a2") for row in rows[:100]])
        write_csv(logs / second, rows[100:])
        assert ftbi("replay", logs, "--out", tmp_path / "out") == 0
        tables.append(read_csv(tmp_path / "out/lift.csv"))
    assert tables[0] == tables[1] and "revenue_a2" in tables[0][0]
    assert "different orders" not in capsys.readouterr().out
    write_csv(logs / "c", [dict(reversed(rows[0].items()))])
    assert ftbi("replay", logs, "--out", tmp_path / "out") == 0
    assert "different orders" in capsys.readouterr().out


@pytest.mark.parametrize("name", [*ROWS[0], "currency"])
@pytest.mark.parametrize(
    "value",
    ["x" * HUGE, "9" * HUGE, "a" + "\u0301\u0316" * 50_000, "😀" * 40_000],
    ids=["x", "9", "accents", "emoji"],
)
def test_a_huge_value_rejects_its_row_and_is_shown_truncated(tmp_path, name, value):
    rows = [row | {"currency": "USD"} for row in ROWS]
    rows.append(rows[0] | {name: value})
    blocks = checked([*map(line, rows)])
    for found, (rejected,), _ in (
        parsed(blocks, len(rows)),
        read(write_csv(tmp_path / "log", rows), len(rows)),
    ):
        assert found == as_read(ROWS) and len(to_json(rejected)) < 13_000
    assert all(len(currency) == 3 for block in blocks for currency in block.currencies)


@pytest.mark.parametrize("name", [" " * HUGE, "revenue_" + "_ " * HUGE], ids=["blank", "revenue"])
def test_a_huge_column_name_is_ignored(tmp_path, name):
    lines = [line(ROWS[0] | {name: {"a": 1}}), *map(line, ROWS[1:])]
    assert parsed(checked(lines), len(ROWS)) == (as_read(ROWS), [], [])
    log = write_csv(tmp_path / "log", [row | {name: 1} for row in ROWS])
    assert read(log, len(ROWS)) == (as_read(ROWS), [], [])


@pytest.mark.parametrize("number", ["-1E+99999999999999999999", "1e-99999999999999999999", "1e400"])
def test_a_huge_exponent_rejects_its_row(number):
    bad = line(ROWS[0] | {"timestamp": "?"}).replace(b'"?"', number.encode())
    found, (rejected,), _ = parsed(checked([bad, *map(line, ROWS)]), len(ROWS) + 1)
    assert found == as_read(ROWS) and rejected["reason"].startswith("timestamp")


def test_a_header_alone_is_no_error_whatever_its_algorithms(tmp_path):
    assert read(save(tmp_path / "log", "publisher,timestamp,revenue_x,revenue_y\n"), 0) == (
        [],
        [],
        [],
    )


def test_undecodable_bytes_in_a_repeated_header_reject_nothing(tmp_path):
    text = csv_text(ROWS).encode()
    joined = b"%b\n\xc3\xa9,%b\n\xff,\xc3\xa9,%b\n" % ((text.splitlines()[0],) * 3)
    assert read(save(tmp_path / "log", joined), 0) == ([], [], [])


def test_a_stream_warns_if_no_record_has_had_a_second_bid():
    lone = {
        "publisher": "p",
        "timestamp": "2026-01-05",
        "bid_1": 3,
        "reserve_a1": 1,
        "reserve_a2": 2,
    }
    stats = checked([line(lone)])[0].stats
    assert list(stats.all_warnings(1, "UTC")) == [
        "So far, no record has a bid_2 field; see --column"
    ]
    stats.add(checked([line(lone | {"bid_2": 1})])[0].stats)
    assert not list(stats.all_warnings(1, "UTC"))


def test_thousands_of_distinct_currencies_are_invalid():
    noise = [line(ROWS[0] | {"currency": f"c{i}"}) for i in range(3000)]
    (block,) = checked([*noise, *(line(row | {"currency": "usd"}) for row in ROWS)])
    assert parsed([block], 3000 + len(ROWS))[0] == as_read(ROWS)
    assert list(block.currencies) == ["USD"]
