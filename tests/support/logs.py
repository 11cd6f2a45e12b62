"""Small logs, and ways to run them."""

import csv
import io
import json
import os
import tarfile
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import fastavro
import numpy as np
import pytest
from fastavro.schema import fingerprint, to_parsing_canonical_form

from ftbi.cli import main
from ftbi.connectors import storage
from ftbi.connectors.files.discovery import find_logs, root_of
from ftbi.connectors.results.folder import Run
from ftbi.formats.discovery import merge_layouts, resolve_settings
from ftbi.formats.log_files import peek_layouts, read_file
from ftbi.formats.options import ReadOptions
from ftbi.formats.read_stats import ReadStats
from ftbi.schemas import Settings
from ftbi.schemas.records import defaults, schema, schema_json
from ftbi.schemas.segments import key_of
from ftbi.schemas.times import to_micros

START = datetime(2026, 1, 13, 22, tzinfo=UTC)
MIDNIGHT = datetime(2026, 1, 14, tzinfo=UTC)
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


def without_details(lift):
    """As the record is when an earlier release summed a part of its day."""
    details = "hours", "algorithm_sums", "earned_micros", "gain_sums", "draw_tests", "unit_sums"
    return lift | {name: defaults("lift")[name] for name in details}


def upgraded_largest(ours, theirs):
    """`theirs` is of the whole day. An earlier release did not keep its largest auction."""
    assert ours.get("largest", [])[:1] <= theirs["largest"][:1]
    return ours | {"largest": theirs["largest"]}


def nearly(lift):
    """ANH's last bits depend on the processor."""
    inexact = ("revenue_anh_micros", "difference_sizes", "difference_squares")
    return lift | {name: pytest.approx(lift[name], rel=1e-9) for name in inexact}


def assert_same_lifts(ours, theirs, upgraded):
    """Of `ours`, only a day that began before an upgrade may lack the details."""
    for our, their in zip(ours, theirs, strict=True):
        if upgraded and not our.get("algorithms"):  # An earlier release wrote it, with no names.
            our = our | {name: their[name] for name in ("algorithms", "phases")}
        our = upgraded_largest(our, their) if upgraded else our
        assert our == (without_details(their) if upgraded and not our["hours"] else their)


def unique_decisions(decisions):
    """Each once, ignoring whether it is provisional."""
    keyed = {(key_of(d), d["timestamp"], d["round"]): d for d in decisions}
    return [defaults("decision") | keyed[key] | {"provisional": False} for key in sorted(keyed)]


def rows_counted(folder):
    return summary(folder)["rows"]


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


def parsed(checked_blocks, rows):
    """The auctions in the order of the source, the rejected rows and the warnings.

    `rows` is how many the test put there. Each must be counted, and come out once.
    """
    found, rejected, warnings, read = [], [], [], 0
    for checked in checked_blocks:
        rejected += checked.rejected
        warnings += checked.stats.warnings
        read += checked.stats.rows_read
        for i in np.flatnonzero(checked.usable):
            a = checked.auctions
            auction_id = a.id_bytes[a.id_ends[i] : a.id_ends[i + 1]].replace(b"\xff", b"/").decode()
            row = (
                a.publishers[a.groups[i]],
                int(a.timestamps[i]),
                auction_id,
                *a.values[i].tolist(),
            )
            found.append((a.positions[i], row, a.source))
    places = {(source, position) for position, _, source in found}
    places |= {(row["source"], row["position"]) for row in rejected}
    assert read == len(found) + len(rejected) == len(places) == rows
    rejected.sort(key=lambda row: row["position"])
    return [row for _, row, _ in sorted(found)], rejected, warnings


def read(path, rows=None, **options):
    def opener(name):
        return open(name, "rb")

    options = ReadOptions(**options)
    layout = next(peek_layouts(str(path), opener, options), None)
    _, options = resolve_settings(layout, options, Settings())
    return parsed(read_file(str(path), opener, options), rows)


def avro_message(row):
    """Avro's single-object encoding, with the product's own schema."""
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema("auction"), row)
    mark = fingerprint(to_parsing_canonical_form(schema_json("auction")), "CRC-64-AVRO")
    return b"\xc3\x01" + bytes.fromhex(mark) + stream.getvalue()


def read_all(*inputs, rows, **options):
    """As a replay would read these files, folders and globs: `parsed`, with the rows sorted."""
    names = [str(name) for name in inputs]
    options = ReadOptions(roots=tuple(map(root_of, names)), **options)
    logs, _ = find_logs(names, "/nowhere", options)
    layout, _ = merge_layouts([x for log in logs for x in peek_layouts(log, storage.open, options)])
    _, options = resolve_settings(layout, options, Settings())
    blocks = [checked for log in logs for checked in read_file(log, storage.open, options)]
    ReadStats.total(checked.stats for checked in blocks).raise_if_unusable()
    found, rejected, warnings = parsed(blocks, rows)
    return sorted(found), rejected, warnings


def csv_text(rows, header=True, **dialect):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], **dialect)
    if header:
        writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def without(row, *names):
    return {name: value for name, value in row.items() if name not in names}


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, content in members.items():
            content = content if isinstance(content, bytes) else content.encode()
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def publisher_rows(name, *means, count=3000, days=3, shares=None, drawn=None, start=MIDNIGHT):
    """Revenue pairs with these means, or with `shares` a split that was drawn by `drawn`.

    A mean may be a list, which each day goes through. The noise depends only on the name.
    """
    rng, at = np.random.default_rng(list(name.encode())), np.arange(count)
    by_time = [np.atleast_1d(m)[at * days * np.size(m) // count % np.size(m)] for m in means]
    revenue = np.column_stack(by_time) * rng.integers(0, 5, (count, len(means))) / 2
    rows = [
        {"publisher": name, "timestamp": start + timedelta(seconds=i * days * 86_400 // count)}
        for i in range(count)
    ]
    if shares is None:
        amounts = ({f"revenue_a{k + 1}": f"{r:.6f}" for k, r in enumerate(x)} for x in revenue)
    else:
        ran = enumerate(rng.choice(len(means), count, p=drawn or shares))
        amounts = (
            {"algorithm": f"a{k + 1}", "share": shares[k], "revenue": f"{revenue[i, k]:.6f}"}
            for i, k in ran
        )
    return [row | more for row, more in zip(rows, amounts, strict=True)]


def summary(folder):
    return json.loads((folder / "run.json").read_text())
