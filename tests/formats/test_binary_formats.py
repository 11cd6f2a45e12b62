"""Avro, Parquet, workbooks and Kafka messages. fastavro is the reference for Avro."""

import gzip
import io
import json
import zlib
from collections import Counter
from contextlib import suppress
from decimal import Decimal

import fastavro
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftbi.formats.files.avro.columns import decode_columns
from ftbi.formats.files.avro.plan import DecodePlan
from ftbi.formats.messages import MessageReader
from ftbi.formats.options import ReadOptions
from ftbi.formats.validation.checks import check_block
from ftbi.formats.validation.locale_detector import LocaleDetector
from ftbi.schemas import InputError
from ftbi.schemas.times import to_micros
from tests.support.inputs.avro import encoded, log_schema, logical, record_of
from tests.support.logs import as_read, auctions, avro_message, parsed, read

ROWS = auctions(60)
CODECS = ["null", "deflate", "snappy", "zstandard", "bzip2", "xz"]


def avro(path, schema, rows, codec="null"):
    with path.open("wb") as stream:
        fastavro.writer(stream, schema, rows, codec, sync_interval=500)
    return path


@pytest.mark.parametrize(
    "name", ["weather.avro", "weather-deflate.avro", "weather-snappy.avro", "weather-zstd.avro"]
)
def test_apache_avros_own_files(public_data, name):
    columns = (
        ("publisher", "station"),
        ("timestamp", "time"),
        ("revenue_a", "temp"),
        ("revenue_b", "temp"),
    )
    lines = (public_data / "avro/weather.json").read_text().splitlines()
    expected = [
        (r["station"], r["time"] * 1000, "", *[r["temp"] * 10**6] * 2)
        for r in map(json.loads, lines)
    ]
    assert read(public_data / "avro" / name, len(lines), columns=columns) == (expected, [], [])


def naive(moment):
    return moment.replace(tzinfo=None)


AVRO_FORMS = {
    "millis": ("timestamp", logical("long", "timestamp-millis"), None),
    "nanos": ("timestamp", logical("long", "timestamp-nanos"), lambda t: to_micros(t) * 1000),
    "local millis": ("timestamp", logical("long", "local-timestamp-millis"), naive),
    "local micros": ("timestamp", ["null", logical("long", "local-timestamp-micros")], naive),
    "plain long": ("timestamp", "long", to_micros),
    "text time": ("timestamp", "string", str),
    "nullable": ("revenue_a1", ["double", "null"], None),
    "float": ("revenue_a1", "float", None),
    "decimal": ("revenue_a1", logical("bytes", "decimal", precision=38, scale=9), Decimal),
    "wide decimal": ("revenue_a1", logical("bytes", "decimal", precision=77, scale=38), Decimal),
    "fixed decimal": (
        "revenue_a1",
        logical("fixed", "decimal", name="D", size=9, precision=18, scale=4),
        Decimal,
    ),
    "union": ("revenue_a1", ["null", "long", "double", "string"], None),
    "enum": ("publisher", {"type": "enum", "name": "P", "symbols": ["NA", "x"]}, None),
    "bytes": ("auction_id", "bytes", str.encode),
}


@pytest.mark.parametrize(
    "extra", ["boolean", {"type": "array", "items": "long"}], ids=["columnar", "general"]
)
@pytest.mark.parametrize("form", AVRO_FORMS)
def test_avro_types_give_the_clean_rows(tmp_path, form, extra):
    name, kind, convert = AVRO_FORMS[form]
    rows = auctions(60, publishers=("NA", "x"))
    filler = {"extra": True if extra == "boolean" else [1, 2]}
    written = [row | filler | {name: convert(row[name]) if convert else row[name]} for row in rows]
    log = avro(tmp_path / "log", log_schema(extra=extra, **{name: kind}), written)
    assert read(log, len(rows)) == (as_read(rows), [], [])


