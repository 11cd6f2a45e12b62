"""Partitions, sidecars, links and archives."""

import errno
import gzip
import io
import itertools
import json
import lzma

import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from ftbi.connectors.files.discovery import logs_in
from ftbi.formats import opening
from ftbi.formats.errors import TransientReadError
from ftbi.formats.log_files import read_file
from ftbi.formats.options import ReadOptions
from ftbi.schemas import InputError
from ftbi.schemas.chunks import packed_draws
from tests.support.logs import (
    as_read,
    auctions,
    csv_text,
    ftbi,
    read_all,
    save,
    tarred,
    without,
    zipped,
)

ROWS = auctions(40, publishers=("a/b c.md", "null"))
CLEAN, TEXT = sorted(as_read(ROWS)), csv_text(ROWS)
FOLDERS = {"a/b c.md": "a%2Fb%20c.md", "null": "null"}


def by_publisher(key="publisher"):
    return {
        f"{key}={folder}/part-0": csv_text(
            [without(row, "publisher") for row in ROWS if row["publisher"] == name]
        )
        for name, folder in FOLDERS.items()
    }


def test_partition_folders_give_columns_however_the_files_are_named(tmp_path):
    files = [save(tmp_path / name, text) for name, text in by_publisher().items()]
    for inputs in ([tmp_path], files, [tmp_path / "*/part-*"], [file.parent for file in files]):
        assert read_all(*inputs, rows=40) == (CLEAN, [], [])


def test_a_folders_column_can_be_mapped_and_be_in_an_archive(tmp_path):
    save(tmp_path / "log.zip", zipped(by_publisher("site")))
    assert read_all(tmp_path, rows=40, columns=(("publisher", "site"),))[0] == CLEAN


def test_a_splits_algorithm_and_share_can_be_folders(tmp_path):
    for folder in ("algorithm=b/share=0.25", "algorithm=__HIVE_DEFAULT_PARTITION__/share=1"):
        save(tmp_path / folder / "log", "publisher,timestamp,revenue\np,2026-01-05,1\n")
    (row,), (rejected,), _ = read_all(tmp_path, rows=2, algorithms=("a", "b"))
    assert row[3:5] == (4 * 10**6, packed_draws(1, -1)) and "is missing" in rejected["reason"]


def test_a_files_own_column_wins_and_distant_folders_give_none(tmp_path):
    logs = tmp_path / "currency=JPY/converted/logs"
    save(logs / "publisher=other/log", csv_text([row | {"currency": "USD"} for row in ROWS]))
    assert read_all(logs, rows=40)[0] == CLEAN
    with pytest.raises(InputError, match="JPY and USD"):
        read_all(tmp_path, rows=40)


@pytest.mark.parametrize("form", ["currency={}", "cur={}/day=1", "{}", "currency_code={}"])
def test_currencies_in_folders_are_never_added(tmp_path, form):
    for code in ("USD", "JPY"):
        save(tmp_path / form.format(code) / "log", TEXT)
    with pytest.raises(InputError, match="JPY and USD"):
        read_all(tmp_path, rows=80)
    assert read_all(tmp_path, rows=80, currency="USD")[0] == CLEAN


SIDECARS = {
    "logmanifest": json.dumps({"entries": [{"url": "s3://logs/0"}]}),
    "1-manifest.csv": "s3://logs/0\n",
    "0.csv.metadata": b"\n\x03abc\x00\x01\x02",
    "schema.json": json.dumps([{"name": name, "type": "STRING"} for name in ROWS[0]]),
    "log.csv.sha256": "abc  log.csv\n",
    "README.txt": "Floors test",
    "job.json": json.dumps({"rows": 40, "timestamp": "2026-01-05", "files": ["a"]}),
    "_SUCCESS": "",
}


@pytest.mark.parametrize("name", SIDECARS)
def test_a_sidecar_is_skipped_but_a_log_with_such_a_name_is_not(tmp_path, name):
    files = {name: SIDECARS[name], "manifest-ads.csv": TEXT}
    for file, content in files.items():
        save(tmp_path / "logs" / file, content)
    assert read_all(tmp_path / "logs", rows=40) == (CLEAN, [], [])
    assert read_all(save(tmp_path / "all.tar", tarred(files)), rows=40) == (CLEAN, [], [])
    with pytest.raises(InputError):
        read_all(save(tmp_path / "alone" / name, SIDECARS[name]).parent, rows=0)


@pytest.mark.parametrize(
    "content",
    [{"data": [{"site": "p", "time": 1767603600, "x": 1, "y": 2}]}, dict(enumerate(ROWS[:2]))],
    ids=["other names", "keyed"],
)
def test_unrecognised_rows_are_not_mistaken_for_a_sidecar(tmp_path, content):
    save(tmp_path / "a.json", json.dumps(content, default=str))
    save(tmp_path / "b.csv", TEXT)
    with pytest.raises(InputError, match=r"a\.json: no publisher column"):
        read_all(tmp_path, rows=40)


