"""Small logs, and ways to run them."""

import csv
import io
import json
import os
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import fastavro
import numpy as np
import pytest
from fastavro.schema import fingerprint, to_parsing_canonical_form

from ftbi.formats.files import peek_layout, read_file
from ftbi.formats.options import ReadOptions
from ftbi.pipelines.cli import main
from ftbi.pipelines.discovery import settled
from ftbi.reports.folder import Run
from ftbi.schemas.records import schema, schema_json
from ftbi.schemas.times import to_micros

START = datetime(2026, 1, 13, 22, tzinfo=UTC)
HEADER = "publisher,timestamp,auction_id,revenue_a1,revenue_a2"


def require(condition, reason):
    """Skip where a tool is missing, except in CI, which installs them all."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def auctions(count, seed=0, publishers=("007", "NA", "news.example"), step=60, algorithms=2):
    """In time order, with tied timestamps, tied revenues and a winner that changes."""
    rng = np.random.default_rng(seed)
    seconds = np.cumsum(rng.integers(0, 3, count)) * step
    return [
        {
            "publisher": str(rng.choice(publishers)),
            "timestamp": START + timedelta(seconds=int(seconds[i])),
            "auction_id": f"{rng.integers(10**9):x}",
            **{
                f"revenue_a{k + 1}": int(rng.integers(0, 4 + 2 * (i // 50 % algorithms == k))) / 4
                for k in range(algorithms)
            },
        }
        for i in range(count)
    ]


def write_csv(path, rows, **dialect):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, rows[0], **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def ftbi(*arguments):
    return main([str(argument) for argument in arguments])


def replay(folder, rows, *options):
    """The output folder of a replay of these rows."""
    log = write_csv(folder / "log.csv", rows)
    assert ftbi("replay", log, "--out", folder / "replayed", *options) == 0
    return folder / "replayed"


def records(folder, kind):
    return list(Run(folder).records(kind))


def standing_decisions(decisions):
    """Each once, and whether or not a stop hurried it."""
    keyed = {(d["publisher"], d["timestamp"], d["round"]): d for d in decisions}
    return [keyed[key] | {"provisional": False} for key in sorted(keyed)]


def rows_counted(folder):
    return json.loads((folder / "run.json").read_text())["rows"]


def as_read(rows):
    """What `read` should give for these rows."""
    return [
        (
            row["publisher"],
            to_micros(row["timestamp"]),
            row.get("auction_id") or "",
            *(
                int(Decimal(str(v)) * 10**6)
                for name, v in row.items()
                if name.startswith("revenue")
            ),
        )
        for row in rows
    ]


def understood(checked_blocks):
    """The auctions in the order of the source, the rejected rows and the warnings."""
    found, rejected, warnings, read = [], [], [], 0
    for checked in checked_blocks:
        rejected += checked.rejected
        warnings += [text for kind, text in checked.notes if kind == "warning"]
        read += checked.notes["read", ""]
        for i in np.flatnonzero(checked.usable):
            a = checked.auctions
            auction_id = a.id_bytes[a.id_ends[i] : a.id_ends[i + 1]].decode()
            row = (
                a.publishers[a.groups[i]],
                int(a.timestamps[i]),
                auction_id,
                *a.values[i].tolist(),
            )
            found.append((a.positions[i], row))
    assert read == len(found) + len(rejected)
    rejected.sort(key=lambda row: row["position"])
    return [row for _, row in sorted(found)], rejected, warnings


def read(path, **options):
    def opener(name):
        return open(name, "rb")

    options = ReadOptions(**options)
    _, options = settled(peek_layout(str(path), opener, options), options, {})
    return understood(read_file(str(path), opener, options))


def avro_message(row):
    """Avro's single-object encoding, with the product's own schema."""
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema("auction"), row)
    mark = fingerprint(to_parsing_canonical_form(schema_json("auction")), "CRC-64-AVRO")
    return b"\xc3\x01" + bytes.fromhex(mark) + stream.getvalue()
