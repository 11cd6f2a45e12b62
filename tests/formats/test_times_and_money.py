"""Parsing, with Python's datetime and Decimal as references, and how ambiguity is reported."""

from datetime import UTC, datetime, timedelta, timezone
from decimal import ROUND_HALF_EVEN, Decimal, localcontext
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftbi.formats.files import decoding
from ftbi.formats.values.money import OK, TOO_LARGE, count_unambiguous, parse_amounts
from ftbi.schemas import InputError
from ftbi.schemas.times import to_micros
from tests.support.inputs.values import parse_on_both_paths, read_column, times
from tests.support.logs import START, auctions, ftbi, replay, write_csv

moments = st.datetimes(datetime(1979, 1, 1), datetime(2029, 12, 31))


WALL_CLOCK_FORMS = [
    *(
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y-%m-%d",
        "%Y/%m/%d %H:%M",
    ),
    *("%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%d", "%Y%m%dT%H%M%S", "%d.%m.%Y %H:%M:%S", "%d.%m.%y"),
    *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %I%p", "%d-%b-%Y %H:%M:%S", "%d %B %Y"),
    *("%b %d, %Y %I:%M %p", "%A, %B %d, %Y at %I:%M %p", "%d/%b/%Y:%H:%M:%S"),
]


@pytest.mark.parametrize("form", WALL_CLOCK_FORMS)
@given(moments, st.sampled_from(["UTC", "America/New_York", "Australia/Lord_Howe"]))
def test_a_time_with_no_offset_is_in_the_zone(form, moment, zone):
    text, order = moment.strftime(form), "mdy" if form.startswith("%m") else "dmy"
    expected = to_micros(datetime.strptime(text, form).replace(tzinfo=ZoneInfo(zone)))
    assert parse_on_both_paths(text, order, timezone=zone) == expected


@given(moments, st.integers(-12 * 4, 14 * 4))
def test_offsets_and_epochs_ignore_the_zone(moment, quarters):
    local = moment.replace(tzinfo=timezone(timedelta(minutes=15 * quarters)))
    utc, micros = local.astimezone(UTC), to_micros(local)
    for text in (
        local.isoformat(),
        f"{local:%Y-%m-%d %H:%M:%S.%f %z}",
        f"{local:%a, %d %b %Y %H:%M:%S.%f GMT%z}",
        f"{utc:%Y-%m-%dT%H:%M:%S.%f}789Z",
        f"{utc:%Y-%m-%d %H:%M:%S.%f} UTC",
        f"{micros // 10**6}.{micros % 10**6:06}",
        f"{micros // 1000}.{micros % 1000:03}",
        str(micros),
        f"{micros}999",
    ):
        assert parse_on_both_paths(text, timezone="Asia/Tokyo") == micros, text
    assert times([micros // 10**6, micros // 1000]) == [
        micros // 10**6 * 10**6,
        micros // 1000 * 1000,
    ]
    assert times([micros / 1e6]) == [micros]
    assert parse_on_both_paths(f"{utc:%Y%m%d%H%M%S%f}"[:-3]) == micros // 1000 * 1000


@pytest.mark.parametrize(
    "text",
    [
        "2026-13-01",
        "2026-01-05 25:00",
        "2026-01-05 13:00 PM",
        "2026-01-05 10:00 PST",
        "0001-01-01",
        "46027.5",
        "0",
        "2026010512",
        "9" * 19,
        "5 Smarch 2026",
        "0x6950000f",
    ],
)
def test_an_impossible_or_ambiguous_time_is_rejected(text):
    assert parse_on_both_paths(text) is None


def test_the_unit_can_be_given():
    assert times(["5"], time_unit="ms") == [5000]
    for serial in ("46027.4166782407", 46027.4166782407):
        assert times([serial], time_unit="excel") == times(["2026-01-05 10:00:01"])
    assert times(["2026010512"], time_unit="compact") == [
        to_micros(datetime(2026, 1, 5, 12, tzinfo=UTC))
    ]


def test_the_repeated_and_the_skipped_hour_take_the_earlier_offset(tmp_path, capsys):
    texts = ["2026-10-25 02:30", "2026-03-29 02:30"]
    expected = [datetime(2026, 10, 25, 0, 30, tzinfo=UTC), datetime(2026, 3, 29, 1, 30, tzinfo=UTC)]
    assert times(texts, timezone="Europe/Berlin") == [*map(to_micros, expected)]
    replay(
        tmp_path,
        [auctions(1)[0] | {"timestamp": text} for text in texts],
        "--timezone",
        "Europe/Berlin",
    )
    assert (
        "2 times with no offset fall in an hour that Europe/Berlin repeats"
        in capsys.readouterr().out
    )


def test_the_date_order_is_inferred_from_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 20_000)
    early, february, january = ["01/02/2026"] * 5000, *times(["2026-02-01", "2026-01-02"])
    assert read_column(tmp_path, "timestamp", [*early, "13/02/2026"])[0] == february
    assert read_column(tmp_path, "timestamp", [*early, "02/13/2026"])[0] == january
    assert read_column(tmp_path, "timestamp", early, date_order="mdy")[0] == january
    for ambiguous in (early, ["13/02/2026", "02/13/2026"]):
        with pytest.raises(InputError, match="--date-order"):
            read_column(tmp_path, "timestamp", ambiguous)


