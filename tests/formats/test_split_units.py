"""A split's unit reaches the engine as a bucket from every input, and its id is never output."""

import io
import json
from datetime import timedelta

import fastavro
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ftbi import Selector, Settings
from ftbi.engine.ordering import sort_and_deduplicate
from ftbi.engine.rows import Rows
from ftbi.engine.unpacking import unpack
from ftbi.formats.messages import MessageReader
from ftbi.formats.options import ReadOptions
from ftbi.formats.tables import to_blocks
from ftbi.formats.validation.checks import check_block
from ftbi.formats.validation.locale_detector import LocaleDetector
from ftbi.formats.validation.split_units import REDACTED, unit_buckets
from ftbi.schemas.records import to_json
from tests.support.logs import START, csv_text, ftbi, records, rows_counted, save

SPLIT = Settings(split=True)
OPTIONS = ReadOptions.of(SPLIT)
ROWS = [
    {
        "publisher": "p",
        "timestamp": (START + timedelta(seconds=i)).isoformat(),
        "auction_id": str(i),
        "algorithm": f"a{i % 2 + 1}",
        "share": (0.7, 0.3)[i % 2],
        "revenue": 1.000001 * i,
        "split_unit": f"secret-{i % 6}" if i % 5 else None,
    }
    for i in range(30)
]


def checked(blocks):
    return [check_block(block, OPTIONS, LocaleDetector(OPTIONS)) for block in blocks]


def unpacked(blocks):
    chunks = (chunk for c in checked(blocks) if c.auctions for _, chunk in c.auctions.chunks())
    ordered = sort_and_deduplicate(Rows.of({"p": b"".join(chunk.rows for chunk in chunks)}, SPLIT))
    assert not len(ordered.conflicts)
    return unpack(ordered.rows.data, ordered.row_offsets, ordered.auctions, 1, True)


def as_messages(messages, reader=None):
    return (reader or MessageReader()).blocks("t", messages, np.arange(len(messages)), OPTIONS)


def as_avro(rows):
    kinds = {"share": "double", "revenue": "double", "split_unit": ["null", "string"]}
    fields = [{"name": name, "type": kinds.get(name, "string")} for name in rows[0]]
    schema, messages = {"type": "record", "name": "Row", "fields": fields}, []
    for row in rows:
        fastavro.schemaless_writer(body := io.BytesIO(), schema, row)
        messages.append(bytes([0, 0, 0, 0, 1]) + body.getvalue())
    return messages, MessageReader([(1, json.dumps(schema))])


@pytest.mark.parametrize(
    "blocks",
    [
        lambda: to_blocks("t", ROWS, OPTIONS),
        lambda: to_blocks("t", pd.DataFrame(ROWS), OPTIONS),
        lambda: as_messages([to_json({k: v for k, v in r.items() if v is not None}) for r in ROWS]),
        lambda: as_messages(*as_avro(ROWS)),
    ],
)
def test_units_and_logged_revenue_reach_the_engine(blocks):
    columns = unpacked(blocks())
    expected = unit_buckets(pa.array([row["split_unit"] for row in ROWS]))
    assert columns.units.tolist() == expected.tolist()
    assert (columns.units < 0).tolist() == [i % 5 == 0 for i in range(30)]
    assert columns.drawn.tolist() == [0, 1] * 15
    assert columns.earned.tolist() == [1_000_001 * i for i in range(30)]


def test_buckets_are_even_and_the_same_however_an_id_is_typed():
    counts = np.bincount(unit_buckets(pa.array(np.arange(64_000) * 64)))
    assert len(counts) == 64 and counts.min() > 880 and counts.max() < 1120
    ways = [12, 7, None], [12.0, 7.0, float("nan")], ["12.0", " 7", "NULL"]
    assert {tuple(unit_buckets(pa.array(way))) for way in ways} == {(52, 28, -1)}


def test_a_copy_that_lacks_the_unit_is_a_duplicate_whichever_comes_first():
    copies = [ROWS[1], ROWS[1] | {"split_unit": None}]
    for rows in (copies, copies[::-1]):
        assert (unpacked(to_blocks("t", rows, OPTIONS)).units >= 0).tolist() == [True]


BAD = [*ROWS, ROWS[1] | {"revenue": "much"}, ROWS[2] | {"revenue": 99}]


@pytest.mark.parametrize("name", ["split_unit", "visitor"])
@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_no_output_holds_a_units_id(tmp_path, capsys, name, form):
    rows = [{name if k == "split_unit" else k: v for k, v in row.items()} for row in BAD]
    text = csv_text(rows) if form == "csv" else "".join(json.dumps(row) + "\n" for row in rows)
    log = save(tmp_path / f"log.{form}", text + text.splitlines()[-1][-20:] + "\n")
    options = "--algorithms", "a1,a2", "--column", f"split_unit={name}", "--max-rejected", "50%"
    out = tmp_path / "out"
    assert (
        ftbi("replay", log, "--out", out, *options[: 2 + 2 * (name == "visitor")], *options[4:])
        == 0
    )
    assert rows_counted(out)["rejected"] == 3
    shown = {row["reason"].split()[0]: row["row"] for row in records(out, "rejected")}
    assert shown["revenue"]["revenue"] == "much" and REDACTED in shown.values()
    assert "secret" not in "".join(capsys.readouterr())
    assert not [
        path for path in out.rglob("*") if path.is_file() and b"secret-" in path.read_bytes()
    ]


def test_no_rejected_message_or_selector_holds_a_units_id():
    messages, reader = as_avro(ROWS[1:3])
    blocks = *as_messages([m[:-1] for m in messages], reader), *as_messages([to_json(BAD[1])[:-1]])
    assert [row["row"] for each in checked(blocks) for row in each.rejected] == [REDACTED] * 3
    selector = Selector(SPLIT)
    rejected = selector.learn([*BAD, {"split_unit": "secret-1"}])
    assert len(rejected) == 3 and "secret" not in str(rejected)
    assert b"secret" not in selector.save()