def test_nested_avro_fields_and_null_amounts(tmp_path):
    schema = record_of(
        site=record_of("Site", domain="string"),
        timestamp=logical("int", "date"),
        revenue=["null", record_of("R", a1="double", a2="long")],
    )
    rows = [
        {"site": {"domain": "p"}, "timestamp": 20_000, "revenue": r}
        for r in ({"a1": 0.5, "a2": 2}, None)
    ]
    found, (rejected,), _ = read(
        avro(tmp_path / "log", schema, rows), 2, columns=(("publisher", "site.domain"),)
    )
    assert found == [("p", 20_000 * 86_400 * 10**6, "", 500_000, 2_000_000)]
    assert (rejected["position"], rejected["reason"]) == (2, "revenue.a1 is missing")


WIDE = record_of(
    n=["null", "long"],
    s="string",
    inner=[record_of("Inner", d="double", b=["bytes", "null"]), "null"],
    yes="boolean",
    i="int",
)
wide_records = st.fixed_dictionaries(
    {
        "n": st.none() | st.integers(-(2**63), 2**63 - 1),
        "s": st.text(max_size=200),
        "inner": st.none()
        | st.fixed_dictionaries({"d": st.floats(allow_nan=False), "b": st.none() | st.binary()}),
        "yes": st.booleans(),
        "i": st.integers(-(2**31), 2**31 - 1),
    }
)


@given(st.lists(wide_records, min_size=1, max_size=8), st.binary(max_size=30))
def test_the_column_decoder_agrees_with_fastavro(records, noise):
    plan = DecodePlan(WIDE)
    parts = [
        b"\x09" + noise,
        *(encoded(WIDE, record) for record in records),
        encoded(WIDE, records[0])[:-1],
    ]
    columns, valid = decode_columns(plan, list(plan.fields), parts, np.ones(len(parts), np.int64))
    assert valid.tolist() == [False, *[True] * len(records), False]
    for row, part in enumerate(parts[1:-1]):
        wanted = fastavro.schemaless_reader(io.BytesIO(part), WIDE)
        inner = wanted.pop("inner") or {"d": None, "b": None}
        wanted |= {"s": wanted["s"].encode(), "inner.d": inner["d"], "inner.b": inner["b"]}
        assert {name: column[row].as_py() for name, column in columns.items()} == wanted


@pytest.mark.parametrize("codec", CODECS)
def test_avro_codecs_intact_and_truncated(tmp_path, codec):
    log = avro(tmp_path / "log", log_schema(), ROWS, codec)
    assert read(log, len(ROWS)) == (as_read(ROWS), [], [])
    content = log.read_bytes()
    for cut in (1, 17, 90, len(content) - 30):
        log.write_bytes(content[:-cut])
        with pytest.raises(InputError, match=r"log: .*cut off"):
            read(log)


def avro_blocks(content):
    """Yields each block's rows, offset and size."""
    first = 0
    for block in fastavro.block_reader(io.BytesIO(content)):
        yield range(first, first := first + block.num_records), block.offset, block.size


def numbers(row):
    return row[1], *row[3:]


@pytest.mark.parametrize("codec", CODECS)
def test_a_corrupt_avro_block_is_refused_or_read_as_fastavro_reads_it(tmp_path, codec):
    log, clean, outcomes = (
        avro(tmp_path / "log", log_schema(), ROWS, codec),
        as_read(ROWS),
        Counter(),
    )
    content = log.read_bytes()
    for rows, offset, size in avro_blocks(content):
        for at in range(offset, offset + size, 7):
            log.write_bytes(
                damaged := content[:at] + bytes([content[at] ^ 0x21]) + content[at + 1 :]
            )
            try:
                found, rejected, _ = read(log, len(ROWS))
            except InputError as error:
                assert str(error).startswith(f"{log}: ")
                outcomes["refused"] += 1
                continue
            lost = [row["position"] - 1 for row in rejected]
            used = dict(zip((i for i in range(len(ROWS)) if i not in lost), found, strict=True))
            changed = [i for i in range(len(ROWS)) if used.get(i) != clean[i]]
            assert set(changed) <= set(rows)
            outcomes["changed" if changed else "whole"] += 1
            if changed := [i for i in changed if i in used]:
                reference = list(
                    fastavro.reader(io.BytesIO(damaged), handle_unicode_errors="replace")
                )
                for i, wanted in zip(changed, as_read(reference[i] for i in changed), strict=True):
                    assert numbers(used[i]) == pytest.approx(numbers(wanted), rel=0, abs=1)
    assert outcomes["refused"]
    # Only these codecs carry a checksum. With no codec, most damage leaves a well-formed file.
    assert not outcomes["changed"] or codec not in ("snappy", "bzip2", "xz")
    assert codec != "null" or outcomes["changed"] + outcomes["whole"] > outcomes["refused"]