def test_the_decimal_mark_is_inferred_from_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 20_000)
    early = ["1.234"] * 5000
    assert read_column(tmp_path, "revenue_a1", [*early, "0,5"])[0] == 1_234_000_000
    assert read_column(tmp_path, "revenue_a1", [*early, "1,000.5"])[0] == 1_234_000
    assert read_column(tmp_path, "revenue_a1", early)[0] == 1_234_000
    assert read_column(tmp_path, "revenue_a1", ["0.5", "0.25", "1,5"]) == [500_000, 250_000]
    assert read_column(tmp_path, "revenue_a1", ["1,234"], decimal=",") == [1_234_000]
    for ambiguous, delimiter in ((["1,234"], ","), (["1.234"], ";"), (["0.5", "0,5"], ";")):
        with pytest.raises(InputError, match="--decimal"):
            read_column(tmp_path, "revenue_a1", ambiguous, delimiter)


def micros(values, mark="."):
    parsed = parse_amounts(pa.array(values), 10**6, mark)
    return [
        None if problem else int(v)
        for v, problem in zip(parsed.values, parsed.problems, strict=True)
    ]


def rounded(amount):
    with localcontext(prec=60):
        return int((amount * 10**6).to_integral_value(ROUND_HALF_EVEN))


ties = st.builds(
    lambda whole, tail: Decimal(f"{whole}{tail}e-{6 + len(tail)}"),
    st.integers(-(10**15) + 1, 10**15 - 1) | st.integers(-99, 99),
    st.sampled_from(["", "5", "49", "51", "500000000000000001", "499999999999999999"]),
)


@given(st.lists(ties | st.decimals(-(10**9), 10**9, places=9), min_size=1, max_size=30))
def test_amounts_round_half_to_even_however_written(amounts):
    expected, swap = [*map(rounded, amounts)], str.maketrans(",.", ".,")
    for write in (
        lambda a: f"{a:f}",
        lambda a: f"{a:e}",
        lambda a: f"${a:,f}",
        lambda a: f"{a:,f} USD".replace(",", "\u202f"),
        lambda a: f"(£{a.copy_abs():,f})" if a < 0 else f"{a:,f}".replace(",", "'"),
    ):
        texts = [*map(write, amounts)]
        assert micros(texts) == micros([*texts, "?"])[:-1] == expected
        assert micros([text.translate(swap) for text in texts], ",") == expected
    floats = [*map(float, amounts)]
    assert micros(floats) == [rounded(Decimal(repr(value))) for value in floats]


@pytest.mark.parametrize(
    "text",
    [
        "1,23",
        "1,2345.0",
        "1.2.3",
        "--1",
        "(1",
        "1 2",
        "12%",
        "-",
        "nan",
        "1e999",
        "1000000001",
        "0x10",
        "1k",
        "50¢",
        "0,500",
    ],
)
def test_a_malformed_amount_is_rejected(text):
    assert micros([text]) == [None]


