"""Reading Delta and Iceberg tables."""

import json
import shutil
import struct
import sys
import uuid
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent
from pyiceberg.typedef import Record

from ftbi.connectors import storage
from ftbi.connectors.files.discovery import logs_in
from ftbi.connectors.files.lake_tables import added_rows
from ftbi.formats.log_files import read_file
from ftbi.formats.options import ReadOptions
from ftbi.schemas import InputError
from tests.support.inputs import lakes
from tests.support.inputs.lakes import ROWS, Iceberg, table
from tests.support.logs import as_read, parsed, read_all, save

KEPT = [row for row in ROWS if row["publisher"] != "gone"]
lake = lakes.lake


def test_a_table_is_read_at_its_current_version_wherever_it_is_moved(lake, tmp_path):
    lake.append(ROWS[40:])
    lake.delete("publisher = 'gone'")
    lake.delete("revenue_a1 = 0.25")
    rows = [row for row in KEPT if row["revenue_a1"] != 0.25]
    moved = shutil.move(lake.folder, tmp_path / "a copy/t")
    for inputs in ([moved], [moved.parent], [f"{moved}/**"], [*moved.iterdir()]):
        assert read_all(*inputs, rows=len(rows)) == (sorted(as_read(rows)), [], [])
    with pytest.raises(InputError, match="part of a table"):
        read_all(f"{moved}/**/*.parquet", rows=0)


def test_a_watched_table_gives_each_row_once(lake):
    infos = [None]

    def new_rows(count):
        ((path, now),) = logs_in(str(lake.folder), "").items()
        piece, infos[0] = added_rows(path, infos[0], now), now
        found, rejected, _ = parsed(read_file(path, storage.open, ReadOptions(), piece), count)
        return sorted(found), [row["reason"] for row in rejected]

    assert new_rows(40) == (sorted(as_read(ROWS[:40])), [])
    lake.compact()
    assert [*logs_in(str(lake.folder), "").values()] == infos
    lake.append(ROWS[40:50])
    lake.append(ROWS[50:])
    assert new_rows(20) == (sorted(as_read(ROWS[40:])), [])
    lake.delete("revenue_a1 = 0.25")
    found, (reason,) = new_rows(1)
    assert not found and "deleted or rewrote rows" in reason


def test_without_the_library_the_extra_is_named(lake, monkeypatch):
    for module in ("deltalake", "pyiceberg.table"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"ftbi\[{type(lake).__name__.lower()}\]"):
        read_all(lake.folder, rows=0)


def test_a_table_that_lacks_a_file_is_refused(lake):
    min(lake.folder.rglob("*.parquet")).unlink()
    with pytest.raises(InputError, match=r"\.parquet|No such file"):
        read_all(lake.folder, rows=0)


def test_delta_deletion_vectors_and_renamed_columns(tmp_path):
    stored = table(ROWS).rename_columns([f"col-{n}" for n in range(4)])
    pq.write_table(stored, data := save(tmp_path / "t/a b.parquet", b""))
    bitmap = struct.pack("<IQIIIHHI2H", 1681511377, 1, 0, 12346, 1, 0, 1, 16, 3, 7)
    framed = b"\1" + len(bitmap).to_bytes(4) + bitmap + zlib.crc32(bitmap).to_bytes(4)
    vector = save(tmp_path / f"t/deletion_vector_{uuid.UUID(int=0)}.bin", framed)
    fields = [
        {
            "name": name,
            "type": kind,
            "nullable": True,
            "metadata": {
                "delta.columnMapping.id": n + 1,
                "delta.columnMapping.physicalName": f"col-{n}",
            },
        }
        for n, (name, kind) in enumerate(
            zip(ROWS[0], ("string", "timestamp", "double", "double"), strict=True)
        )
    ]
    features = ["deletionVectors", "columnMapping"]
    actions = {
        "protocol": {
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": features,
            "writerFeatures": features,
        },
        "metaData": {
            "id": str(uuid.UUID(int=1)),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps({"type": "struct", "fields": fields}),
            "partitionColumns": [],
            "configuration": {
                "delta.columnMapping.mode": "name",
                "delta.columnMapping.maxColumnId": "4",
            },
        },
        "add": {
            "path": "a%20b.parquet",
            "partitionValues": {},
            "size": data.stat().st_size,
            "modificationTime": 0,
            "dataChange": True,
            "stats": json.dumps({"numRecords": len(ROWS)}),
            "deletionVector": {
                "storageType": "u",
                "pathOrInlineDv": "0" * 20,
                "offset": 1,
                "sizeInBytes": len(bitmap),
                "cardinality": 2,
            },
        },
    }
    commit = "\n".join(json.dumps({kind: action}) for kind, action in actions.items())
    save(tmp_path / f"t/_delta_log/{0:020}.json", commit)
    rows = [row for number, row in enumerate(ROWS) if number not in (3, 7)]
    assert read_all(vector.parent, rows=58) == (sorted(as_read(rows)), [], [])


@pytest.mark.parametrize("content", ["POSITION_DELETES", "EQUALITY_DELETES"])
def test_iceberg_delete_files_are_applied_or_refused(tmp_path, monkeypatch, content):
    lake = Iceberg(tmp_path)
    lake.append(ROWS)
    (task,) = lake.table.scan().plan_files()
    path = lake.folder / "data/deletes.parquet"
    pq.write_table(pa.table({"file_path": [task.file.file_path] * 2, "pos": [3, 7]}), path)
    deletes = DataFile.from_args(
        content=DataFileContent[content],
        file_path=f"file://{path}",
        file_format=FileFormat.PARQUET,
        partition=Record(),
        record_count=2,
        file_size_in_bytes=path.stat().st_size,
    )
    monkeypatch.setattr(
        "pyiceberg.manifest.ManifestWriterV2.content", lambda _: ManifestContent.DELETES
    )
    with lake.table.transaction() as change, change.update_snapshot().fast_append() as snapshot:
        snapshot.append_data_file(deletes)
    moved = shutil.move(lake.folder, tmp_path / "moved")
    if content == "EQUALITY_DELETES":
        with pytest.raises(InputError, match="equality deletes"):
            read_all(moved, rows=0)
    else:
        rows = [row for number, row in enumerate(ROWS) if number not in (3, 7)]
        assert read_all(moved, rows=58)[0] == sorted(as_read(rows))


def test_iceberg_partitions_and_renamed_columns(tmp_path):
    lake = Iceberg(tmp_path)
    with lake.table.update_spec() as spec:
        spec.add_identity("publisher")
    lake.append(ROWS)
    with lake.table.update_schema() as schema:
        schema.rename_column("revenue_a2", "revenue_b")
    assert read_all(lake.folder, rows=60, algorithms=("a1", "b"))[0] == sorted(as_read(ROWS))


def test_a_hudi_table_is_not_read_as_its_files(tmp_path):
    save(tmp_path / "t/.hoodie/hoodie.properties", "")
    pq.write_table(table(ROWS), tmp_path / "t/a.parquet")
    with pytest.raises(InputError, match="Hudi"):
        read_all(tmp_path, rows=0)
