"""Files as other systems write them. One log in any mix of formats gives the same table."""

import gzip
import io
import json
import random
import sys
import uuid
from datetime import timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import fastavro
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from ftbi.formats.files import parquet
from ftbi.schemas import InputError
from ftbi.schemas.times import to_micros
from tests.support.inputs.avro import encoded, log_schema, logical, record_of
from tests.support.logs import (
    HEADER,
    as_read,
    auctions,
    csv_text,
    ftbi,
    read,
    read_csv,
    replay,
    rows_counted,
    save,
    tarred,
    without,
    zipped,
)

ROWS = auctions(30)
CLEAN = as_read(ROWS), [], []


def line(row, **options):
    return json.dumps(row, default=str, **options)


def written(write, rows, **options):
    write(
        rows if isinstance(rows, pa.Table) else pa.Table.from_pylist(rows),
        file := io.BytesIO(),
        **options,
    )
    return file.getvalue()


def arrow(new):
    def write(table, file):
        with new(file, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
            writer.write_table(table, 7)

    return lambda rows: written(write, rows)


def escaped(rows):
    notes = ['{"a":"b,c"}', "C:\\dir\\", '"', 'say "hi"\nthere', "plain"]
    quoted = ('"' + note.replace("\\", "\\\\").replace('"', '\\"') + '"' for note in notes * 999)
    return "note," + "".join(
        (f"{next(quoted)}," if number else "") + text
        for number, text in enumerate(csv_text(rows).splitlines(keepends=True))
    )


WRITERS = {
    "csv": csv_text,
    "backslash quotes": escaped,
    "escaped separators": lambda rows: csv_text(
        [row | {"note": "a|b\\"} for row in rows], delimiter="|", quoting=3, escapechar="\\"
    ),
    "a backslash that escapes nothing": lambda rows: csv_text(
        [{"n": "a,\\", "m": '\\"'} | r for r in rows]
    ),
    "json lines": lambda rows: "\n".join(map(line, rows)),
    "json end to end": lambda rows: "".join(map(line, rows)),
    "json, a few to a line": lambda rows: "".join(
        line(r) + "\n" * (n % 5 != 3) for n, r in enumerate(rows)
    ),
    "json sequence": lambda rows: "".join(f"\x1e{line(row)}\n" for row in rows),
    "json array, a row to a line": lambda rows: "[\n" + ",\n".join(map(line, rows)) + "\n]",
    "json wrapper": lambda rows: line({"meta": [{"name": "x"}], "a": {"data": rows}}, indent=1),
    "json wrapper, a row to a line": lambda rows: (
        '{"n": 1, "data": [\n' + ",\n".join(map(line, rows)) + "\n]}"
    ),
    "json pages": lambda rows: "\n".join(
        line({"rows": rows[n : n + 9]}) for n in range(0, len(rows), 9)
    ),
    "json columns and data": lambda rows: line(
        {"columns": [*rows[0]], "data": [[*r.values()] for r in rows]}
    ),
    "json columns": lambda rows: line({name: [r[name] for r in rows] for name in rows[0]}),
    "parquet": lambda rows: written(pq.write_table, rows),
    "parquet v2": lambda rows: written(
        pq.write_table,
        rows,
        use_dictionary=False,
        data_page_version="2.0",
        column_encoding={"publisher": "DELTA_BYTE_ARRAY", "auction_id": "DELTA_LENGTH_BYTE_ARRAY"},
    ),
    "orc": lambda rows: written(pyarrow.orc.write_table, rows, compression="zlib"),
    "arrow file": arrow(pa.ipc.new_file),
    "arrow stream": arrow(pa.ipc.new_stream),
}
TYPED = ["parquet", "orc", "arrow file", "arrow stream"]


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_gives_the_clean_rows(tmp_path, form):
    assert read(save(tmp_path / "log", WRITERS[form](ROWS)), 30) == CLEAN


@pytest.mark.parametrize("form", TYPED)
def test_unused_columns_of_any_type_are_ignored_and_truncation_is_refused(tmp_path, form):
    ids = pa.array([bytes(16)] * 30, pa.binary(16) if form == "orc" else pa.uuid())
    table = pa.Table.from_pylist(
        [
            {"tags": [{"a": 1}]}
            | without(r, "revenue_a2")
            | {"revenue": {"l": [1], "a2": r["revenue_a2"]}}
            for r in ROWS
        ]
    )
    table = table.add_column(0, "user", pa.StructArray.from_arrays([ids], ["id"]))
    table = table.append_column("agent", pa.array([b"\xff"] * 30).view(pa.string()))
    content = WRITERS[form](table)
    assert read(save(tmp_path / "log", content), 30) == CLEAN
    with pytest.raises(InputError, match="cut off"):
        read(save(tmp_path / "log", content[:-40]))


@pytest.mark.parametrize("name", ["revenue_a1", "timestamp"])
def test_bytes_are_never_taken_for_a_number(tmp_path, name):
    log = save(tmp_path / "log", WRITERS["parquet"]([ROWS[0] | {name: b"176760360"}]))
    _, (rejected,), _ = read(log, 1)
    assert f"{name} has the type bytes" in rejected["reason"]


def test_a_date_that_an_old_writer_stored_as_bytes_is_read(tmp_path):
    rows = [row | {"timestamp": str(row["timestamp"]).encode()} for row in ROWS]
    assert read(save(tmp_path / "log", WRITERS["parquet"](rows)), 30) == CLEAN


def test_duckdb_is_the_fallback_for_an_encoding_that_arrow_lacks(tmp_path, monkeypatch):
    def unsupported(*arguments):
        yield next(read_with_arrow(*arguments))
        raise OSError("Not yet implemented: Unsupported encoding.")

    read_with_arrow = parquet._read_with_arrow
    monkeypatch.setattr(parquet, "_read_with_arrow", unsupported)
    monkeypatch.setattr(parquet, "BLOCK_ROWS", 7)
    rows = [without(r, "revenue_a2") | {"revenue": {"a2": r["revenue_a2"]}} for r in ROWS]
    log = save(tmp_path / "log", WRITERS["parquet"](rows))
    assert read(log, 30, timezone="Asia/Tokyo") == CLEAN
    monkeypatch.setitem(sys.modules, "duckdb", None)
    with pytest.raises(InputError, match=r"Arrow lacks .*ftbi\[duckdb\]"):
        read(log)


@pytest.mark.parametrize("delimiter", ",|\t\x01")
def test_a_header_can_be_given(tmp_path, delimiter):
    header = tuple(HEADER.split(","))
    log = save(tmp_path / "log", csv_text(ROWS, header=False, delimiter=delimiter))
    assert read(log, 30, header=header) == CLEAN
    ended = csv_text([row | {"": ""} for row in ROWS], header=False, delimiter=delimiter)
    assert read(save(tmp_path / "ended", ended), 30, header=header) == CLEAN
    with pytest.raises(InputError, match="name its columns with --header"):
        read(log)
    with pytest.raises(InputError, match="--header has 6 names"):
        read(log, header=(*header, "more"))
    assert read(save(log, csv_text(ROWS, delimiter=delimiter)), 30, header=header) == CLEAN


@pytest.mark.parametrize("between", ["\n", "", "\r\n", " "])
@pytest.mark.parametrize("at", [0, 1, 7])
def test_a_record_truncated_anywhere_rejects_only_itself(tmp_path, between, at):
    lines = [*map(line, ROWS)]
    for cut in range(1, len(lines[0]), 6):
        text = between.join([*lines[:at], lines[0][:cut], *lines[at:]])
        found, rejected, _ = read(save(tmp_path / "log", text), 31)
        assert (found, len(rejected)) == (as_read(ROWS), 1), cut


def test_a_corrupt_wrapper_is_refused_and_not_counted_as_one_row(tmp_path):
    text = WRITERS["json wrapper"](ROWS)
    for corrupt in (text[:-500], text.replace("0.25", "0..25", 1)):
        with pytest.raises(InputError, match="cut off, not valid JSON"):
            read(save(tmp_path / "log", corrupt))


def test_rows_inherit_the_currency_of_their_wrapper(tmp_path):
    log = save(tmp_path / "log", line({"data": auctions(3000), "meta": {"currency": "EUR"}}))
    assert len(read(log, 3000, currency="USD")[1]) == 3000


def test_records_may_leave_out_empty_bids_but_not_all_of_them(tmp_path, capsys):
    lone = {"publisher": "p", "timestamp": "2026-01-05", "bid_1": 5, "reserve_a": 1, "reserve_b": 2}
    rows = [lone, without(lone, "bid_1"), lone | {"bid_2": 3}]
    for form in ("json lines", "json end to end"):
        found, _, _ = read(save(tmp_path / "log", WRITERS[form](rows)), 3)
        assert [(a // 10**6, b // 10**6) for *_, a, b in found] == [(1, 2), (0, 0), (3, 3)]
    log = save(tmp_path / "log", WRITERS["json lines"]([lone | {"second_bid": 3}] * 3))
    assert ftbi("replay", log, "--out", tmp_path / "out") == 2
    assert "no record has a bid_2 field" in capsys.readouterr().err


def avro_file(schema, bodies):
    """Accepts any schema text, since fastavro would refuse to write these."""
    text = schema if isinstance(schema, str) else json.dumps(schema)
    head = encoded({"type": "map", "values": "bytes"}, {"avro.schema": text.encode()})
    block = encoded("long", len(bodies)) + encoded("bytes", b"".join(bodies))
    return b"Obj\1" + head + bytes(16) + block + bytes(16)


@pytest.mark.parametrize(
    ("field", "body"),
    [
        ({"type": "long", "default": None}, b"\2"),
        ({"type": ["string", "null"], "default": None, "order": "sideways"}, b"\2"),
        ({"name": "1 bad-name", "type": "string"}, b"\2\xff"),
        ({"type": {"type": "enum", "name": "a-b", "symbols": ["x y"], "default": 3}}, b"\0"),
        ({"type": logical("bytes", "decimal", precision=1, scale=9)}, b"\0"),
        ({"type": logical("long", "timestamp-millis")}, encoded("long", 2**62)),
        ({"type": {"type": "array", "items": "null"}}, encoded("long", 2**62) + b"\0"),
        ({"type": {"type": "map", "values": "long"}}, b"\1\6\2a\2\2\2b\4\0"),
        ({"type": record_of("n.List", next=["null", "List"])}, b"\2\2\0"),
    ],
    ids=range(9),
)
def test_avro_tolerates_in_an_unused_field_what_java_does(tmp_path, field, body):
    schema = log_schema()
    bodies = [encoded(schema, row) + body for row in ROWS]
    schema["fields"].append({"name": "unused"} | field)
    assert (
        read(save(tmp_path / "log", avro_file(f"/* a */{json.dumps(schema)}", bodies)), 30) == CLEAN
    )


BIG = logical("bytes", "big-decimal")


@pytest.mark.parametrize(
    ("kind", "body", "outcome"),
    [
        (BIG, encoded("bytes", b"\4\0\x96\4"), 1_500_000),
        (BIG, encoded("bytes", b"\2\xfd\3"), -300_000_000),
        (["null", "long", BIG], b"\4" + encoded("bytes", b"\2\x0f\2"), 1_500_000),
        (["string", logical("bytes", "decimal", precision=4, scale=1)], b"\2\0021", 4_900_000),
        (BIG, encoded("bytes", b"150"), "is not a number"),
        ("bytes", b"\0021", "has the type bytes"),
        (logical("bytes", "money"), b"\0021", "has the type money"),
        (logical("long", "time-micros"), b"\2", "has the type time-micros"),
    ],
    ids=range(8),
)
def test_an_avro_logical_type_is_decoded_or_refused_by_name(tmp_path, kind, body, outcome):
    start = encoded(log_schema(revenue_a2="null"), ROWS[0] | {"revenue_a2": None})
    found, rejected, _ = read(
        save(tmp_path / "log", avro_file(log_schema(revenue_a2=kind), [start + body])), 1
    )
    assert found[0][-1] == outcome if isinstance(outcome, int) else outcome in rejected[0]["reason"]


def as_avro(rows):
    kinds = {
        str: "string",
        float: "double",
        int: "long",
        Decimal: logical("bytes", "decimal", precision=9, scale=2),
    }
    kinds |= {bytes: logical("fixed", "uuid", name="Id", size=16)}
    schema = record_of(
        **{n: kinds.get(type(v), logical("long", "timestamp-micros")) for n, v in rows[0].items()}
    )
    fastavro.writer(file := io.BytesIO(), schema, rows)
    return file.getvalue()


TIMES = [
    lambda moment: moment,
    to_micros,
    lambda moment: f"{moment.timestamp():.10e}",
    lambda moment: f"{moment:%Y-%m-%d-%H:%M:%S}",
    lambda moment: f"{moment.astimezone(ZoneInfo('Asia/Kolkata')):%F %T.000} Asia/Kolkata",
    lambda moment: f"{moment - timedelta(hours=5):%FT%T}[America/New_York]",
    lambda moment: f"{moment:%a %b %d %T UTC %Y}",
]
AMOUNTS = [
    ("{}", float),
    ("{}", lambda amount: Decimal(f"{amount:.2f}")),
    ("{}", lambda amount: f"${amount:.2f}"),
    ("{}_micros", lambda amount: int(amount * 10**6)),
]
PACKINGS = [
    bytes,
    gzip.compress,
    lambda b: zipped({"d/x": b}),
    lambda b: gzip.compress(tarred({"x": b})),
]


def in_random_format(rows, rng):
    """Returns a folder name and a file's bytes."""
    form, time = rng.choice([*WRITERS, "avro"]), rng.choice(TIMES)
    (name, amount), units = rng.choice(AMOUNTS), rng.choice([{}, {"cur": "usd"}])
    encode_id = rng.choice(
        [
            str,
            str.upper,
            (lambda text: uuid.UUID(text).bytes) if form in ("avro", "parquet") else str,
        ]
    )
    rows = [
        {
            "publisher": r["publisher"],
            "timestamp": time(r["timestamp"]),
            "auction_id": encode_id(r["auction_id"]),
        }
        | {name.format(n): amount(r[n]) for n in ("revenue_a1", "revenue_a2")}
        | units
        for r in rows
    ]
    folder = rng.choice(["plain", "currency=USD"])
    if form != "parquet v2" and rng.random() < 0.3:
        folder, rows = f"publisher={rows[0]['publisher']}", [without(r, "publisher") for r in rows]
    content = (WRITERS | {"avro": as_avro})[form](rows)
    return folder, rng.choice(PACKINGS)(content if isinstance(content, bytes) else content.encode())


@pytest.mark.parametrize("seed", range(8))
def test_one_log_in_any_mix_of_formats_gives_one_table(tmp_path, seed):
    rng = random.Random(seed)
    rows = [
        r | {"auction_id": str(uuid.UUID(int=rng.getrandbits(128)))} for r in auctions(400, seed)
    ]
    expected, sent = read_csv(replay(tmp_path, rows) / "lift.csv"), rows + rng.sample(rows, 40)
    files = {}
    for row in rng.sample(sent, len(sent)):
        files.setdefault((row["publisher"], rng.randrange(12)), []).append(row)
    for number, some in enumerate(files.values()):
        folder, content = in_random_format(some, rng)
        save(tmp_path / "logs" / folder / str(number), content)
    assert ftbi("replay", tmp_path / "logs", "--out", tmp_path / "out") == 0
    assert read_csv(tmp_path / "out/lift.csv") == expected
    assert rows_counted(tmp_path / "out") == {
        "read": 440,
        "used": 400,
        "duplicate": 40,
        "rejected": 0,
    }