def test_a_log_named_like_a_sidecar_is_known_by_the_users_columns(tmp_path):
    save(tmp_path / "manifest-ads.csv", csv_text(ROWS, header=False))
    assert read_all(tmp_path, rows=40, header=tuple(ROWS[0]))[0] == CLEAN


def test_a_run_describes_its_input(tmp_path, capsys):
    for name, content in (by_publisher() | SIDECARS).items():
        save(tmp_path / "logs/currency=EUR" / name, content)
    assert ftbi("replay", tmp_path / "logs", "--out", tmp_path / "out") == 0
    assert capsys.readouterr().out.splitlines()[:2] == [
        "Read 2 CSV files, with currency, publisher from folder names; skipped 0.csv.metadata, "
        "1-manifest.csv, README.txt, job.json, log.csv.sha256 (8 in all).",
        "The log is revenue pairs; the incumbent is a1, by column order; amounts as written, in "
        "EUR; times carry their own zone, and days are in UTC.",
    ]


def test_a_file_and_its_links_are_listed_once(tmp_path):
    log = save(tmp_path / "m/log", TEXT)
    (tmp_path / "a").symlink_to(log)
    (tmp_path / "b").symlink_to(log.parent)
    (tmp_path / "z").hardlink_to(log)
    assert list(logs_in(str(tmp_path), "")) == [str(log)]


def parquet_bytes():
    pq.write_table(pa.Table.from_pylist(ROWS), file := io.BytesIO())
    return file.getvalue()


def orc_bytes():
    pyarrow.orc.write_table(pa.Table.from_pylist(ROWS), file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.encode()),
        parquet_bytes(),
        orc_bytes(),
        zipped({"a": TEXT}),
        tarred({"a": TEXT}),
    ],
    ids=["gzip", "parquet", "orc", "zip", "tar"],
)
def test_a_transient_error_at_any_read_is_not_reported_as_corruption(content):
    class Failing(io.RawIOBase):
        def __init__(self, _):
            file = io.BytesIO(content)
            self.file, self.seek, self.tell = file, file.seek, file.tell
            self.readable = self.seekable = lambda: True

        def readinto(self, buffer):
            if next(reads) == failing:
                raise OSError(errno.EIO, "Input/output error")
            return self.file.readinto(buffer)

    failing, reads = None, itertools.count()
    assert (
        sum(checked.stats.rows_read for checked in read_file("log", Failing, ReadOptions())) == 40
    )
    for failing in range(next(reads)):  # noqa: B007
        reads = itertools.count()
        with pytest.raises(TransientReadError, match="Input/output error"):
            list(read_file("log", Failing, ReadOptions()))


ARCHIVES = {
    "zip": zipped({"d/": "", "d/log": TEXT, "__MACOSX/d/._log": b"\0\5\x16\7"}),
    "tar": tarred(
        {"./a": csv_text(ROWS[:9]), "./b.gz": gzip.compress(csv_text(ROWS[9:]).encode())}
    ),
    "tar.xz": lzma.compress(tarred({"log": parquet_bytes()})),
    "zip in tar.gz": gzip.compress(tarred({"inner.zip": zipped({"log": parquet_bytes()})})),
    "paths that lead out": zipped({"../../x": csv_text(ROWS[:9]), "/y": csv_text(ROWS[9:])}),
}


@pytest.mark.parametrize("form", ARCHIVES)
def test_an_archive_is_read_and_leaves_nothing_behind(tmp_path, monkeypatch, form):
    log = save(tmp_path / "a/b/log", ARCHIVES[form])
    monkeypatch.setattr("tempfile.tempdir", str(log.parent))
    monkeypatch.chdir(log.parent)
    assert read_all(log, rows=40) == (CLEAN, [], [])
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [log]


TWO = tarred({"a": "", "b": TEXT})
REFUSED = {
    "nested more than 3": zipped({"a": zipped({"b": zipped({"c": zipped({"d": TEXT})})})}),
    "expands past": zipped({"a": gzip.compress(bytes(3 << 20))}),
    "expands past 200": gzip.compress(tarred({"_hidden": bytes(3 << 20)})),
    "cut off or corrupt .File is not a zip": ARCHIVES["zip"][:-30],
    "cut off or corrupt .tar: empty": TWO[:512],
    "cut off or corrupt .tar: truncated": TWO[:600],
    "cut off or corrupt .unexpected end": TWO[:1500],
    "more follows": TWO + TWO,
    "Delta, Iceberg or Hudi": zipped({"t/_delta_log/0.json": "{}"}),
    r"log\[b\]: no publisher": zipped({"a": TEXT, "b": "x,y\n1,2\n"}),
    "7z archive": b"7z\xbc\xaf\x27\x1c\0\4",
    "SQLite": b"SQLite format 3\0",
    "XML": "<?xml version='1.0'?><log/>",
    ".ods": zipped({"mimetype": "", "content.xml": ""}),
    "binary, in no format": bytes(range(256)) * 4,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_named(tmp_path, monkeypatch, message):
    monkeypatch.setattr(opening, "ALWAYS_ALLOWED_BYTES", 1 << 20)
    with pytest.raises(InputError, match=message):
        read_all(save(tmp_path / "log", REFUSED[message]), rows=0)
