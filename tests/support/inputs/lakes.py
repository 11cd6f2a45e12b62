"""Delta and Iceberg tables, written by their own libraries."""

import json
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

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

    def overwrite(self, rows):
        write_deltalake(self.folder, table(rows), mode="overwrite", partition_by=["publisher"])

    def delete_history(self):
        """After a commit that changes no rows, as a vacuum is."""
        for days in ("0", "00"):
            retention = {"delta.logRetentionDuration": f"interval {days} days"}
            DeltaTable(self.folder).alter.set_table_properties(retention)
        (delta := DeltaTable(self.folder)).create_checkpoint()
        delta.cleanup_metadata()
        assert len([*self.folder.glob("_delta_log/*.json")]) == 1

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

    def overwrite(self, rows):
        self.table.overwrite(table(rows))

    def delete_history(self):
        self.table.maintenance.expire_snapshots().older_than(datetime.now(UTC)).commit()
        with self.table.transaction() as change:  # Or the file before would still have it all.
            change.set_properties({"comment": "expired"})

    def fail_to_append(self, rows, error=ConnectionError, meanwhile=lambda: None):
        """The metadata file is written, and the catalog is not updated. Returns that file.

        After a CommitFailedException, pyiceberg tries again with the same snapshot.
        """

        def write_and_fail(*arguments, **named):
            patch.undo()
            catalog._write_metadata(*arguments, **named)
            written.append(Path(named["metadata_path"].removeprefix("file://")))
            meanwhile()
            raise error

        catalog, written = self.table.catalog, []
        with pytest.MonkeyPatch.context() as patch, suppress(error):
            patch.setattr(catalog, "_write_metadata", write_and_fail)
            catalog.load_table("n.t").append(table(rows))
        self.table.refresh()
        return written[0]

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
