"""The replay as a process of its own, where optional libraries are hidden from Beam and Arrow."""

import subprocess
import sys

from ftbi.connectors import storage
from tests.support.inputs.lakes import lake  # noqa: F401
from tests.support.logs import auctions, csv_text, read_csv, write_csv

COMMAND = """
import sys
from ftbi.cli import main
status = main()
print(*sys.modules)
sys.exit(status)
"""


def replayed(log, out):
    """The auctions counted, and the modules imported."""
    command = [sys.executable, "-c", COMMAND, "replay", log, "--out", out]
    modules = subprocess.check_output(command, text=True).splitlines()[-1].split()
    return sum(int(row["auctions"]) for row in read_csv(out / "lift.csv")), {*modules}


def test_it_imports_nothing_heavy_that_it_does_not_use(tmp_path):
    count, modules = replayed(write_csv(tmp_path / "log.csv", auctions(50)), tmp_path / "out")
    heavy = {"pandas", "boto3", "google.cloud.storage", "pymongo", "confluent_kafka", "aiohttp"}
    assert (count, modules & heavy) == (50, set())
    assert "apache_beam" in modules


def test_lake_tables_are_still_read(lake, tmp_path):  # noqa: F811
    assert replayed(lake.folder, tmp_path / "out")[0] == 40


def test_buckets_are_still_read(bucket, tmp_path):
    rows = auctions(60)
    for part in range(6):
        storage.put(f"{bucket}/logs/{part}.csv", csv_text(rows[part::6]).encode())
    assert replayed(f"{bucket}/logs", tmp_path / "out")[0] == 60