@pytest.mark.parametrize("codec", CODECS)
def test_a_corrupt_avro_header_is_refused_unless_it_is_harmless(tmp_path, codec):
    with (log := tmp_path / "log").open("wb") as stream:
        fastavro.writer(stream, log_schema(), ROWS, codec, metadata={"note": "unread" * 9})
    content = log.read_bytes()
    unread = range(start := content.index(b"unread"), start + 54)
    for at in range(4, next(avro_blocks(content))[1], 5):
        log.write_bytes(content[:at] + bytes([content[at] ^ 0xA5]) + content[at + 1 :])
        with suppress(*[InputError] * (at not in unread)):
            assert read(log, len(ROWS)) == (as_read(ROWS), [], [])


def test_a_decompressed_avro_block_has_a_size_limit(tmp_path):
    header = avro(tmp_path / "log", log_schema(), [], "deflate").read_bytes()
    bomb = zlib.compress(bytes(300 << 20), 1, -15)
    (tmp_path / "log").write_bytes(
        header + encoded("long", 1) + encoded("bytes", bomb) + header[-16:]
    )
    with pytest.raises(InputError, match="expands past 256 MiB"):
        read(tmp_path / "log")


PARQUET_TYPES = [
    ("timestamp", pa.timestamp("ns", "Asia/Tokyo")),
    ("timestamp", pa.timestamp("ms")),
    ("timestamp", pa.int64()),
    ("timestamp", pa.large_string()),
    ("publisher", pa.large_string()),
    ("publisher", pa.binary()),
    ("auction_id", pa.dictionary(pa.int32(), pa.string())),
    ("revenue_a1", pa.float32()),
    ("revenue_a1", pa.decimal128(18, 9)),
    ("revenue_a1", pa.string()),
]


@pytest.mark.parametrize(("name", "kind"), PARQUET_TYPES, ids=str)
def test_parquet_types_give_the_clean_rows(tmp_path, name, kind):
    table = pa.Table.from_pylist(ROWS)
    table = table.set_column(table.column_names.index(name), name, table[name].cast(kind))
    pq.write_table(
        table.append_column("tags", pa.array([[1]] * len(ROWS))),
        tmp_path / "log",
        row_group_size=25,
    )
    assert read(tmp_path / "log", len(ROWS)) == (as_read(ROWS), [], [])


