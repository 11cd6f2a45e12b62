"""Delta and Iceberg tables, written by their own libraries."""

import json

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

from tests.support.logs import auctions, without

ROWS = [without(row, "auction_id") for row in auctions(60, publishers=("a b/%41", "007", "gone"))]
table = pa.Table.from_pylist


class Delta:
    def __init__(self, folder):
        self.folder = folder / "t"

    def append(self, rows):
        write_deltalake(self.folder, table(rows), mode="append", partition_by=["publisher"])

    def delete(self, condition):
        DeltaTable(self.folder).delete(condition)

    def compact(self):
        DeltaTable(self.folder).optimize.compact()
        DeltaTable(self.folder).vacuum(0, dry_run=False, enforce_retention_duration=False)


class Iceberg:
    def __init__(self, folder):
        self.folder = folder / "t"
        catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{folder}")
        catalog.create_namespace("n")
        self.table = catalog.create_table("n.t", table(ROWS).schema, f"file://{self.folder}")

    def append(self, rows):
        self.table.append(table(rows))

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        """pyiceberg has no compaction, so an overwrite with the same rows is relabelled."""
        before = len(self.table.snapshots())
        self.table.overwrite(self.table.scan().to_arrow())
        path = max(self.folder.glob("metadata/*.json"))
        metadata = json.loads(path.read_text())
        for snapshot in metadata["snapshots"][before:]:
            snapshot["summary"]["operation"] = "replace"
        path.write_text(json.dumps(metadata))
        self.table.refresh()


@pytest.fixture(params=[Delta, Iceberg])
def lake(request, tmp_path):
    lake = request.param(tmp_path)
    lake.append(ROWS[:20])
    lake.append(ROWS[20:40])
    return lake
