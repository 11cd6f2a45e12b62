"""`ftbi stream` on a folder that gets a small file at a time, so that no poll finds a backlog."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

FILES, ROWS_PER_FILE, SECONDS_PER_FILE, START = 6, 100_000, 60, 1_600_000_000


def write_file(folder: Path, number: int, publishers: int) -> Path:
    rng, rows = np.random.default_rng(number), np.arange(ROWS_PER_FILE)
    seconds = START + SECONDS_PER_FILE * (number + rows / ROWS_PER_FILE)
    table = {
        "publisher": [f"simulated-{n}" for n in rng.integers(publishers, size=ROWS_PER_FILE)],
        "timestamp": (seconds * 1e6).astype(np.int64),
        "auction_id": [f"{number:08x}{row:08x}" for row in rows],
        "revenue_a1": rng.lognormal(-0.5, 0.6, ROWS_PER_FILE).round(6),
        "revenue_a2": rng.lognormal(-0.58, 0.6, ROWS_PER_FILE).round(6),
    }
    pq.write_table(pa.table(table), folder / ".draft")
    return (folder / ".draft").rename(folder / f"{number}.parquet")


def processor_seconds(python: str, publishers: int) -> float:
    """Of the whole command. Each file is written once a checkpoint covers the one before."""
    with tempfile.TemporaryDirectory() as temporary:
        logs, out = Path(temporary, "in"), Path(temporary, "out")
        logs.mkdir()
        command = python, "-m", "ftbi", "stream", "--from", logs, "--to", out
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        for number in range(FILES):
            name, bookmark = write_file(logs, number, publishers).name, out / "bookmark.json"
            while not (
                bookmark.exists() and name in json.loads(bookmark.read_text()).get("position", "")
            ):
                if process.poll() is not None:
                    raise SystemExit("the stream failed")
                time.sleep(0.1)
        process.send_signal(signal.SIGTERM)
        _, status, usage = os.wait4(process.pid, 0)
        used = json.loads((out / "run.json").read_text())["rows"]["used"]
        if status or used != FILES * ROWS_PER_FILE:
            raise SystemExit("the stream failed, or did not use every row")
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", metavar="PYTHON", help="other installs to compare")
    for python in (sys.executable, *parser.parse_args().others):
        for publishers in (100, 10_000):
            seconds = processor_seconds(python, publishers)
            rate = f"{FILES * ROWS_PER_FILE / seconds:,.0f} auctions a processor second"
            print(f"{python}, {publishers:,} publishers: {seconds:.1f} s, {rate}", flush=True)


if __name__ == "__main__":
    main()