def test_parquet_nested_int96_gzipped_and_truncated(tmp_path):
    rows = [
        {"publisher": p, "timestamp": t, "auction": {"id": i}, "revenue": {"a1": a, "a2": b}}
        for p, t, i, a, b in map(dict.values, ROWS)
    ]
    log = tmp_path / "log"
    pq.write_table(
        pa.Table.from_pylist(rows), log, use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert read(log, len(ROWS), timezone="Asia/Tokyo")[0] == as_read(ROWS)
    content = log.read_bytes()
    log.write_bytes(gzip.compress(content))
    assert read(log, len(ROWS))[0] == as_read(ROWS)
    log.write_bytes(content[:-3])
    with pytest.raises(InputError, match="log: the file is cut off"):
        read(log)


def test_float32_and_nan_in_parquet(tmp_path):
    amounts = pa.array([1234.56, float("nan"), None], pa.float32())
    table = pa.table(
        {
            "publisher": [7, 7, 7],
            "timestamp": [1767571200] * 3,
            "revenue_a": amounts,
            "revenue_b": [1, 1, 1],
        }
    )
    pq.write_table(table, tmp_path / "log")
    found, rejected, _ = read(tmp_path / "log", 3)
    assert found == [("7", 1767571200 * 10**6, "", 1_234_560_000, 10**6)]
    assert [row["row"]["revenue_a"] for row in rejected] == ["nan", None]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for name, rows in (("one", ROWS[:30]), ("two", ROWS[30:])):
        sheet = book.create_sheet(name)
        for row in (
            ["Floors test"],
            [],
            ["Publisher", "Timestamp", "Auction ID", "Revenue A1", "Revenue A2"],
        ):
            sheet.append(row)
        for row in rows:
            sheet.append(list((row | {"timestamp": naive(row["timestamp"])}).values()))
    sheet.append(["p", "soon", 1, 1, 1])
    book.save(tmp_path / "log")
    found, (rejected,), (warning,) = read(tmp_path / "log", len(ROWS) + 1)
    assert sorted(found) == sorted(as_read(ROWS))
    assert (rejected["source"][-5:], rejected["position"]) == ("[two]", 34)
    assert "sheet Sheet was left out" in warning
    sheet["XFD1048576"] = 1
    book.save(tmp_path / "vast")
    with pytest.raises(InputError, match="spans more than"):
        read(tmp_path / "vast")
    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:-30])
    with pytest.raises(InputError, match="cut off"):
        read(tmp_path / "log")


def test_messages_in_every_framing_among_bad_ones():
    reference = log_schema(extra="int")
    forms = [
        lambda row: json.dumps(row, default=str).encode(),
        lambda row: json.dumps(row, default=str, indent=1).encode(),
        avro_message,
        lambda row: b"\0\0\0\0\x07" + encoded(reference, row | {"extra": 1}),
    ]
    good = [forms[i % 4](row) for i, row in enumerate(ROWS)]
    bad = [b"", b"\xff", b"{}", b"\0", good[2][:-1], good[3] + b"\0", b"\0\0\0\0\x08" + good[3][5:]]
    options, reader = (
        ReadOptions(algorithms=("a1", "a2"), split=False),
        MessageReader([(7, json.dumps(reference))]),
    )
    blocks = reader.blocks("topic", bad + good, np.arange(len(bad + good)), options)
    found, rejected, _ = parsed(
        (check_block(block, options, LocaleDetector(options)) for block in blocks), len(bad + good)
    )
    assert found == as_read(ROWS)
    assert [row["position"] for row in rejected] == list(range(len(bad)))
    assert "--avro-schema" in rejected[-1]["reason"]


odd_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text("0123456789.,-e:T $€/\ud800", max_size=22)
    | st.sampled_from(
        [
            0.25,
            "1.5",
            1767571200,
            1767571200.5,
            "2026-01-05",
            "2026-01-05T01:02:03Z",
            "01/02/2026",
            10**30,
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["a1", "id"]), inner)
    ),
    max_leaves=3,
)
odd_fields = st.dictionaries(
    st.sampled_from([*ROWS[0], "revenue", "Publisher", "currency", "bid_1"]), odd_values, max_size=2
)


@settings(max_examples=300)
@given(st.lists(odd_fields, min_size=1, max_size=4))
def test_a_message_parses_the_same_alone_or_in_any_batch_and_never_raises(changes):
    options, reader = (
        ReadOptions(algorithms=("a1", "a2"), split=False, timezone="Asia/Tokyo"),
        MessageReader(),
    )
    messages = [json.dumps(ROWS[0] | change, default=str).encode() for change in changes]

    def accepted(some):
        blocks = reader.blocks("topic", some, np.arange(len(some)), options)
        return parsed(
            (check_block(block, options, LocaleDetector(options)) for block in blocks), len(some)
        )[0]

    assert accepted(messages) == [row for message in messages for row in accepted([message])]