def test_mixed_currencies_are_refused_across_files(tmp_path, capsys):
    for name, sign in (("a", "$"), ("b", "USD "), ("c", "€")):
        write_csv(
            tmp_path / "logs" / name, [row | {"revenue_a1": f"{sign}1"} for row in auctions(3)]
        )
    assert ftbi("replay", tmp_path / "logs/[ab]", "--out", tmp_path / "out") == 0
    assert ftbi("replay", tmp_path / "logs", "--out", tmp_path / "out") == 2
    assert "in EUR and USD" in capsys.readouterr().err


def test_currencies_in_headers_count_too(tmp_path, capsys):
    for second, status in (("$", 0), ("EUR", 2)):
        header = f"Publisher,Timestamp,Revenue A1 (USD),Revenue A2 ({second})"
        (tmp_path / "log").write_text(f"{header}\np,2026-01-05,1,2\n")
        assert ftbi("replay", tmp_path / "log", "--out", tmp_path / "out") == status
    printed = capsys.readouterr()
    assert "Algorithms: a1 (the incumbent), a2." in printed.out and "in EUR and USD" in printed.err


def test_several_files_with_no_ids_warn(tmp_path, capsys):
    for name in "ab":
        (tmp_path / name).write_text("publisher,timestamp,revenue_a,revenue_b\np,2026-01-05,1,2\n")
    assert ftbi("replay", tmp_path / "[ab]", "--out", tmp_path / "out") == 0
    assert "in two files counts twice" in capsys.readouterr().out


def sorted_by_winner(rows):
    ordered = sorted(rows, key=lambda row: row["revenue_a1"] > row["revenue_a2"])
    return [row | {"auction_id": f"{i:05}"} for i, row in enumerate(ordered)]


def by_the_hour(rows):
    return [row | {"timestamp": START + timedelta(hours=i % 80)} for i, row in enumerate(rows)]


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda rows: [r | {"revenue_a2": r["revenue_a2"] * 1000} for r in rows], "may be in CPM"),
        (
            lambda rows: [r | {"revenue_a1": r["revenue_a1"] * 10**6} for r in rows],
            "may be in micros",
        ),
        (
            lambda rows: [r | {"revenue_a1": 1.4e-6, "revenue_a2": 2e-6} for r in rows],
            "revenue_a1 by -28.6%",
        ),
        (
            lambda rows: [r | {"revenue_total": 0.5} for r in rows],
            "total was taken for an algorithm",
        ),
        (lambda rows: [rows[0] | {"auction_id": "1.23457E+17"}, *rows], "rounded by a spreadsheet"),
        (by_the_hour, "Timestamps are coarse"),
        (lambda rows: sorted_by_winner(by_the_hour(rows)), "wins in streaks"),
        (lambda rows: rows, None),
    ],
)
def test_suspicious_logs_warn(tmp_path, capsys, change, warning):
    replay(tmp_path, change(auctions(2000)))
    warnings = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Warning")]
    assert [warning in line for line in warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    "column",
    [
        pa.array([Decimal("1234.1"), Decimal("-0.0000025")], pa.decimal128(20, 7)),
        pa.array([1234.1, -0.0000025], pa.float32()),
    ],
    ids=["decimal", "float32"],
)
def test_a_typed_amount_is_read_as_the_decimal_that_was_written(column):
    assert micros(column) == [1_234_100_000, -2]


def test_an_integer_that_no_double_holds_is_too_large_and_costs_no_other_row():
    amounts = parse_amounts(pa.array([3, 2**62 + 1]), 10**6)
    assert amounts.problems.tolist() == [OK, TOO_LARGE] and amounts.values[0] == 3_000_000


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_only_valid_amounts_count_as_evidence_for_a_decimal_mark(mark, other):
    texts = [f"1{mark}25", f"1{other}234{mark}5", f"1{mark}234", f"version 1{mark}25", f"1{other}5"]
    assert count_unambiguous(pa.array(texts), mark) == 2
